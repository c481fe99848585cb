"""Take a batch through a span, and keep what its gradient needs."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import torch
from torch import Tensor

from torchcdm.engines.eager.derivatives import (
    Constants,
    RecordedSegment,
    SegmentRecord,
    TracedSegment,
    clocked,
)
from torchcdm.engines.eager.lsoda import require_no_gradient
from torchcdm.engines.eager.memberwise import MemberwisePassage, can_step_apart
from torchcdm.engines.eager.packing import Packing, Vectors
from torchcdm.engines.eager.passage import LONGEST_STRIDE, Passage, Stepper, Stride
from torchcdm.engines.eager.segments import Segments, runs_in_segments
from torchcdm.engines.events import Crossings
from torchcdm.engines.memory import require_memory
from torchcdm.engines.recompute import Recomputation, with_gradient
from torchcdm.engines.tangent import (
    Engine,
    Growth,
    Interval,
    Tally,
    Tangent,
    Task,
    Tick,
    without_broken,
)
from torchcdm.errors import warn
from torchcdm.fields import Stability, System
from torchcdm.fields.kernels.tf32 import is_widening
from torchcdm.fields.replay import Recorder, Replay, replayed
from torchcdm.fields.scattered import ScatteredField
from torchcdm.methods import Radau, Solver
from torchcdm.problems import Problem

_COPIES = 32  # Of the packed state, held by the solver's stages and its interpolant.
_TRACE_IN_EVALUATIONS = 16  # A trace costs about as much as so many calls of the derivative.
_MOST_LOOPED_MEMBERS = 8  # The trace of a loop over members has lines for each of them.
_ITERATED = ("implicit_adams", "fixed_adams")  # Round-off may change their number of calls.


class TorchdiffeqEngine(Engine):
    """Integrates the packed state in strides. With `recomputation`, in bounded memory."""

    name = "torchdiffeq"

    def __init__(
        self,
        system: System,
        task: Task,
        solver: Solver,
        state: Tangent,
        t: float,
        span: float,
        recomputation: Recomputation | None = None,
    ) -> None:
        self.system, self.task, self.solver = system, task, solver
        _, length, k = state.frame.shape
        self._packing = Packing(task, system.n, length, k)
        self._stepper = Stepper(self._packing, system.problem, solver)
        self._graph = state.wants_gradient(system)
        require_no_gradient(self._graph and solver.name == "scipy_solver")
        require_memory(_COPIES * state.x.nbytes * (k + 1), state.x, k)
        steps = system.problem.steps(solver, span)
        if recomputation is not None and steps is None:
            recomputation = recomputation.halved()  # Kept steps come first, and outlast the others.
        self._recomputation = None if system.plan.route.trains is False else recomputation
        y = self._packing.pack(state.x, state.frame).detach().requires_grad_(self._graph)
        clock = system.clock(t)
        self._example = [y] if clock is None else [y, clock]
        self._start = t, state.x.detach()
        self._constants = Constants()
        self._trace, self._replay = self._traced(steps), None
        self._segments: Segments | None = None
        if self._trace is not None:
            constants = self._trace.constants
            held = [*map(self._constants.hold, constants)] if self._graph else constants
            self._replay = self._trace.using(held)
            if runs_in_segments(method := self._stepper.method, y.device):
                self._segments = Segments(self._packing, method, self._trace, held)
        self._function: Callable[..., Tensor] = self._replay or partial(self._derivative, system)
        self._lean = self._replay is not None and not self._graph  # Nothing needs autograd.
        recordable = system.plan.route.mode != "forward" and solver.name not in _ITERATED
        self._recorder = Recorder() if recordable else None

    def with_solver(self, solver: Solver) -> Self:
        engine = super().with_solver(solver)
        engine._stepper = replace(self._stepper, solver=solver)
        return engine

    def compile(self) -> None:
        """Hand the traced derivative to torch.compile, which repays its build on long jobs."""
        if self._segments is not None or is_widening():  # Compiled code would bring TF32 back.
            return
        if self._replay is not None and not self._graph:
            with suppress(Exception):  # It needs a C++ compiler, and is only ever a speed-up.
                compiled = torch.compile(self._replay, dynamic=False)
                found, expected = compiled(*self._example), self._replay(*self._example)
                if (found - expected).norm() <= torch.finfo(found.dtype).eps ** 0.6 * found.norm():
                    self._function, self._lean = compiled, False

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        if self._steps_apart:
            return self._memberwise(state, t, span).run(tick)
        size, k, c = state.coefficients.shape
        total, tally = state.x.new_zeros(size, 2 * k + c + self.task.sums(k)), Tally()
        passage = Passage(self._stepper, state, t, span)
        derivative, kept = clocked(self.system, self._function), 0
        while not passage.finished:
            steps, record = self._next_steps(passage, kept)
            if self._segments is not None:
                growth = self._without_waits(passage, self._segments)
            elif record is not None:
                growth = self._segment(passage, steps, record)
            elif taken := passage.attempt(derivative, steps, _mode(self._lean)):
                stride, growth = taken
                kept += stride.steps
            else:
                continue
            if growth is not None:
                total = tally.add(growth)
            if tick is not None:
                tick(passage.fraction)
        return passage.ending(total)

    def cross(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Crossings]:
        passage = self._memberwise(state, t, span)
        end, _ = passage.run(tick)
        return end, passage.crossings()

    def sample(
        self, state: Tangent, t: float, times: Tensor, tick: Tick | None = None
    ) -> tuple[Tangent, Tensor]:
        """By dense output, if each member can have its own steps at no great cost."""
        is_cheap = self._scattered.mixes_times or len(state.x) == 1
        has_dense_output = can_step_apart(self._stepper.method) and is_cheap and not self._graph
        if not (self._steps_apart or has_dense_output):
            return super().sample(state, t, times, tick)
        passage = self._memberwise(state, t, float(times[-1]) - t)
        x = passage.sample_at((times.cpu().double() - t).abs())
        end, _ = passage.run(tick)
        return end, without_broken(x, end)

    @property
    def _steps_apart(self) -> bool:
        """Whether each member must have its own steps, which torchdiffeq's solvers cannot give."""
        return bool(self.task.directions) or isinstance(self._stepper.method, Radau)

    @cached_property
    def _scattered(self) -> ScatteredField:
        t, x = self._start
        return ScatteredField(self.system, t, x.nan_to_num(1))

    def _memberwise(self, state: Tangent, t: float, span: float) -> MemberwisePassage:
        self.system.require_inputs(t, t + span)
        return MemberwisePassage(self._stepper, self._scattered, state, t, span)

    def _derivative(self, system: System, y: Tensor, clock: object = None) -> Tensor:
        return self._packing.derivative(partial(system.linearize, clock), y)

    def _traced(self, steps: int | None) -> Replay | None:
        """The derivative's trace, if one is possible and repays its cost."""
        system = self.system
        is_short = (
            steps is not None and steps * self._stepper.method.evaluations < _TRACE_IN_EVALUATIONS
        )
        looped = system.plan.style == "loop" and len(self._example[0]) > _MOST_LOOPED_MEMBERS
        if is_short or looped or self._steps_apart or system.plan.clock is int:
            return None
        return replayed(self._derivative, system, *self._example)

    def _without_waits(self, passage: Passage, segments: Segments) -> Tensor | None:
        try:
            return passage.attempt_segment(partial(segments.take, self.system))
        except RuntimeError as error:  # If it is the field's own, the next stride raises it.
            warn(f"this job waits for the device after every few steps, because of {error!r:.200}.")
            self._segments = None
            return None

    def _next_steps(self, passage: Passage, kept: int) -> tuple[int, SegmentRecord | None]:
        """At most how many steps to take next, with a record if they are to hold no graph.

        `kept` steps hold one already. Where their number is known, the last steps are those kept.
        """
        plan, left = self._recomputation, passage.steps_left
        graph = self._graph or any(part.requires_grad for part in passage.vectors)
        if plan is None or not (graph and torch.is_grad_enabled()):
            return LONGEST_STRIDE, None
        if left is None and kept < plan.kept:
            return plan.kept - kept, None
        if left is not None and left <= plan.kept:
            return left, None
        steps = plan.segment if left is None else min(plan.segment, left - plan.kept)
        if self._trace is not None:
            return steps, TracedSegment(self.system, self._trace, self._constants)
        if self._recorder is not None:
            return steps, RecordedSegment(
                self.system, self._packing, self._recorder, self._constants
            )
        return LONGEST_STRIDE, None

    def _segment(self, passage: Passage, steps: int, record: SegmentRecord) -> Tensor | None:
        """Take steps with no graph, and leave them to be repeated. Returns their growth, if any."""
        start, stepper = passage.vectors, self._stepper
        strides: list[Stride] = []
        growths = []
        with torch.no_grad():
            while steps > 0 and not passage.finished:
                taken = passage.attempt(record.derivative, steps, _mode(self._trace is not None))
                record.note(taken and taken[0])
                if taken is not None:
                    strides.append(taken[0])
                    growths.append(taken[1])
                    steps -= taken[0].steps
        if not strides:
            return None
        recorded = record.finish()
        if recorded is None:  # From here on, the steps keep their graph.
            self._recorder = None
            derivative = clocked(self.system, self._function)
            passage.vectors, growth = stepper.repeat(derivative, start, strides)
            return growth
        tensors, repeat = recorded

        def segment(first: list[Tensor], stand_ins: list[Tensor]) -> list[Tensor]:
            last, growth = stepper.repeat(repeat(stand_ins), Vectors(*first), strides)
            return [*last, growth]

        results = [*passage.vectors, torch.stack(growths).sum(0)]
        x, frame, coefficients, growth = with_gradient(results, segment, start, tensors)
        passage.vectors = Vectors(x, frame, coefficients)
        return growth


def advance_by(
    linearize: Callable[[Tensor | float, Tensor], Stability],
    problem: Problem,
    task: Task,
    solver: Solver,
    state: Tangent,
    interval: Interval,
) -> tuple[Tangent, Growth]:
    """As `Engine.advance`, with the whole graph kept, for any function that gives f and A."""
    size, k, c = state.coefficients.shape
    packing = Packing(task, state.x.shape[1], *state.frame.shape[1:])
    passage = Passage(Stepper(packing, problem, solver), state, *interval)
    total = state.x.new_zeros(size, 2 * k + c + task.sums(k))

    def derivative(origin: float, since: Tensor | int, y: Tensor) -> Tensor:
        return packing.derivative(partial(linearize, origin + since), y)

    while not passage.finished:
        if taken := passage.attempt(derivative, LONGEST_STRIDE, nullcontext()):
            total = total + taken[1]
    return passage.ending(total)


def _mode(lean: bool) -> AbstractContextManager[object]:
    return torch.inference_mode() if lean else nullcontext()
