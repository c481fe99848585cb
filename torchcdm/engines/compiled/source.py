"""The whole text of a kernel: its sizes, the field, the method, and the time loop."""

import math
from dataclasses import dataclass, replace
from types import ModuleType

import numpy as np

from torchcdm.compiler import Program, Source, Unfusable, definitions_of, write_functions
from torchcdm.compiler.ops.elementary import LOG
from torchcdm.compiler.primitives import Ids
from torchcdm.compiler.targets import Target, header
from torchcdm.engines import events, factoring, fast_columns, jumps
from torchcdm.engines.compiled.adjoint import Adjoint
from torchcdm.engines.compiled.derivative import TracedDerivative, switches_of, with_branch
from torchcdm.engines.compiled.job import DECLARATIONS
from torchcdm.engines.compiled.jumps import JumpShape
from torchcdm.engines.compiled.sliding import new_entries, shift_of
from torchcdm.engines.compiled.stages import write_method, write_reverse
from torchcdm.engines.tangent import Task
from torchcdm.methods import Iteration, Method, Radau, Solver, control, radau
from torchcdm.recent import Recent
from torchcdm.status import Stall, Status

# Up to so many computed numbers, the field is inlined into every stage. More would slow the build.
_INLINED_FIELD = 250

# Threads share out one member's columns if an evaluation costs so many additions, which is about
# ten times what it costs them to meet, and if it then becomes faster by this factor.
_LEAST_SHARED_COST = 30_000
_LEAST_SPEED_UP = 1.25

_COPIES_BESIDE_SLOPES = (
    3  # Of the state in a step: its start, a stage's point, and the last factored.
)

_ARRAYS_OF_A_JUMP = 24

# A step holds about so many copies of each entry of its state, but only one of a matrix's.
_MATRIX_ENTRIES_LIKE_ONE_OF_STATE = 8

_KEPT_SOURCES = 16  # A repeated call finds its source here, and is spared the lowering.


def _headers(*names: str) -> str:
    return "\n".join(header(__package__, f"{name}.h") for name in names)


_BEFORE_METHOD = _headers("state", "modes", "derivative", "fast_columns")
_EVENTS = ("events", "saltation", "switches", "resets", "passing")
_FIXED_STEPS = _headers("samples", *_EVENTS, "fixed")
_ADAPTIVE_STEPS = _headers("samples", *_EVENTS, "control", "adaptive")
_SLIDING_STEPS = _headers("sliding")
_TIME_LOOP = _headers("frame", "loop")
_TAPE, _PULLBACK = _headers("tape"), _headers("pullback")
_REVERSE = _headers("frame_reverse", "reverse")


@dataclass(frozen=True)
class Shape:
    """What a kernel's text depends on, besides its field."""

    target: Target
    method: Method
    task: Task
    n: int
    length: int  # Of a column.
    columns: int
    coefficients: int
    params: int  # Of one member.
    inputs: int  # Of one member, in one step.
    input_type: str
    jumps: JumpShape
    threads: int = 1  # That one member could have to itself.
    marks_kinks: bool = False
    releases: bool = False  # Whether it lets go of columns that are too fast.
    takes_last_from_trace: bool = False
    dense_output: bool = False
    gradient: bool = False  # Whether it has a reverse pass.
    directions: tuple[int, ...] = ()  # Of its events.

    @property
    def packed_size(self) -> int:
        return self.n + self.columns * self.length + self.task.sums(self.columns)

    @property
    def matrix_entries(self) -> int:
        """Of the Jacobian and its complex factorisations, if the method has them."""
        if not isinstance(self.method, Radau):
            return 0
        return (1 + 2 * len(self.method.modes.shifts)) * self.n * (self.n + 1)


