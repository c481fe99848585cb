"""The way of a batch through one span of time: some steps, a factoring of the frame, and again."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.engines.eager.adaptive import AdaptiveSteps, EmbeddedSteps
from torchcdm.engines.eager.lsoda import LsodaSteps
from torchcdm.engines.eager.packing import Packing, Vectors, where_alive, with_stand_ins
from torchcdm.engines.eager.segments import Segment, TakeSegment
from torchcdm.engines.eager.solvers import Derivative, Equation, along_grid
from torchcdm.engines.factoring import POLISHING_PERIOD, allowed_distortion
from torchcdm.engines.tangent import Growth, Tangent
from torchcdm.methods import Lsoda, Method, Solver, Tableau
from torchcdm.problems import Problem
from torchcdm.status import Status

LONGEST_STRIDE = 64  # In steps. Longer strides save nothing, and cost more to take again.

_ADAPTIVE_STEPS: dict[type[Method], type[AdaptiveSteps]] = {
    Tableau: EmbeddedSteps,
    Lsoda: LsodaSteps,
}


@dataclass(frozen=True)
class Stride:
    """The steps between two factorings."""

    t: float
    grid: Sequence[float]  # The ends of the steps, as times since t. It begins with zero.
    alive: Tensor | None  # None if every member is.
    calls: Sequence[int] | None = None  # Those of the accepted steps, if a method has attempts.

    @property
    def steps(self) -> int:
        return len(self.grid) - 1


@dataclass(frozen=True)
class Stepper:
    """Takes strides whose steps are known."""

    packing: Packing
    problem: Problem
    solver: Solver

    @property
    def method(self) -> Method:
        return self.problem.method(self.solver)

    def integrate(self, derivative: Derivative, y: Tensor, stride: Stride) -> Tensor:
        equation = Equation(derivative, stride.t, stride.grid[-1])
        return along_grid(self.method, equation, y, stride.grid, self.solver)

    def repeat(
        self, derivative: Derivative, vectors: Vectors, strides: Sequence[Stride]
    ) -> tuple[Vectors, Tensor]:
        """The end of strides that were taken before, and their growth."""
        growths = []
        for stride in strides:
            x, frame, coefficients = with_stand_ins(vectors, stride.alive)
            y = self.integrate(derivative, self.packing.pack(x, frame), stride)
            vectors, growth, _ = self.packing.orthonormalise(y, coefficients)
            growths.append(growth)
        return vectors, torch.stack(growths).sum(0)


class Passage:
    """Chooses the strides from t to t + span, and finds the members that fail on the way."""

    def __init__(self, stepper: Stepper, state: Tangent, t: float, span: float) -> None:
        self._stepper, self._start, self._t, self._span = stepper, state, t, span
        self.vectors = Vectors(state.x, state.frame, state.coefficients)
        self._status = state.status
        solver, alive = stepper.solver, state.status == Status.OK
        self._steps = stepper.problem.steps(solver, span)
        # A map's step is not small, so one of them can distort as much as an adaptive one.
        has_long_steps = self._steps is None or solver.dt is None
        self._distortion = allowed_distortion(state.x.dtype, adaptive=has_long_steps)
        self._period = self._bounded(int(state.control[:, 2].min()))
        self._adaptive = None
        if self._steps is None and alive.any():
            steps = _ADAPTIVE_STEPS[type(stepper.method)]
            self._adaptive = steps(solver, state.control, alive, span, stepper.packing)
        self._done = 0.0  # In time, or in steps, as the end is.
        self._end = span if self._steps is None else self._steps

    @property
    def finished(self) -> bool:
        return self._done == self._end or not (self._status == Status.OK).any()

    @property
    def fraction(self) -> float:
        return self._done / self._end

    @property
    def steps_left(self) -> int | None:
        """None if the method chooses its own."""
        return None if self._steps is None else int(self._end - self._done)

    def attempt(
        self, derivative: Derivative, most_steps: int, mode: AbstractContextManager[object]
    ) -> tuple[Stride, Tensor] | None:
        """Try a stride, with its steps under `mode`. If accepted, return it and its growth."""
        packing, alive = self._stepper.packing, self._status == Status.OK
        mask = None if alive.all() else alive
        x, frame, coefficients = with_stand_ins(self.vectors, mask)
        y, count = packing.pack(x, frame), min(self._period, most_steps)
        with mode:
            if self._adaptive is None:
                stride = self._even_stride(count, mask)
                y = self._stepper.integrate(derivative, y, stride)
                reached, failures = self._done + stride.steps, torch.zeros_like(self._status)
                was_whole = stride.steps == self._period
            else:
                t = self._t + self._done
                found = self._adaptive.run(derivative, t, y, alive, self._done, self._end, count)
                y, reached, failures = found.y, found.reached, found.failures
                stride = Stride(t, found.grid, mask, found.calls)
                was_whole = count == self._period and reached not in (self._done, self._end)

        vectors, growth, distortions = packing.orthonormalise(y, coefficients)
        if not (self._review(vectors, distortions, failures, was_whole) and stride.steps):
            return None
        self.vectors, self._done = vectors, reached
        return stride, growth

    def attempt_segment(self, take: TakeSegment) -> Tensor | None:
        """Try several strides of fixed steps, and review them as one. Returns their growth."""
        alive = self._status == Status.OK
        mask = None if alive.all() else alive
        stride = self._even_stride(LONGEST_STRIDE, mask)
        segment = Segment(stride.t, stride.grid[1], stride.steps, self._period, mask)
        vectors, growth, distortions = take(with_stand_ins(self.vectors, mask), segment)
        failures, was_whole = torch.zeros_like(self._status), stride.steps >= self._period
        if not self._review(vectors, distortions, failures, was_whole):
            return None
        self.vectors, self._done = vectors, self._done + stride.steps
        return growth

    def ending(self, growth: Tensor) -> tuple[Tangent, Growth]:
        """The state and its growth, with NaN for the members that failed."""
        control = self._start.control.clone()
        control[:, 2] = self._period
        if self._adaptive is not None:
            control[:, 0], control[:, 1] = self._adaptive.step, self._adaptive.longest
            control[:, 3] = self._adaptive.peak
        alive = self._status == Status.OK
        x, frame, coefficients, growth = (
            where_alive(alive, values, torch.nan) for values in (*self.vectors, growth)
        )
        state = replace(self._start, x=x, frame=frame, coefficients=coefficients)
        state = replace(state, status=self._status, control=control)
        return state, Growth(growth, *coefficients.shape[1:])

    def _even_stride(self, count: int, alive: Tensor | None) -> Stride:
        count, step = int(min(count, self._end - self._done)), self._span / self._end
        t = self._t + self._span * self._done / self._end
        return Stride(t, [step * index for index in range(count + 1)], alive)

    def _review(
        self, vectors: Vectors, distortions: Tensor, failures: Tensor, was_whole: bool
    ) -> bool:
        """Whether the steps to `vectors` can stand. They cannot if a member has failed in them."""
        alive = self._status == Status.OK
        frame_is_broken = distortions.isnan() & (self._period == 1)
        is_broken = alive & (~vectors.x.isfinite().all(1) | frame_is_broken)
        failures = failures.where(failures > 0, Status.DIVERGED * is_broken)
        if failures.any():
            self._status = self._status + failures
            return False
        distortion = float(distortions.nan_to_num(torch.inf).where(alive, 0).max())
        return self._review_period(distortion, was_whole)

    def _review_period(self, distortion: float, was_whole: bool) -> bool:
        """Choose the next period between factorings. Returns whether the last stride can stand."""
        aim, most = self._distortion
        if distortion > most and self._period > 1:
            self._period = max(1, self._period // 4)
            return False
        if distortion > aim:
            self._period = self._bounded(self._period // 2)
        elif was_whole and distortion * distortion < aim:
            self._period = self._bounded(2 * self._period)
        return True

    def _bounded(self, period: int) -> int:
        if self._stepper.packing.task.turns:
            return POLISHING_PERIOD
        return min(max(period, 1), LONGEST_STRIDE)
