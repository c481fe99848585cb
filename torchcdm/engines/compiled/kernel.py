"""A built kernel, as a function from one `Tangent` to the next."""

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.compiler import Function, Unfusable
from torchcdm.engines import fast_columns
from torchcdm.engines.compiled import job as c
from torchcdm.engines.compiled.crossings import CrossingLog
from torchcdm.engines.compiled.cuda import CudaRunner
from torchcdm.engines.compiled.derivative import trace_derivative
from torchcdm.engines.compiled.host import HostRunner
from torchcdm.engines.compiled.jumps import JumpShape
from torchcdm.engines.compiled.members import Members, input_type
from torchcdm.engines.compiled.runner import Runner
from torchcdm.engines.compiled.source import KernelSource, Shape, write_kernel
from torchcdm.engines.compiled.stages import require_writable
from torchcdm.engines.jumps import require_valid_resets
from torchcdm.engines.tangent import Growth, Interval, Tangent, Task, Tick
from torchcdm.fields import System
from torchcdm.methods import Radau, Solver
from torchcdm.problems import Problem

RUNNERS: dict[str, type[Runner]] = {"cpu": HostRunner, "cuda": CudaRunner}


@dataclass(frozen=True)
class Samples:
    """Room for the states (T, B, n) at rising times (T,) since the start of an interval."""

    times: Tensor
    x: Tensor


class Compilation(NamedTuple):
    """A source, which many calls may share, its trace, and the weights of one call."""

    source: KernelSource
    function: Function
    weights: Tensor


def compile_field(
    system: System, task: Task, solver: Solver, state: Tangent, t: float, dense_output: bool = False
) -> Compilation:
    """For states like this one. It has a reverse pass if anything could want their gradient."""
    x, (size, length, k) = state.x, state.frame.shape
    method = system.problem.method(solver)
    require_writable(method)  # A refusal comes before the work of tracing.
    if x.device.type not in RUNNERS:
        raise Unfusable(f"it does not run on {x.device.type}")
    runner = RUNNERS[x.device.type]
    gradient = state.wants_gradient(system)
    if gradient and not runner.reverses:
        raise Unfusable("it carries gradients only on the CPU")
    with torch.set_grad_enabled(gradient):
        derivative = trace_derivative(
            system, task, t, x, length if k else None, isinstance(method, Radau)
        )
    shape = Shape(
        target=runner.target(x.dtype),
        method=method,
        task=replace(task, events=None, jumps=None),  # A kept source must not hold users' code.
        n=system.n,
        length=length,
        columns=k,
        coefficients=state.coefficients.shape[2],
        params=sum(values[0].numel() for values in system.params.values()),
        inputs=0 if system.inputs is None else system.inputs[0, 0].numel(),
        input_type=input_type(system),
        threads=1 if gradient or isinstance(method, Radau) else runner.threads_for_each(size),
        marks_kinks=method.adaptive and task.kink_slack(solver, x.dtype) > 1,
        releases=fast_columns.releases_columns(method, task),
        takes_last_from_trace=fast_columns.takes_last_from_trace(method, task, system.n, k),
        dense_output=dense_output,
        gradient=gradient,
        directions=task.directions,
        jumps=JumpShape.of(task.jumps),
    )
    return Compilation(write_kernel(derivative, shape), derivative.function, derivative.weights)


