"""Some steps of a packed state by torchdiffeq, with each member's error held on its own."""

import math
from collections.abc import Callable
from itertools import pairwise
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
        """Attempt `count` steps, or reach `end`. Returns the state, the times and new failures."""
        self._derivative, self._alive, self._left = derivative, alive, count
        self._times: list[Tensor] = []
        dtype = widest(y.device)
        ends = torch.tensor([0, end - start], dtype=dtype, device=y.device)
        options = {
            "first_step": self.step,
            "max_step": self.solver.dt or math.inf,
            "step_t": ends[1:],
            "norm": self._norm,
            "dtype": dtype,
        }
        arrived, underflow = [], False
        try:
            y = odeint(self, y, ends, rtol=0, atol=1, method=self.solver.name, options=options)[-1]
            arrived = [end]
        except (_Pause, AssertionError) as stop:
            underflow = str(stop).startswith("underflow in dt")
            if isinstance(stop, AssertionError) and not underflow:
                raise
            y = self._y
        *elapsed, self.step = torch.stack([*self._times, self._step]).tolist()
        times = list(dict.fromkeys([start + time for time in elapsed] + arrived))
        self.longest = max([self.longest, *(abs(b - a) for a, b in pairwise(times))])
        return y, times, self._failures(count, times[-1], underflow)

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self._trial = y
        return self._derivative(t, y)

    def callback_step(self, t: Tensor, y: Tensor, step: Tensor) -> None:
        """Called by torchdiffeq before each attempt, with the last accepted state."""
        self._times.append(t)
        self._y, self._step, self._size = y, step, y.detach()[:, : self.n].abs().amax(1)
        self.peak = torch.maximum(self.peak, self._size)
        self._left -= 1
        if self._left < 0:
            raise _Pause

    def _failures(self, attempts: int, time: float, underflow: bool) -> Tensor:
        """If the step has collapsed, the status of the members that forced it down."""
        crawling = self.step < max(limits.CRAWL * self.longest, limits.CRAWL_SPAN * self.span)
        self.crawled = self.crawled + attempts if crawling else 0
        self.calm = self.calm if crawling else self._size
        resolution = 4 * math.ulp(max(abs(time), limits.FIRST_STEP * self.span))
        if not (underflow or self.crawled > limits.PATIENCE or self.step < resolution):
            return torch.zeros_like(self._alive, dtype=torch.int64)
        self.step, self.crawled = self.longest or limits.FIRST_STEP * self.span, 0
        guilty = self._alive & (self._ratios >= self._ratios.max().clamp(max=1))
        surged = (self._size > limits.SURGE * self.calm) & (self._size >= self.peak)
        return guilty * torch.where(surged | self._ratios.isinf(), Status.DIVERGED, Status.STALLED)

    @torch.no_grad()
    def _norm(self, error: Tensor) -> Tensor:
        """The worst ratio of error to tolerance: of the state, of each column, and of the sums."""
        rtol, finfo = self.solver.tolerance(self._y.dtype), torch.finfo(self._y.dtype)
        sizes = [self.n, math.prod(self.columns), error.shape[1] - self.n - math.prod(self.columns)]
        x, frame, sums = torch.maximum(self._y.abs(), self._trial.abs()).split(sizes, 1)
        floor = rtol * limits.SHARE * self._size + limits.ROUNDOFF * finfo.eps * self.peak
        floor = floor + (self.solver.atol or 0) + finfo.tiny
        floor = floor.where((self.peak > 0) | (self._step > limits.LEAP * self.span), torch.inf)
        columns = frame.unflatten(1, self.columns)
        columns = columns.amax(2, keepdim=True).expand_as(columns).flatten(1)
        allowed = torch.cat([rtol * x + floor[:, None], rtol * columns, rtol * (1 + sums)], 1)
        ratios = (error.abs() / allowed).amax(1).nan_to_num(torch.inf, torch.inf)
        self._ratios = ratios.where(self._alive, 0)
        return self._ratios.max().clamp(max=1e9)
