"""Adaptive steps of a packed state, with each member's error held on its own."""

import math
from abc import ABC, abstractmethod
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.engines.eager.packing import Packing
from torchcdm.engines.eager.solvers import Derivative, Equation, solve_adaptively
from torchcdm.methods import Solver, Tableau, control
from torchcdm.status import Status

# torchdiffeq's choice of the next step needs a finite ratio. This one gives its shortest.
_LARGEST_RATIO = 1e9


def absolute_tolerance(solver: Solver, size: Tensor, peak: Tensor) -> Tensor:
    """The error allowed in any component of a state whose ‖x‖∞ is `size`, however small it is."""
    rtol, finfo = solver.tolerance(size.dtype), torch.finfo(size.dtype)
    beside_largest = rtol * control.SHARE_OF_LARGEST * size
    round_off = control.ROUND_OFF_UNITS * finfo.eps * peak
    return (solver.atol or 0) + beside_largest + round_off + finfo.tiny


class Steps(NamedTuple):
    """What some attempts at adaptive steps came to."""

    y: Tensor
    reached: float
    grid: list[float]  # The ends of the accepted steps, as times since the start.
    calls: list[int] | None  # Which calls of the derivative those steps used.
    failures: Tensor  # The status of each member that has just failed.


class AdaptiveSteps(ABC):
    """The steps of one span. The batch takes the step that its hardest member needs."""

    _alive: Tensor
    _y: Tensor  # The last accepted state,
    _size: Tensor  # with each member's ‖x‖∞.

    def __init__(
        self, solver: Solver, controls: Tensor, alive: Tensor, span: float, packing: Packing
    ) -> None:
        self.solver, self.span, self.packing = solver, abs(span), packing
        step, self.longest = controls[alive, :2].amin(0).tolist()
        self.step = step or control.FIRST_STEP * self.span
        self.peak = controls[:, 3]
        self._collapsed_steps = 0
        self._size_before_collapse = self.peak

    @abstractmethod
    def run(
        self,
        derivative: Derivative,
        origin: float,
        y: Tensor,
        alive: Tensor,
        start: float,
        end: float,
        count: int,
    ) -> Steps:
        """Attempt `count` steps, or reach `end`. The span's time `start` is the time `origin`."""

    def _note_state(self, y: Tensor) -> None:
        self._y = y
        self._size = y.detach()[:, : self.packing.n].abs().amax(1)
        self.peak = torch.maximum(self.peak, self._size)

    def _absolute_tolerance(self) -> Tensor:
        return absolute_tolerance(self.solver, self._size, self.peak)

    def _failures(self, attempts: int, time: float, ratios: Tensor, underflow: bool) -> Tensor:
        """If the step has collapsed for good, the status of the members that forced it down."""
        beside_longest = control.COLLAPSED_BESIDE_LONGEST * self.longest
        if self.step < max(beside_longest, control.COLLAPSED_BESIDE_SPAN * self.span):
            self._collapsed_steps += attempts
        else:
            self._collapsed_steps = 0
            self._size_before_collapse = self._size
        has_lasted = self._collapsed_steps > control.MOST_COLLAPSED_STEPS
        shortest = control.SHORTEST_STEP * max(abs(time), control.FIRST_STEP * self.span)
        if not (has_lasted or underflow or self.step < shortest):
            return torch.zeros_like(self._alive, dtype=torch.int64)

        self.step = self.longest or control.FIRST_STEP * self.span  # For the others.
        self._collapsed_steps = 0
        at_fault = self._alive & (ratios >= ratios.max().clamp(max=1))
        has_grown = self._size > control.BLOW_UP_FACTOR * self._size_before_collapse
        blows_up = has_grown & (self._size >= self.peak)
        return at_fault * torch.where(blows_up | ratios.isinf(), Status.DIVERGED, Status.STALLED)


class _Pause(Exception):
    """Leave torchdiffeq's loop between two steps."""


class EmbeddedSteps(AdaptiveSteps):
    """By an embedded Runge–Kutta pair."""

    def run(
        self,
        derivative: Derivative,
        origin: float,
        y: Tensor,
        alive: Tensor,
        start: float,
        end: float,
        count: int,
    ) -> Steps:
        self._derivative, self._alive, self._attempts_left = derivative, alive, count
        self._times: list[Tensor] = []  # At the start of each attempt.
        self._first_calls: list[int] = []  # Of each attempt.
        self._calls = 0
        arrival, underflow = [], False
        try:
            y = self._solve(Equation(self._counted, origin, end - start, self._before_attempt), y)
            arrival = [abs(end - start)]
        except _Pause:
            y = self._y
        except AssertionError as error:
            if not str(error).startswith("underflow in dt"):
                raise
            y, underflow = self._y, True

        *elapsed, self.step = torch.stack([*self._times, self._step]).tolist()
        grid = [math.copysign(t, end - start) for t in dict.fromkeys(elapsed + arrival)]
        self.longest = max([self.longest, *(abs(b - a) for a, b in pairwise(grid))])
        reached = end if arrival else start + grid[-1]
        failures = self._failures(count, reached, self._ratios, underflow)
        return Steps(y, reached, grid, self._accepted_calls(elapsed + arrival), failures)

    def _solve(self, equation: Equation, y: Tensor) -> Tensor:
        tableau = self.solver.scheme
        assert isinstance(tableau, Tableau)
        self._rtol = tableau.tolerance_of_estimate(self.solver.tolerance(y.dtype))
        return solve_adaptively(
            tableau,
            equation,
            y,
            first_step=self.step,
            max_step=self.solver.dt or math.inf,
            norm=self._error_ratio,
            safety=control.SAFETY,
            ifactor=control.LARGEST_FACTOR,
            dfactor=control.SMALLEST_FACTOR,
        )

    def _counted(self, origin: float, since: Tensor | int, y: Tensor) -> Tensor:
        self._trial = y  # The last call of an attempt is at its end.
        self._calls += 1
        return self._derivative(origin, since, y)

    def _before_attempt(self, t: Tensor, y: Tensor, step: Tensor) -> None:
        self._times.append(t)
        self._first_calls.append(self._calls)
        self._step = step
        self._note_state(y)
        if not self._attempts_left:
            raise _Pause
        self._attempts_left -= 1

    def _accepted_calls(self, times: list[float]) -> list[int]:
        """The calls before the first attempt, and those of each attempt that moved the time on."""
        edges = [*self._first_calls, self._calls]
        calls = list(range(edges[0]))
        for index, (before, after) in enumerate(pairwise(times)):
            if after != before:
                calls += range(edges[index], edges[index + 1])
        return calls

    @torch.no_grad()
    def _error_ratio(self, error: Tensor) -> Tensor:
        """The worst ratio of error to tolerance: of the state, of each column, and of the sums."""
        is_trusted = (self.peak == 0) & (self._step <= control.TRUSTED_STEP_FROM_ZERO * self.span)
        atol = self._absolute_tolerance().masked_fill(is_trusted, torch.inf)
        ratios = self.packing.error_ratios(error, self._y, self._trial, self._rtol, atol)
        self._ratios = ratios.where(self._alive, 0)
        return self._ratios.max().clamp(max=_LARGEST_RATIO)
