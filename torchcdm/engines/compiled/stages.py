"""Write a method's step as C.

Every method defines `STAGES`, `IS_CONTINUOUS` (whether there is time within a step), and these, for
slopes that lie in `k` as `SLOPE(j)`:

    take_stages   from the first slope, the other slopes and the next state

For dense output it defines `DENSE_STAGES`, the number of further slopes that it needs:

    take_dense_stages  those slopes
    interpolate        one member's variable within the step

An adaptive one also defines `ORDER` and `estimate_error`. A kernel with gradients also has:

    reverse_stages  from the stages' points and the next state's cotangent, that of the state
"""

from collections.abc import Sequence
from functools import cache, singledispatch

import numpy as np

from torchcdm.compiler import Unfusable
from torchcdm.compiler.targets import header
from torchcdm.methods import Iteration, Method, Radau, Tableau

_TAKE_STAGES = (
    "INLINE void take_stages(Constants c, StepTimes t, real h, const real *y, real *k, real *z,"
    " real *next, real *work)"
)
_INTERPOLATE = (
    "INLINE double interpolate(double theta, double h, const real *y, const real *k, int l)"
)
_TAKE_DENSE_STAGES = (
    "INLINE void take_dense_stages(Constants c, StepTimes t, real h, const real *y, real *k,"
    " real *work)"
)
_ESTIMATE_ERROR = "INLINE void estimate_error(real h, const real *k, real *error)"
_REVERSE_STAGES = (
    "INLINE void reverse_stages(Constants c, Gradients g, StepTimes t, real h, const real *points,"
    " const real *next_bar, real *y_bar, real *work)"
)
_SCALED = "(h * S({!r}))"
_IMPLICIT_STEP = [header(__package__, name) for name in ("shifted.h", "radau.h")]


@cache
def require_writable(method: Method) -> None:
    """Raise `Unfusable` for a method that no kernel can take."""
    write_method(method, dense_output=False)


@singledispatch
def write_method(method: Method, dense_output: bool) -> str:
    raise Unfusable("it takes only Runge–Kutta methods")


@write_method.register
def _write_iteration(method: Iteration, dense_output: bool) -> str:
    return "\n".join(
        [
            "#define STAGES 1",
            "#define IS_CONTINUOUS 0",
            "#define DENSE_STAGES 0",
            _function(_TAKE_DENSE_STAGES, []),
            _function(_TAKE_STAGES, ["ALL(i) next[i] = SLOPE(0)[i];"]),
            _function(_INTERPOLATE, ["return LANE(*SLOPE(0), l);"]),
        ]
    )


@write_method.register
def _write_tableau(tableau: Tableau, dense_output: bool) -> str:
    parts = [f"#define STAGES {len(tableau.nodes)}", "#define IS_CONTINUOUS 1"]
    keeps_slopes = tableau.adaptive or dense_output
    parts.append(_function(_TAKE_STAGES, _stages(tableau, keeps_slopes)))
    if tableau.adaptive:
        estimate = f"ALL(i) error[i] = h * ({_sum(tableau.error_weights, 'S({!r})')});"
        parts += [f"#define ORDER {tableau.order}", _function(_ESTIMATE_ERROR, [estimate])]
    parts.append(f"#define DENSE_STAGES {len(tableau.dense.nodes) if dense_output else 0}")
    if dense_output:
        parts.append(_function(_TAKE_DENSE_STAGES, _dense_stages(tableau)))
        parts.append(_function(_INTERPOLATE, _interpolation(tableau)))
    return "\n".join(parts)


@write_method.register
def _write_radau(method: Radau, dense_output: bool) -> str:
    shifts, vectors, covectors = (np.stack([part.real, part.imag], -1) for part in method.modes)
    defines = {
        "STAGES": len(method.error_weights) - 1,
        "IS_CONTINUOUS": 1,
        "DENSE_STAGES": 0,
        "ORDER": method.estimate_order,
        "NODES": method.stages,
        "SHIFTS": len(shifts),
        "RADAU_NODES": _initialiser(method.nodes),
        "RADAU_CURVE": _initialiser(method.curve),
        "RADAU_SLOPES": _initialiser(method.slopes),
        "RADAU_BUTCHER": _initialiser(np.linalg.inv(method.slopes)),
        "RADAU_SHIFTS": _initialiser(shifts),
        "RADAU_VECTORS": _initialiser(vectors),
        "RADAU_COVECTORS": _initialiser(covectors),
    }
    return "\n".join(
        [
            *(f"#define {name} {value}" for name, value in defines.items()),
            *_IMPLICIT_STEP,
            _function(_ESTIMATE_ERROR, ["ALL(i) error[i] = h * STEP_ERROR[i];"]),
            _function(_TAKE_DENSE_STAGES, []),
            _function(_INTERPOLATE, _interpolation(method)),
        ]
    )


