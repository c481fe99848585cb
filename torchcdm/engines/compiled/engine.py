"""Build the kernel for one job, prove it against the eager field, and feed it."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakSet

import torch
from torch import Tensor

from torchcdm.compiler import Unfusable
from torchcdm.engines.compiled.crossings import CrossingLog
from torchcdm.engines.compiled.gradients import advance_with_gradient
from torchcdm.engines.compiled.kernel import Compilation, Kernel, Samples, compile_field
from torchcdm.engines.compiled.members import Members
from torchcdm.engines.compiled.source import KernelSource
from torchcdm.engines.compiled.verification import rehearse, verify_derivatives
from torchcdm.engines.events import Crossings
from torchcdm.engines.tangent import Engine, Growth, Interval, Tangent, Task, Tick, without_broken
from torchcdm.fields import System
from torchcdm.methods import Solver

# How far through a run a field that reads the time is compared again. It is no round fraction.
_SECOND_CHECK = 0.618

_verified: WeakSet[KernelSource] = WeakSet()


class FusedEngine(Engine):
    name = "fused"

    def __init__(
        self,
        system: System,
        task: Task,
        solver: Solver,
        state: Tangent,
        t: float,
        span: float,
        compilation: Compilation | None = None,
    ) -> None:
        """Raises `Unfusable` if it cannot run the job."""
        self.system, self.task, self.solver = system, task, solver
        compilation = compilation or compile_field(system, task, solver, state, t)
        source = compilation.source
        counts_steps = source.timed and system.problem.clock_error(source.eps) == 0
        if counts_steps and t + span > 1 / torch.finfo(state.x.dtype).eps:
            raise Unfusable(f"{state.x.dtype} cannot count so many steps")
        self.kernel = Kernel(compilation, system.problem, task, state.x)
        self._sampler = self.kernel if source.shape.dense_output else None
        self._last_counts: Tensor | None = None  # Of each member's crossings.
        # In a loop only the weights change, so the checks thin out as the calls double.
        is_due = source not in _verified or system.earlier_calls.bit_count() <= 1
        if is_due and source not in system.facts.kernels:
            self._verify(state, t, span)
            _verified.add(source)
            system.facts.kernels.add(source)

    @torch.no_grad()
    def _verify(self, state: Tangent, t: float, span: float) -> None:
        system, solver = self.system, self.solver
        verify_derivatives(self.kernel, system, solver, state, t)
        if system.plan.clock not in (None, "input"):
            later = system.problem.time_within(t, span, _SECOND_CHECK)
            verify_derivatives(self.kernel, system, solver, state, later)
        if self.kernel.runner.needs_rehearsal:
            rehearse(self.kernel, system, solver, state, t, span)
            self.kernel.runner.passed_rehearsal()

    @property
    def loosest_solver(self) -> Solver:
        dtype = self.kernel.source.shape.target.dtype
        slack = self.kernel.source.kink_slack(self.task, self.solver)
        if slack == 1:
            return self.solver
        return replace(self.solver.pinned(), rtol=slack * self.solver.tolerance(dtype))

    @property
    def _carries_gradient(self) -> bool:
        return self.kernel.source.shape.gradient and torch.is_grad_enabled()

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        self.system.require_inputs(t, t + span)
        members = Members.of(self.system, state.x)
        if self._carries_gradient:
            return advance_with_gradient(self.kernel, members, self.solver, state, (t, span), tick)
        state, growth = self.kernel(members, self.solver, state, [(t, span)], tick=tick)
        return state, replace(growth, packed=growth.packed[0])

    def follow(
        self,
        state: Tangent,
        intervals: Sequence[Interval],
        tick: Tick | None = None,
        keep: bool = False,
    ) -> tuple[Tangent, Growth]:
        if self._carries_gradient:
            return super().follow(state, intervals, tick, keep)
        self.system.require_inputs(intervals[0][0], sum(intervals[-1]))
        members = Members.of(self.system, state.x)
        return self.kernel(members, self.solver, state, intervals, tick=tick, keep=keep)

    def cross(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Crossings]:
        """A run that finds more crossings than it has room for is made again, with enough."""
        self.system.require_inputs(t, t + span)
        members = Members.of(self.system, state.x)
        log = CrossingLog.expecting(self._last_counts, state)
        while True:
            end, _ = self.kernel(members, self.solver, state, [(t, span)], tick=tick, crossings=log)
            if log.is_complete:
                self._last_counts = log.counts
                return end, log.crossings()
            log = CrossingLog(log.counts, state)

    def sample(
        self, state: Tangent, t: float, times: Tensor, tick: Tick | None = None
    ) -> tuple[Tangent, Tensor]:
        """By the method's dense output, so that close times cost no more steps."""
        if self._carries_gradient:
            return super().sample(state, t, times, tick)
        end = float(times[-1])
        self.system.require_inputs(t, end)
        if self._sampler is None:
            dense = compile_field(self.system, self.task, self.solver, state, t, dense_output=True)
            self._sampler = Kernel(dense, self.system.problem, self.task, state.x)
        elapsed = (times.to(state.control) - t).abs()
        samples = Samples(elapsed, state.x.new_full((len(times), *state.x.shape), torch.nan))
        members = Members.of(self.system, state.x)
        end_state, _ = self._sampler(
            members, self.solver, state, [(t, end - t)], tick=tick, samples=samples
        )
        return end_state, without_broken(samples.x, end_state)