@dataclass(frozen=True, eq=False)
class KernelSource:
    """A member's arithmetic does not depend on the batch, or on how many threads share it."""

    shape: Shape
    field: Source
    small: bool
    inlined: bool  # Whether the field is, into every stage.
    shift: int  # As from `shift_of`, if the kernel makes use of it.
    team: int  # How many threads share one member's columns.
    cost: float  # Of one evaluation, in additions.
    streamed_constants: int  # How many it reads in one evaluation.
    eps: float  # The coarsest precision that the eager field uses.
    timed: bool  # Whether the field reads t.
    kinks: int  # How many it marks.
    operations: int  # Those of torch in one eager derivative.
    sum_sizes: dict[str, int]  # These two are as in `Adjoint`, or empty.
    sum_owners: Ids

    @property
    def lanes(self) -> int:
        return self.shape.target.lanes(self.small)

    @property
    def work_size(self) -> int:
        """A bound on the scalars that one thread cuts its arrays from."""
        shape = self.shape
        matrices = shape.columns * (shape.columns + shape.coefficients)
        largest = shape.packed_size + matrices + shape.params + shape.inputs
        arrays, padding = shape.method.evaluations + 16, 128
        if shape.gradient:  # It also holds each stage's point, and the cotangents of them all.
            arrays *= 3
        if shape.dense_output:  # It may also hold further slopes.
            arrays *= 2
        if shape.directions:  # It also holds a trial step, and the events at several points.
            arrays, largest = 2 * arrays, largest + len(shape.directions)
        if shape.jumps.guards:  # And its modes, and copies of the state at a jump.
            arrays += _ARRAYS_OF_A_JUMP
        beside_arrays = shape.matrix_entries + self.field.work + 4 * len(self.sum_owners)
        return arrays * (largest + padding) + beside_arrays

    def kink_slack(self, task: Task, solver: Solver) -> float:
        """How many times the tolerance a step across one of its kinks may have."""
        slack = task.kink_slack(solver, self.shape.target.dtype)
        if slack == 1 or not self.kinks:
            return 1.0
        return slack * min(max(self.kinks / control.FEW_KINKS, 1), control.MOST_KINK_FACTOR)

    def text(self, team_header: str, entry_header: str, **settings: int) -> str:
        """All these are the runner's: how its threads meet, how it is called, and its macros."""
        shape, target = self.shape, self.shape.target
        defines = self._defines() | settings
        return "\n".join(
            [
                *(f"#define {name} {value}" for name, value in defines.items()),
                target.prelude(self.small),
                DECLARATIONS,
                *dict.fromkeys([*self.field.definitions, *definitions_of([LOG], target)]),
                *self.field.lines,
                _BEFORE_METHOD,
                team_header,
                write_method(shape.method, shape.dense_output),
                _TAPE,
                _ADAPTIVE_STEPS if shape.method.adaptive else _FIXED_STEPS,
                *([_SLIDING_STEPS] if self.shift else []),
                _TIME_LOOP,
                *([_PULLBACK, write_reverse(shape.method), _REVERSE] if shape.gradient else []),
                entry_header,
            ]
        )

    def _defines(self) -> dict[str, object]:
        shape = self.shape
        distortion = factoring.allowed_distortion(shape.target.dtype, shape.method.adaptive)
        return {
            **_constants_of(control),
            **_constants_of(factoring),
            **_constants_of(events),
            **_constants_of(jumps),
            **_constants_of(radau),
            **_constants_of(fast_columns),
            **shape.jumps.defines,
            **self.sum_sizes,
            **({"LONGEST_PERIOD": factoring.LONGEST_TAPED_PERIOD} if shape.gradient else {}),
            **({"LONGEST_PERIOD": 1} if isinstance(shape.method, Radau) else {}),
            **{status.name: status.value for status in (*Status, *Stall)},
            "SAFETY": shape.method.safety,
            "AIMED_DISTORTION": distortion.aim,
            "MOST_DISTORTION": distortion.most,
            "NX": shape.n,
            "NV": shape.length,
            "NK": shape.columns,
            "AXES": max(shape.columns, 1),
            "NC": shape.coefficients,
            "NP": shape.params,
            "NU": shape.inputs,
            "NE": len(shape.directions),
            "DIRECTIONS": "{" + ", ".join(map(str, shape.directions)) + "}",
            "INPUT": shape.input_type,
            "SHIFT": self.shift,
            "TEAM": self.team,
            "TIMED": int(self.timed),
            "KINKS": int(self.kinks > 0),
            "TURNS": int(shape.task.turns),
            "TRACE": int(shape.task.trace),
            "RELEASES": int(shape.releases),
            "LAST_FROM_TRACE": int(shape.takes_last_from_trace),
            "DENSE_OUTPUT": int(shape.dense_output),
            "GRADIENT": int(shape.gradient),
            "FIELD_QUALIFIER": "INLINE" if self.inlined else "NEVER_INLINED",
        }