@singledispatch
def write_reverse(method: Method) -> str:
    """That of an iteration, whose one stage is the whole step."""
    return _function(_REVERSE_STAGES, ["pull_back(c, g, t.first, points, next_bar, y_bar, work);"])


@write_reverse.register
def _write_reverse_tableau(tableau: Tableau) -> str:
    """k̄ⱼ = h(bⱼȳ′ + Σᵢ aᵢⱼz̄ᵢ) for the later points zᵢ, and ȳ = ȳ′ + Σⱼ z̄ⱼ."""
    count, point_bar = len(tableau.nodes), "z_bar[{} * SIZE + i]"
    lines = ["ARRAY(z_bar, STAGES * SIZE);", "ARRAY(k_bar, SIZE);"]
    for j in reversed(range(count)):
        column = [tableau.stages[i][j] if i > j else 0 for i in range(count)]
        own_term = f"{_SCALED.format(tableau.weights[j])} * next_bar[i]"
        lines.append(f"ALL(i) k_bar[i] = {own_term} + {_sum(column, _SCALED, point_bar)};")
        arguments = f"points + {j} * SIZE, k_bar, z_bar + {j} * SIZE"
        lines.append(f"pull_back(c, g, {_time(tableau, j)}, {arguments}, work);")
    terms = " + ".join(map(point_bar.format, range(count)))
    return _function(_REVERSE_STAGES, [*lines, f"ALL(i) y_bar[i] = next_bar[i] + ({terms});"])


def _stages(tableau: Tableau, keeps_slopes: bool) -> list[str]:
    """The newest slope is added last, so that the other terms need not wait for it.

    Unless the slopes are wanted afterwards, those before the last are summed while they are at
    hand, in the place of the newest. That frees registers, or saves a pass through memory.
    """
    *earlier, final = tableau.weights
    last = len(earlier)
    sums_early = last > 1 and final != 0 and not keeps_slopes
    lines = []
    for j in range(1, last + 1):
        work = f"POINT({j})[i] = y[i] + {_sum(tableau.stages[j], _SCALED)};"
        if sums_early and j == last:
            early_sum = _sum([weight / final for weight in earlier], "S({!r})")
            work = f"{{ {work} SLOPE({j - 1})[i] = {early_sum}; }}"
        lines.append(f"ALL(i) {work}")
        lines.append(f"derive(c, {_time(tableau, j)}, POINT({j}), SLOPE({j}), work);")
    weights = [*[0.0] * (last - 1), final, final] if sums_early else tableau.weights
    # The increment is summed apart, so that the state is rounded only once.
    lines.append(f"ALL(i) next[i] = y[i] + ({_sum(weights, _SCALED)});")
    return lines


def _dense_stages(tableau: Tableau) -> list[str]:
    dense, lines = tableau.dense, ["ARRAY(z, SIZE);"]
    rows = zip(dense.nodes, dense.stages, strict=True)
    for j, (node, row) in enumerate(rows, start=len(tableau.nodes) + 1):
        lines.append(f"ALL(i) z[i] = y[i] + ({_sum(row, _SCALED)});")
        lines.append(f"derive(c, t.start + h * S({node!r}), z, SLOPE({j}), work);")
    return lines


def _time(tableau: Tableau, stage: int) -> str:
    node = tableau.nodes[stage]
    return "t.first" if stage == 0 else "t.last" if node == 1 else f"t.start + h * S({node!r})"


def _interpolation(method: Tableau | Radau) -> list[str]:
    """Horner's rule in θ."""
    lines = ["double change = 0;"]
    for weights in method.dense.weights[::-1].tolist():
        terms = _sum(weights, "{!r}", "LANE(*SLOPE({}), l)")
        lines.append(f"change = theta * (change + ({terms}));")
    return [*lines, "return LANE(*y, l) + h * change;"]


def _sum(weights: Sequence[float], factor: str, slope: str = "SLOPE({})[i]") -> str:
    """Slopes whose weights are equal in size share one multiplication."""
    groups: dict[float, list[str]] = {}
    for j, weight in enumerate(weights):
        if -weight in groups:
            groups[-weight].append(f"- {slope.format(j)}")
        elif weight:
            groups.setdefault(weight, []).append(f"+ {slope.format(j)}")
    terms = [f"{factor.format(weight)} * ({' '.join(group)})" for weight, group in groups.items()]
    return " + ".join(terms) or "0"


def _initialiser(array: np.ndarray) -> str:
    if not array.ndim:
        return f"(scalar){float(array)!r}"
    return "{" + ", ".join(map(_initialiser, array)) + "}"


def _function(head: str, body: Sequence[str]) -> str:
    return "\n".join([f"{head} {{", *(f"  {line}" for line in body), "}"])
