"""Some steps of a packed state by torchdiffeq, with each member's error held on its own."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torchdiffeq import odeint, odeint_adjoint

from torchcdm.engines import limits
from torchcdm.engines.solver import Solver
from torchcdm.fields.layout import widest
from torchcdm.status import Status

Derivative = Callable[[Tensor, Tensor], Tensor]


def along(
    derivative: Derivative,
    y: Tensor,
    grid: Tensor,
    solver: Solver,
    adjoint: tuple[Tensor, ...] | None,
) -> Tensor:
    """Step onto each time of `grid` in turn. `adjoint` holds the parameters, if it is used.

    The adjoint is given every step's state, since a dissipative flow cannot be run backwards far.
    """
    ends = grid[:: len(grid) - 1]
    settings: dict[str, Any] = {"method": solver.name, "rtol": solver.tolerance(y.dtype)}
    settings["atol"] = solver.atol or settings["rtol"] * limits.SHARE
    if solver.name == "scipy_solver":
        return odeint(derivative, y, ends, **settings)[-1]
    if adjoint is None:
        options: dict[str, Any] = {"grid_constructor": lambda *_: grid}
        return odeint(derivative, y, ends, options=options, **settings)[-1]
    options = {}
    if not solver.fixed:  # The steps were chosen already: accept them.
        longest = 2 * (ends[1] - ends[0]).abs()
        options = {"step_t": grid, "first_step": longest, "norm": lambda _: y.new_zeros(())}
    settings |= {"options": options, "adjoint_options": options, "adjoint_params": adjoint}
    return odeint_adjoint(derivative, y, grid, **settings)[-1]


class _Pause(Exception):
    """Leave odeint between two steps."""


class Adaptive:
    """The adaptive steps of one span. The batch takes the step that its hardest member needs."""

    def __init__(
        self, solver: Solver, control: Tensor, alive: Tensor, span: float, n: int, frame: torch.Size
    ) -> None:
        self.solver, self.span, self.n, self.columns = solver, abs(span), n, (frame[2], frame[1])
        step, self.longest = control[alive, :2].amin(0).tolist()
        self.step = step or limits.FIRST_STEP * self.span
        self.peak = control[:, 3]
        self.crawled = 0
        self.calm = self.peak  # ‖x‖∞ before the steps began to crawl.

    def run(
        self, derivative: Derivative, y: Tensor, alive: Tensor, start: float, end: float, count: int
    ) -> tuple[Tensor, list[float], Tensor]:
        """Take `count` steps, or reach `end`. Returns the state, the times and the new failures."""
        self._derivative, self._alive, self._count = derivative, alive, count
        self._origin, self._times, self._y = start, [], y
        self._failures = torch.zeros_like(alive, dtype=torch.int64)
        dtype = widest(y.device)
        ends = torch.tensor([0, end - start], dtype=dtype, device=y.device)
        options = {
            "first_step": self.step,
            "max_step": self.solver.dt or math.inf,
            "step_t": ends[1:],
            "norm": self._norm,
            "dtype": dtype,
        }
        try:
            y = odeint(self, y, ends, rtol=0, atol=1, method=self.solver.name, options=options)[-1]
        except _Pause:
            return self._y, [start + time for time in self._times], self._failures
        return y, [*(start + time for time in self._times), end], self._failures

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self._trial = y
        return self._derivative(t, y)

    def callback_step(self, t: Tensor, y: Tensor, step: Tensor) -> None:
        """Called by torchdiffeq before each attempt, with the last accepted state."""
        time, self.step = torch.stack([t, step]).tolist()
        if not self._times or time != self._times[-1]:
            self.longest = max(self.longest, abs(time - self._times[-1]) if self._times else 0)
            self._times.append(time)
            self._y, self._size = y, y.detach()[:, : self.n].abs().amax(1)
            self.peak = torch.maximum(self.peak, self._size)
            if len(self._times) > self._count:
                raise _Pause
        if self.step >= max(limits.CRAWL * self.longest, limits.CRAWL_SPAN * self.span):
            self.crawled, self.calm = 0, self._size
            return
        self.crawled += 1
        resolution = max(
            torch.finfo(t.dtype).eps * abs(time),
            math.ulp(max(abs(self._origin), limits.FIRST_STEP * self.span)),
        )
        if self.crawled > limits.PATIENCE or (self.crawled > 1 and self.step < 4 * resolution):
            self._blame()
            raise _Pause

    def _blame(self) -> None:
        """Fail the members that forced the step down."""
        guilty = self._alive & (self._ratios >= self._ratios.max().clamp(max=1))
        surged = (self._size > limits.SURGE * self.calm) & (self._size >= self.peak)
        cause = torch.where(surged | self._ratios.isinf(), Status.DIVERGED, Status.STALLED)
        self._failures = cause * guilty
        self.step, self.crawled = self.longest or limits.FIRST_STEP * self.span, 0

    @torch.no_grad()
    def _norm(self, error: Tensor) -> Tensor:
        """The worst ratio of error to tolerance: of the state, of each column, and of the sums."""
        rtol, finfo = self.solver.tolerance(self._y.dtype), torch.finfo(self._y.dtype)
        sizes = [self.n, math.prod(self.columns), error.shape[1] - self.n - math.prod(self.columns)]
        x, frame, sums = torch.maximum(self._y.abs(), self._trial.abs()).split(sizes, 1)
        floor = rtol * limits.SHARE * self._size + limits.ROUNDOFF * finfo.eps * self.peak
        floor = floor + (self.solver.atol or 0) + finfo.tiny
        if self.step <= limits.LEAP * self.span:
            floor = floor.where(self.peak > 0, torch.inf)
        columns = frame.unflatten(1, self.columns)
        columns = columns.amax(2, keepdim=True).expand_as(columns).flatten(1)
        allowed = torch.cat([rtol * x + floor[:, None], rtol * columns, rtol * (1 + sums)], 1)
        ratios = (error.abs() / allowed).amax(1).nan_to_num(torch.inf, torch.inf)
        self._ratios = ratios.where(self._alive, 0)
        return self._ratios.max().clamp(max=1e9)