_sources: Recent[KernelSource | Unfusable] = Recent(_KEPT_SOURCES)


def write_kernel(derivative: TracedDerivative, shape: Shape) -> KernelSource:
    """A source is reused only for a trace with the same operations. Only weights may differ."""
    task = Task(trace=shape.task.trace)  # The rest of the task is in the trace.
    trace = derivative.function.digest, derivative.eps
    key = trace, replace(shape, task=task), shape.task.turns, shape.target.width
    try:
        source = _sources.get(key) or _sources.keep(key, _written(derivative, shape))
    except Unfusable as refusal:  # Each step of a training loop would meet it again.
        source = _sources.keep(key, Unfusable(str(refusal), refusal.fault))
    if isinstance(source, Unfusable):
        raise Unfusable(str(source), source.fault)
    return source


def _written(derivative: TracedDerivative, shape: Shape) -> KernelSource:
    whole = derivative.program(shape.target.width)
    program = with_branch(whole.only("f", "velocity", "observed"), shape.marks_kinks)
    functions = {"field": program, "apply_jacobian": whole.only("image")}
    adjoint = Adjoint.of(whole) if shape.gradient else Adjoint({}, {}, np.zeros(0, dtype=np.int64))
    functions |= adjoint.programs
    if shape.directions:
        functions["event_functions"] = whole.only("events")
    functions |= {name: whole.only(*parts) for name, parts in shape.jumps.functions.items()}
    scalars = program.scalars(shape.columns)
    runs_in_lanes = all(function.runs_in_lanes for function in functions.values())
    copies = shape.method.evaluations + _COPIES_BESIDE_SLOPES
    size = shape.packed_size + shape.matrix_entries // _MATRIX_ENTRIES_LIKE_ONE_OF_STATE
    small = runs_in_lanes and shape.target.is_small(size, copies, scalars)
    inlined = small and scalars <= _INLINED_FIELD and not shape.task.sums(shape.columns)
    shift = shift_of(program) if _may_slide(shape) and not small else 0
    if shift:
        program = functions["field"] = new_entries(program, shift)
        shape_of_step = replace(shape, n=shift, length=shift)
    else:
        shape_of_step = shape
    team = 1 if small or shape.gradient else _team_size(program, shape_of_step)
    columns = math.ceil(shape.columns / team)
    if isinstance(shape.method, Radau):  # It needs the Jacobian's columns, even with no frame.
        columns = max(columns, 1)
    return KernelSource(
        shape=shape,
        field=write_functions(functions, columns, shape.target, small, inlined),
        inlined=inlined,
        small=small,
        shift=shift,
        team=team,
        cost=_cost(program, shape_of_step, shape.columns),
        streamed_constants=sum(
            ids.size for n in program.nodes if not n.per_column for ids in n.primitive.constants
        ),
        eps=derivative.eps,
        timed=any(function.reads("t") for function in functions.values()),
        kinks=switches_of(program).size if shape.marks_kinks else 0,
        operations=len(derivative.function.calls),
        sum_sizes=adjoint.sizes,
        sum_owners=adjoint.owners,
    )


def _may_slide(shape: Shape) -> bool:
    """Whether it is a map's, and needs nothing of a step but its end."""
    needs_more = shape.gradient or shape.dense_output or shape.directions
    return isinstance(shape.method, Iteration) and not (
        needs_more or shape.task.sums(shape.columns)
    )


def _cost(program: Program, shape: Shape, columns: int) -> float:
    """Of one stage: the field, and about three multiply-adds for each number of the state."""
    return program.cost(columns) + 3 * (shape.n + columns * shape.length)


def _team_size(program: Program, shape: Shape) -> int:
    """Each thread of a team computes the state for itself, with some of the columns."""
    alone = _cost(program, shape, shape.columns)
    if shape.task.sums(shape.columns) or alone < _LEAST_SHARED_COST or not shape.columns:
        return 1
    columns = math.ceil(shape.columns / shape.threads)
    is_worthwhile = alone >= _LEAST_SPEED_UP * _cost(program, shape, columns)
    return math.ceil(shape.columns / columns) if is_worthwhile else 1


def _constants_of(module: ModuleType) -> dict[str, object]:
    return {name: value for name, value in vars(module).items() if name.isupper()}
