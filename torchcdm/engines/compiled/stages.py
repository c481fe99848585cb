"""Write a method's step as C.

Every method defines `STAGES`, `IS_CONTINUOUS` (whether there is time within a step), and these, for
slopes that lie in `k` as `SLOPE(j)`:

    take_stages   from the first slope, the other slopes and the next state
    interpolate   one member's variable within the step, given also the slope at its end

An adaptive one also defines `ORDER` and `estimate_error`.
"""

from collections.abc import Sequence
from functools import singledispatch

from torchcdm.compiler import Unfusable
from torchcdm.methods import Iteration, Method, Tableau

_TAKE_STAGES = (
    "INLINE void take_stages(Constants c, StepTimes t, real h, const real *y, real *k, real *z,"
    " real *next, real *work)"
)
_INTERPOLATE = (
    "INLINE double interpolate(double theta, double h, const real *y, const real *k, int l)"
)
_ESTIMATE_ERROR = "INLINE void estimate_error(real h, const real *k, real *error)"


@singledispatch
def write_method(method: Method, dense_output: bool) -> str:
    raise Unfusable("it takes only explicit Runge–Kutta methods")


@write_method.register
def _write_iteration(method: Iteration, dense_output: bool) -> str:
    return "\n".join(
        [
            "#define STAGES 1",
            "#define IS_CONTINUOUS 0",
            _function(_TAKE_STAGES, ["ALL(i) next[i] = SLOPE(0)[i];"]),
            _function(_INTERPOLATE, ["return LANE(*SLOPE(0), l);"]),
        ]
    )


@write_method.register
def _write_tableau(tableau: Tableau, dense_output: bool) -> str:
    parts = [f"#define STAGES {len(tableau.nodes)}", "#define IS_CONTINUOUS 1"]
    parts.append(_function(_TAKE_STAGES, _stages(tableau)))
    if tableau.adaptive:
        estimate = f"ALL(i) error[i] = h * ({_sum(tableau.error_weights, 'S({!r})')});"
        parts += [f"#define ORDER {tableau.order}", _function(_ESTIMATE_ERROR, [estimate])]
    if dense_output:
        parts.append(_function(_INTERPOLATE, _interpolation(tableau)))
    return "\n".join(parts)


def _stages(tableau: Tableau) -> list[str]:
    """The newest slope is added last, so that the other terms need not wait for it."""
    scaled = "(h * S({!r}))"
    lines = []
    for j in range(1, len(tableau.nodes)):
        node = tableau.nodes[j]
        time = "t.last" if node == 1 else f"t.start + h * S({node!r})"
        lines.append(f"ALL(i) z[i] = y[i] + {_sum(tableau.stages[j], scaled)};")
        lines.append(f"derive(c, {time}, z, SLOPE({j}), work);")
    # The increment is summed apart, so that the state is rounded only once.
    lines.append(f"ALL(i) next[i] = y[i] + ({_sum(tableau.weights, scaled)});")
    return lines


def _interpolation(tableau: Tableau) -> list[str]:
    """Horner's rule in θ."""
    lines = ["double change = 0;"]
    for weights in tableau.dense_weights[::-1].tolist():
        terms = _sum(weights, "{!r}", "LANE(*SLOPE({}), l)")
        lines.append(f"change = theta * (change + ({terms}));")
    return [*lines, "return LANE(*y, l) + h * change;"]


def _sum(weights: Sequence[float], factor: str, slope: str = "SLOPE({})[i]") -> str:
    terms = [f"{factor.format(w)} * {slope.format(j)}" for j, w in enumerate(weights) if w]
    return " + ".join(terms) or "0"


def _function(head: str, body: Sequence[str]) -> str:
    return "\n".join([f"{head} {{", *(f"  {line}" for line in body), "}"])
