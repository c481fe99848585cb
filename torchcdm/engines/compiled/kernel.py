"""A built kernel, as a function from one `Tangent` to the next."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.compiler import Unfusable
from torchcdm.engines.compiled import job as c
from torchcdm.engines.compiled.cuda import CudaRunner
from torchcdm.engines.compiled.derivative import trace_derivative
from torchcdm.engines.compiled.host import HostRunner
from torchcdm.engines.compiled.members import Members, input_type
from torchcdm.engines.compiled.runner import Runner
from torchcdm.engines.compiled.source import KernelSource, Shape, write_kernel
from torchcdm.engines.compiled.stages import write_method
from torchcdm.engines.tangent import Growth, Interval, Tangent, Task, Tick
from torchcdm.fields import System
from torchcdm.methods import Solver

RUNNERS: dict[str, type[Runner]] = {"cpu": HostRunner, "cuda": CudaRunner}


@dataclass(frozen=True)
class Samples:
    """Room for the states (T, B, n) at rising times (T,) since the start of an interval."""

    times: Tensor
    x: Tensor


def write_source(
    system: System, task: Task, solver: Solver, state: Tangent, t: float, dense_output: bool = False
) -> KernelSource:
    """The source for states like this one."""
    x, (size, length, k) = state.x, state.frame.shape
    method = system.problem.method(solver)
    write_method(method, dense_output=False)  # A refusal comes before the work of tracing.
    if x.device.type not in RUNNERS:
        raise Unfusable(f"it does not run on {x.device.type}")
    runner = RUNNERS[x.device.type]
    derivative = trace_derivative(system, task, t, x, length if k else None)
    shape = Shape(
        target=runner.target(x.dtype),
        method=method,
        task=task,
        n=system.n,
        length=length,
        columns=k,
        coefficients=state.coefficients.shape[2],
        params=sum(values[0].numel() for values in system.params.values()),
        inputs=0 if system.inputs is None else system.inputs[0, 0].numel(),
        input_type=input_type(system),
        threads=runner.threads_for_each(size),
        marks_kinks=method.adaptive and task.kink_slack(solver, x.dtype) > 1,
        dense_output=dense_output,
    )
    return write_kernel(derivative, shape)


class Kernel:
    def __init__(self, source: KernelSource, task: Task, x: Tensor) -> None:
        self.source, self.task = source, task
        self.runner = RUNNERS[x.device.type](source, x.device)
        self._pool = x.new_tensor(source.field.pool)
        self._tables = x.new_tensor(source.field.tables, dtype=torch.int32)

    def __call__(
        self,
        system: System,
        solver: Solver,
        state: Tangent,
        intervals: Sequence[Interval],
        *,
        tick: Tick | None = None,
        keep: bool = False,
        samples: Samples | None = None,
    ) -> tuple[Tangent, Growth]:
        """As `Engine.follow`. An interval with no span gives the derivatives of the state."""
        size, k, coefficient_columns = state.coefficients.shape
        parts = (state.x, state.frame.mT, state.coefficients.mT, state.status, state.control)
        start = [part.contiguous() for part in parts]
        leading = (len(intervals),) if keep else ()
        end = [part.new_empty((*leading, *part.shape)) for part in start]
        sums = 2 * k + coefficient_columns + self.task.sums(k)
        growth = state.control.new_empty(len(intervals), size, sums)
        members = Members.of(system, state.x)
        job = c.Job(
            members=size,
            start=c.State(*(part.data_ptr() for part in start)),
            end=c.State(*(part.data_ptr() for part in end)),
            growth=growth.data_ptr(),
            pool=self._pool.data_ptr(),
            tables=self._tables.data_ptr(),
            params=members.params.data_ptr(),
            inputs=members.inputs.data_ptr(),
            input_offsets=members.input_offsets.data_ptr(),
            input_step=members.inputs.stride(0),
            input_stride=members.inputs.stride(2),
            rtol=self.source.shape.method.tolerance_of_estimate(solver.tolerance(state.x.dtype)),
            atol=solver.atol or 0,
            max_step=solver.dt or math.inf,
            kink_slack=self.task.kink_slack(solver, state.x.dtype),
            keep=keep,
        )
        if samples is not None:
            job.samples, job.sample_times = samples.x.data_ptr(), samples.times.data_ptr()
            job.sample_count = len(samples.times)
        plan = [
            c.Interval(t, span, system.problem.steps(solver, span) or 0) for t, span in intervals
        ]
        self.runner.run(job, plan, tick)

        x, frame, coefficients, status, control = end
        ended = Tangent(x, frame.mT, coefficients.mT, status, control)
        return ended, Growth(growth.to(x.dtype), k, coefficient_columns)
