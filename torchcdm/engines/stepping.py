"""Some steps of a packed state by torchdiffeq, with each member's error held on its own."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torchdiffeq import odeint

from torchcdm.engines import limits
from torchcdm.engines.packing import Packing
from torchcdm.fields.layout import widest
from torchcdm.methods import Solver
from torchcdm.status import Status

Derivative = Callable[[Tensor, Tensor], Tensor]


# After a step that is known to be good, the next may be any longer: the grid cuts it short.
_ANY_GROWTH = 1e30
# Adams methods use four past slopes. By default torchdiffeq goes on to eleven, with which the
# explicit method is unstable unless the step is about a thousandth of the fastest time scale.
# The corrector gets enough rounds to converge on any step that is short enough to be accurate.
ADAMS_OPTIONS = {"max_order": 5, "max_iters": 24}


def along(derivative: Derivative, y: Tensor, times: Sequence[float], solver: Solver) -> Tensor:
    """Step onto each of the times in turn, with no control of the error."""
    grid = torch.tensor(times, dtype=widest(y.device), device=y.device)
    options: dict[str, object] = {"grid_constructor": lambda *_: grid}
    if "adams" in solver.name:
        options |= ADAMS_OPTIONS
    if not solver.fixed:
        longest = 2 * abs(times[-1])
        options = {"step_t": grid, "first_step": longest, "max_step": longest, "dtype": grid.dtype}
        options |= {"ifactor": _ANY_GROWTH, "norm": lambda _: y.new_zeros(())}
    rtol = solver.tolerance(y.dtype)
    ends, atol = grid[:: len(grid) - 1], solver.atol or rtol * limits.SHARE
    return odeint(derivative, y, ends, rtol=rtol, atol=atol, method=solver.name, options=options)[
        -1
    ]


def _tolerance_of_estimate(solver: Solver, dtype: torch.dtype) -> float:
    """What a method's estimate of its error must stay below, for the error to stay below rtol.

    With z as step times rate, fehlberg2 estimates z²/512 where its error is z³/6.
    """
    rtol = solver.tolerance(dtype)
    return min(rtol, (6 * rtol) ** (2 / 3) / 512) if solver.name == "fehlberg2" else rtol


class Steps(NamedTuple):
    """What some attempts at adaptive steps came to."""

    y: Tensor
    reached: float
    grid: list[float]  # The ends of the accepted steps, as times since the start.
    calls: list[int] | None  # Which calls of the derivative those steps used.
    failures: Tensor  # The status of each member that has just failed.


class _Pause(Exception):
    """Leave odeint between two steps."""


class Adaptive:
    """The adaptive steps of one span. The batch takes the step that its hardest member needs."""

    def __init__(
        self, solver: Solver, control: Tensor, alive: Tensor, span: float, packing: Packing
    ) -> None:
        self.solver, self.span, self.packing = solver, abs(span), packing
        step, self.longest = control[alive, :2].amin(0).tolist()
        self.step = step or limits.FIRST_STEP * self.span
        self.peak = control[:, 3]
        self.crawled = 0
        self.calm = self.peak  # ‖x‖∞ before the steps began to crawl.

    def run(
        self, derivative: Derivative, y: Tensor, alive: Tensor, start: float, end: float, count: int
    ) -> Steps:
        """Attempt `count` steps, or reach `end`."""
        self._derivative, self._alive, self._left = derivative, alive, count
        self._times: list[Tensor] = []
        self._calls = 0
        self._first_calls: list[int] = []  # Of each attempt.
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
            arrived = [end - start]
        except (_Pause, AssertionError) as stop:
            underflow = str(stop).startswith("underflow in dt")
            if isinstance(stop, AssertionError) and not underflow:
                raise
            y = self._y
        *elapsed, self.step = torch.stack([*self._times, self._step]).tolist()
        grid = list(dict.fromkeys(elapsed + arrived))
        self.longest = max([self.longest, *(abs(b - a) for a, b in pairwise(grid))])
        reached = end if arrived else start + grid[-1]
        calls = self._accepted_calls(elapsed + arrived)
        return Steps(y, reached, grid, calls, self._failures(count, reached, underflow))

    def __call__(self, t: Tensor, y: Tensor) -> Tensor:
        self._trial = y
        self._calls += 1
        return self._derivative(t, y)

    def callback_step(self, t: Tensor, y: Tensor, step: Tensor) -> None:
        """Called by torchdiffeq before each attempt, with the last accepted state."""
        self._times.append(t)
        self._first_calls.append(self._calls)
        self._step = step
        self._note_state(y)
        self._left -= 1
        if self._left < 0:
            raise _Pause

    def _note_state(self, y: Tensor) -> None:
        self._y, self._size = y, y.detach()[:, : self.packing.n].abs().amax(1)
        self.peak = torch.maximum(self.peak, self._size)

    def _accepted_calls(self, times: list[float]) -> list[int]:
        """The calls before the first attempt, and those of each attempt that moved the time on."""
        edges = [*self._first_calls, self._calls]
        calls = list(range(edges[0]))
        for index, (before, after) in enumerate(pairwise(times)):
            if after != before:
                calls += range(edges[index], edges[index + 1])
        return calls

    def _floor(self) -> Tensor:
        """The error allowed in each member's state, however small the component."""
        rtol, finfo = self.solver.tolerance(self._y.dtype), torch.finfo(self._y.dtype)
        floor = rtol * limits.SHARE * self._size + limits.ROUNDOFF * finfo.eps * self.peak
        return floor + (self.solver.atol or 0) + finfo.tiny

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
        rtol = _tolerance_of_estimate(self.solver, self._y.dtype)
        x, frame, sums = self.packing.unpack(torch.maximum(self._y.abs(), self._trial.abs()))
        scaled = (self.peak > 0) | (self._step > limits.LEAP * self.span)
        floor = self._floor().where(scaled, torch.inf)
        columns = frame.amax(1, keepdim=True).expand_as(frame).mT.flatten(1)
        allowed = torch.cat([rtol * x + floor[:, None], rtol * columns, rtol * (1 + sums)], 1)
        ratios = (error.abs() / allowed).amax(1).nan_to_num(torch.inf, torch.inf)
        self._ratios = ratios.where(self._alive, 0)
        return self._ratios.max().clamp(max=1e9)
