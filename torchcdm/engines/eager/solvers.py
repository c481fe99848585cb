"""torchdiffeq's solvers, made from this library's methods.

Its Runge–Kutta classes are given our tableaus, so both engines take the same steps, and a new
tableau needs no code here.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint
from torchdiffeq._impl.misc import Perturb
from torchdiffeq._impl.rk_common import RKAdaptiveStepsizeODESolver, _ButcherTableau
from torchdiffeq._impl.solvers import FixedGridODESolver

from torchcdm.fields.layout import widest
from torchcdm.methods import Adams, Iteration, Method, Solver, Tableau, control

Derivative = Callable[[float, Tensor | int, Tensor], Tensor]
"""ẏ, or a map's next y, given an origin, the time since then, and y.

Apart, the two times keep their digits late in a long run.
"""

# Adams methods use four past slopes. By default torchdiffeq goes on to eleven, with which the
# explicit method is unstable unless the step is about a thousandth of the fastest time scale.
# The corrector gets enough rounds to converge on any step that is short enough to be accurate.
ADAMS_OPTIONS = {"max_order": 5, "max_iters": 24}

# After a step that is known to be good, the next may be any longer: the grid cuts it short.
_ANY_GROWTH = 1e30


def _ignore(*_: object) -> None:
    pass


@dataclass
class Equation:
    """ẏ as torchdiffeq's solver classes call it: forwards, in the time since an origin."""

    derivative: Derivative
    origin: float
    span: float  # Its sign is the direction of time.
    callback_step: Callable[[Tensor, Tensor, Tensor], None] = _ignore  # Before each attempt.
    callback_accept_step = callback_reject_step = staticmethod(_ignore)

    def __call__(self, elapsed: Tensor, y: Tensor, perturb: Perturb = Perturb.NONE) -> Tensor:
        elapsed = elapsed.to(widest(elapsed.device))
        if perturb is Perturb.PREV:  # The end of a step, which may be that of a table too.
            span = abs(self.span)
            elapsed = elapsed.clamp(max=span - _edge_gap(self.origin, span, span, y.dtype))
        if self.span > 0:
            return self.derivative(self.origin, elapsed, y)
        return -self.derivative(self.origin, -elapsed, y)


def _edge_gap(origin: float, elapsed: float, step: float, dtype: torch.dtype) -> float:
    """How far inside a step its edge is taken to be."""
    round_off = control.EDGE_UNITS * torch.finfo(dtype).eps * (abs(origin) + elapsed)
    return min(round_off, control.MOST_EDGE_SHARE * step)


def stage_offsets(
    tableau: Tableau, origin: float, span: float, step: float, dtype: torch.dtype
) -> list[float]:
    """How long after a fixed step's start each stage calls the field, within the span."""
    gap = _edge_gap(origin, abs(span), step, dtype)
    return [min(max(node * step, gap), step - gap) for node in tableau.nodes]


def solve_adaptively(tableau: Tableau, equation: Equation, y: Tensor, **options: Any) -> Tensor:
    """y at the end of the equation's span. `options` must give the `norm` of a step's error."""
    ends = torch.tensor([0, abs(equation.span)], dtype=widest(y.device), device=y.device)
    options = {"step_t": ends[1:], "dtype": ends.dtype} | options
    solver = _adaptive_solver(tableau)(func=equation, y0=y, rtol=0, atol=1, **options)
    return solver.integrate(ends)[-1]


@functools.singledispatch
def along_grid(
    method: Method, equation: Equation, y: Tensor, grid: Sequence[float], solver: Solver
) -> Tensor:
    """Step onto each time of the grid in turn, with no control of the error. It begins with 0."""
    raise TypeError(f"{method} cannot take given steps.")


@along_grid.register
def _iterate(
    method: Iteration, equation: Equation, y: Tensor, grid: Sequence[float], solver: Solver
) -> Tensor:
    for step in range(len(grid) - 1):
        y = equation.derivative(round(equation.origin), step, y)
    return y


@along_grid.register
def _runge_kutta(
    method: Tableau, equation: Equation, y: Tensor, grid: Sequence[float], solver: Solver
) -> Tensor:
    if not method.adaptive:
        # On the host, torchdiffeq compares the times in each step without waiting for a device.
        times = torch.tensor([abs(t) for t in grid], dtype=torch.float64, device="cpu")
        return _FixedSolver(method, equation, y, times).integrate(times[:: len(grid) - 1])[-1]
    # These are the very operations of the run that chose the steps, so a gradient is of its value.
    longest = 2 * abs(equation.span)
    return solve_adaptively(
        method,
        equation,
        y,
        step_t=_elapsed(grid, y),
        first_step=longest,
        max_step=longest,
        ifactor=_ANY_GROWTH,
        norm=lambda _: y.new_zeros(()),
    )


@along_grid.register
def _adams(
    method: Adams, equation: Equation, y: Tensor, grid: Sequence[float], solver: Solver
) -> Tensor:
    times, rtol = _elapsed(grid, y), solver.tolerance(y.dtype)
    return odeint(
        equation.__call__,
        y,
        times[:: len(grid) - 1],
        rtol=rtol,
        atol=solver.atol or rtol * control.SHARE_OF_LARGEST,
        method="implicit_adams" if method.implicit else "explicit_adams",
        options={"grid_constructor": lambda *_: times, **ADAMS_OPTIONS},
    )[-1]


class _FixedSolver(FixedGridODESolver):
    def __init__(self, tableau: Tableau, equation: Equation, y: Tensor, times: Tensor) -> None:
        super().__init__(equation, y, grid_constructor=lambda *_: times, atol=None)
        self._tableau, self._step = tableau, float(times[1])
        self._offsets = stage_offsets(tableau, equation.origin, equation.span, self._step, y.dtype)

    def _step_func(
        self, equation: Equation, t: Tensor, dt: Tensor, end: Tensor, y: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The change in y, and the first slope. Every step has the length of the first."""
        slopes: list[Tensor] = []
        for offset, row in zip(self._offsets, self._tableau.stages, strict=True):
            slopes.append(equation(t + offset, self._sum(row, slopes, y)))
        return self._sum(self._tableau.weights, slopes), slopes[0]

    def _sum(self, weights: Sequence[float], slopes: list[Tensor], total: Any = None) -> Tensor:
        for weight, slope in zip(weights, slopes, strict=True):
            factor = self._step * weight
            if factor:
                total = factor * slope if total is None else total.add(slope, alpha=factor)
        return total


@functools.cache
def _adaptive_solver(method: Tableau) -> type[RKAdaptiveStepsizeODESolver]:
    """torchdiffeq takes the last stage to be the slope at the end, so that is added as one."""

    def tensor(row: Sequence[float]) -> Tensor:
        return torch.tensor(row, dtype=torch.float64, device="cpu")

    class AdaptiveSolver(RKAdaptiveStepsizeODESolver):
        order = method.order
        tableau = _ButcherTableau(
            alpha=tensor([*method.nodes[1:], 1]),
            beta=[tensor(row) for row in (*method.stages[1:], method.weights)],
            c_sol=tensor([*method.weights, 0]),
            c_error=tensor(method.error_weights),
        )
        mid = tableau.c_sol / 2  # For its interpolant, which is read only at the end of a step.

    return AdaptiveSolver


def _elapsed(grid: Sequence[float], y: Tensor) -> Tensor:
    return torch.tensor([abs(t) for t in grid], dtype=widest(y.device), device=y.device)
