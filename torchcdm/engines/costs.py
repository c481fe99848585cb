"""Rough costs of a job on each engine, in seconds on one core. A factor of two does no harm."""

import math
from dataclasses import dataclass, replace

from torchcdm.engines.compiled import KernelSource
from torchcdm.engines.rates import fastest_rate
from torchcdm.engines.tangent import Tangent
from torchcdm.fields import System
from torchcdm.fields.facts import Operations
from torchcdm.fields.operations import is_rough, read_operations
from torchcdm.fields.probes import nearby
from torchcdm.methods import Radau, Solver

# One derivative on torchdiffeq: the call, each of the field's operations, and each number made.
_PER_CALL, _PER_OPERATION, _PER_ELEMENT = 1.5e-4, 1e-5, 3e-9
_PER_TRACED_OPERATION = 4e-6  # A trace also has the operations of AV.
# A gradient takes the steps, takes them again, and undoes them. Its build is as much longer.
_PASSES_WITH_GRADIENT = 5
_COPIES_WITH_GRADIENT = 3  # Of dense weights: themselves, their transposes and their gradients.
# A build: its fixed part, and each line of the field.
LEAST_BUILD, _PER_LINE = 0.6, 0.002
# A multiply-add on one whole vector, and a byte of weights that are too many for a core's cache.
_PER_VECTOR, _PER_STREAMED_BYTE = 2e-10, 4e-11
_CACHED_BYTES = 2**19
# By its clock rate, one warp of a GPU needs about as long for so many additions as torch needs to
# launch a derivative's operations, which then use the whole GPU.
_MOST_FOR_A_WARP = 1e6

# At the default tolerance, an adaptive method evaluates the field about so often in 1/rate of time.
_EVALUATIONS_PER_RADIAN = 120
# torchdiffeq chases each kink with many short steps, and a table may have any number of them.
_EVALUATIONS_PER_ROUGH_RADIAN = 2400
_EVALUATIONS_PER_ADAPTIVE_STEP = 12  # Its control of the error costs as much as its stages.
_EVALUATIONS_PER_STOP = 2
# With jumps torch calls the field untraced, and the guards too. No rate shows how many events
# there will be, so a few dozen are assumed.
_SLOWDOWN_WITH_JUMPS = 8
_EVALUATIONS_AT_EVENTS = 20_000
# An implicit method's steps follow the slow motion, whose rate is unknown. A run has about so many.
_IMPLICIT_STEPS = 500
# Beyond so many variables the factorisations are all that counts, and LAPACK's are faster.
_MOST_VARIABLES_TO_FACTOR = 200


@dataclass(frozen=True)
class Job:
    evaluations: float
    members: int
    columns: int
    operations: Operations
    gradient: bool
    calls_per_evaluation: int  # Of a field that takes one member at a time, there are many.

    @classmethod
    def of(
        cls, system: System, solver: Solver, state: Tangent, t: float, span: float, stops: int
    ) -> "Job":
        members, _, columns = state.frame.shape
        probe, point = nearby(system, state.x, 1)
        return cls(
            evaluations=_evaluations(system, solver, state, t, span, stops),
            members=members,
            columns=columns,
            operations=read_operations(probe, t, point),
            gradient=state.wants_gradient(system),
            calls_per_evaluation=members if system.plan.style == "loop" else 1,
        )

    def with_jumps(self) -> "Job":
        evaluations = _SLOWDOWN_WITH_JUMPS * self.evaluations + _EVALUATIONS_AT_EVENTS
        return replace(self, evaluations=evaluations)

    @property
    def eager_seconds(self) -> float:
        return self.evaluations * self._eager_evaluation * self._passes

    @property
    def least_build(self) -> float:
        return LEAST_BUILD * self._passes

    @property
    def _passes(self) -> int:
        return _PASSES_WITH_GRADIENT if self.gradient else 1

    def repays_build(self, source: KernelSource) -> bool:
        return len(source.field.lines) * _PER_LINE < self.eager_seconds

    def is_faster_on_torch(self, source: KernelSource) -> bool:
        return _torch_wins(source, self.members, self._eager_evaluation)

    @property
    def _eager_evaluation(self) -> float:
        """Apart from the arithmetic within large products."""
        operations = self.operations.count * self.calls_per_evaluation
        elements = self.operations.size * self.members * (self.columns + 1)
        return _PER_CALL + _PER_OPERATION * operations + _PER_ELEMENT * elements


def is_faster_on_torch(source: KernelSource, members: int) -> bool:
    """From the source alone, which spares each step of a training loop the probes of `Job`."""
    return _torch_wins(source, members, _PER_CALL + _PER_TRACED_OPERATION * source.operations)


def _torch_wins(source: KernelSource, members: int, overhead: float) -> bool:
    """The kernel reads all the weights for each member, and torch only once for the batch."""
    target = source.shape.target
    if source.shape.matrix_entries and source.shape.n > _MOST_VARIABLES_TO_FACTOR:
        return True
    if target.has_warps:
        return source.cost > _MOST_FOR_A_WARP
    weight_bytes = source.streamed_constants * target.dtype.itemsize
    if source.shape.gradient:
        weight_bytes *= _COPIES_WITH_GRADIENT
    reading = weight_bytes * _PER_STREAMED_BYTE if weight_bytes > _CACHED_BYTES else 0.0
    arithmetic = source.cost * _PER_VECTOR / target.width
    fused = members * max(arithmetic, reading)
    # torch reads them for the values, and again for the columns.
    return overhead + max(members * arithmetic, 2 * reading) < fused


def _evaluations(
    system: System, solver: Solver, state: Tangent, t: float, span: float, stops: int
) -> float:
    at_stops = _EVALUATIONS_PER_STOP * stops
    steps = system.problem.steps(solver, span)
    method = system.problem.method(solver)
    if isinstance(method, Radau):
        steps = max(_IMPLICIT_STEPS, math.ceil(abs(span) / (solver.dt or math.inf)))
    if steps is not None:
        return max(steps, stops) * method.evaluations + at_stops
    rate = fastest_rate(system, t, state.x)
    if not system.autonomous(t, state.x):  # The forcing's own time scale is unknown.
        rate = max(rate, 1.0)
    by_longest_step = _EVALUATIONS_PER_ADAPTIVE_STEP / (solver.dt or math.inf)
    probe, point = nearby(system, state.x, 1)
    rough = is_rough(probe, t, point)
    per_radian = _EVALUATIONS_PER_ROUGH_RADIAN if rough else _EVALUATIONS_PER_RADIAN
    per_time = max(per_radian * rate, by_longest_step)
    return abs(span) * per_time + _EVALUATIONS_PER_ADAPTIVE_STEP * stops + at_stops