class Kernel:
    def __init__(self, compilation: Compilation, problem: Problem, task: Task, x: Tensor) -> None:
        self.source, self.function, self.weights = compilation
        self.problem, self.task = problem, task
        self.runner = RUNNERS[x.device.type](self.source, x.device)
        field, x = self.source.field, x.detach()
        self._pool = x.new_tensor(field.pool)
        self._pool[field.weight_places] = self.weights.detach()[field.weight_indices]
        self._tables = x.new_tensor(field.tables, dtype=torch.int32)

    def __call__(
        self,
        members: Members,
        solver: Solver,
        state: Tangent,
        intervals: Sequence[Interval],
        *,
        tick: Tick | None = None,
        keep: bool = False,
        samples: Samples | None = None,
        crossings: CrossingLog | None = None,
        event_values: Tensor | None = None,
    ) -> tuple[Tangent, Growth]:
        """As `Engine.follow`. An interval with no span gives the derivatives of the state.

        It also fills `event_values` then.
        """
        start, offsets = _arrays(state), members.input_offsets
        leading = (len(intervals),) if keep else ()
        end = [part.new_empty((*leading, *part.shape)) for part in start]
        growth = self._room_for_growth(state, len(intervals))
        job = self._job(members, offsets, solver, start, growth)
        job.end, job.keep = _addresses(end), keep
        if samples is not None:
            job.samples, job.sample_times = samples.x.data_ptr(), samples.times.data_ptr()
            job.sample_count = len(samples.times)
        if crossings is not None:
            job.crossings = crossings.addresses()
        if event_values is not None:
            job.event_values = event_values.data_ptr()
        self.runner.run(job, [self._interval(solver, *each) for each in intervals], tick)

        x, frame, coefficients, status, control = end
        ended = Tangent(x, frame.mT, coefficients.mT, status, control)
        if self.source.shape.jumps.resets:
            require_valid_resets(ended.stalls)
        _, k, columns = state.coefficients.shape
        if self.source.shape.takes_last_from_trace:
            fast_columns.complete_from_trace(Growth(growth, k, columns))
        return ended, Growth(growth.to(x.dtype), k, columns)

    def reverse(
        self,
        members: Members,
        solver: Solver,
        state: Tangent,
        interval: Interval,
        end_bar: Tangent,
        growth_bar: Tensor,
    ) -> tuple[Tensor | None, ...]:
        """The gradients of x, the frame, the coefficients, the weights, the parameters and inputs.

        `end_bar` holds the cotangents of the end, with the end's own status.
        """
        start, offsets, ends = _arrays(state), members.input_offsets, _arrays(end_bar)
        growth, growth_bar = self._room_for_growth(state, 1), growth_bar.contiguous()
        x_bar, frame_bar, coefficients_bar = starts = [torch.zeros_like(v) for v in start[:3]]
        params_bar = x_bar.new_zeros(members.params.shape)
        inputs_bar = x_bar.new_zeros(members.inputs.shape) if members.inputs.requires_grad else None

        job = self._job(members, offsets, solver, start, growth)
        job.end = job.end_bar = _addresses(ends)
        job.growth_bar, job.start_bar = growth_bar.data_ptr(), _addresses(starts)
        job.params_bar = params_bar.data_ptr()
        job.inputs_bar = None if inputs_bar is None else inputs_bar.data_ptr()
        sums = self.runner.reverse(job, self._interval(solver, *interval))

        owners = torch.from_numpy(self.source.sum_owners)
        weights_bar = sums.new_zeros(len(self.weights) + 1).index_add_(0, owners, sums)[:-1]
        return x_bar, frame_bar.mT, coefficients_bar.mT, weights_bar, params_bar, inputs_bar

    def _job(
        self, members: Members, offsets: Tensor, solver: Solver, start: list[Tensor], growth: Tensor
    ) -> ctypes.Structure:
        """It holds only addresses, so the caller must keep the tensors."""
        shape = self.source.shape
        job = c.Job(
            members=len(members.params),
            start=_addresses(start),
            growth=growth.data_ptr(),
            pool=self._pool.data_ptr(),
            tables=self._tables.data_ptr(),
            params=members.params.data_ptr(),
            inputs=members.inputs.data_ptr(),
            input_offsets=offsets.data_ptr(),
            input_step=members.inputs.stride(0),
            input_stride=members.inputs.stride(2),
            rtol=shape.method.tolerance_of_estimate(solver.tolerance(shape.target.dtype)),
            atol=solver.atol or 0,
            max_step=solver.dt or math.inf,
            kink_slack=self.source.kink_slack(self.task, solver),
        )
        if isinstance(shape.method, Radau):
            job.curve_error_share = shape.method.curve_error_share(job.rtol)
            job.averaging_slack = shape.method.averaging_slack(job.rtol) if shape.releases else 1
        return job

    def _interval(self, solver: Solver, t: float, span: float) -> ctypes.Structure:
        return c.Interval(t, span, self.problem.steps(solver, span) or 0)

    def _room_for_growth(self, state: Tangent, intervals: int) -> Tensor:
        size, k, coefficient_columns = state.coefficients.shape
        sums = 2 * k + coefficient_columns + self.task.sums(k)
        return state.control.new_zeros(intervals, size, sums)


def _arrays(state: Tangent) -> list[Tensor]:
    parts = (state.x, state.frame.mT, state.coefficients.mT, state.status, state.control)
    return [part.contiguous() for part in parts]


def _addresses(arrays: Sequence[Tensor]) -> ctypes.Structure:
    return c.State(*(array.data_ptr() for array in arrays))
