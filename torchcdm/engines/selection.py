"""Choose an engine. The choice depends on the job alone, so the same call gives the same bits."""

from dataclasses import replace
from functools import partial

import torch

from torchcdm.compiler import Unfusable
from torchcdm.engines import costs
from torchcdm.engines.compiled import FusedEngine, compile_field
from torchcdm.engines.compiled.kernel import Compilation
from torchcdm.engines.eager import TorchdiffeqEngine
from torchcdm.engines.fast_columns import with_needed_trace
from torchcdm.engines.grid import GRID_ENGINES
from torchcdm.engines.recompute import Recomputation
from torchcdm.engines.refusal import GradientUpToJumps
from torchcdm.engines.surfaces import find_jumps
from torchcdm.engines.tangent import Engine, Tangent, Task
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.checks.tables import require_tables_to_last
from torchcdm.methods import Radau, Solver

_LONG_JOB = 20.0  # Seconds. A shorter one that cannot be fused is not worth a warning.
# torch.compile takes about 40 seconds, and saves about half of a job's time.
_WORTH_TORCH_COMPILE = 120.0
_COST_OF_OWN_STEPS = 4  # On torch, beside steps that the batch shares.
# A module that has been called so often already is taken to be in a training loop.
_CALLS_OF_A_LOOP = 2


def select_engine(
    system: System,
    task: Task,
    solver: Solver,
    state: Tangent,
    t: float,
    span: float,
    *,
    stops: int = 1,
    transient: float = 0.0,
    recomputation: Recomputation | None = None,
    dense_output: bool = False,
) -> Engine:
    """An engine for states shaped like `state`, to go from t over `span` in `stops` calls.

    The span includes the `transient`, which an error about its length then mentions. An engine
    that is wanted for `sample` is built with `dense_output`.
    """
    method = system.problem.method(solver)  # It refuses options that the problem has no use for.
    task = with_needed_trace(method, task, state.frame)
    system.require_inputs(t, t + span)
    system.warn_if_inputs_fit_batch_first(t + span)
    require_tables_to_last(system, state.x, t, span, transient)

    if task.events is not None and state.wants_gradient(system):
        raise ValueError("a run with events carries no gradient. Make it under torch.no_grad().")
    if isinstance(method, Radau) and state.wants_gradient(system):
        raise ValueError(
            "method='stiff' carries no gradient. Make the call under torch.no_grad(), or use an "
            "explicit method such as 'dopri5'."
        )

    def for_map(as_map: System, options: Solver, steps: int) -> Engine:
        return select_engine(
            as_map, task, options, state, 0, steps, stops=stops, recomputation=recomputation
        )

    if system.problem.name in GRID_ENGINES:
        return GRID_ENGINES[system.problem.name](system, solver, t, span, for_map)

    choose = partial(_chosen, system, solver, t, span, stops, recomputation, dense_output)
    jumps = find_jumps(system, task, solver, state, t, span)
    if jumps is None:
        return choose(task, state)
    with torch.no_grad():
        locating = choose(replace(task, jumps=jumps), state.detach())
    if state.wants_gradient(system):
        return GradientUpToJumps(locating, partial(choose, task, state))
    return locating


def _chosen(
    system: System,
    solver: Solver,
    t: float,
    span: float,
    stops: int,
    recomputation: Recomputation | None,
    dense_output: bool,
    task: Task,
    state: Tangent,
) -> Engine:
    def compiled() -> Compilation:
        return compile_field(system, task, solver, state, t, dense_output)

    def eager_engine() -> TorchdiffeqEngine:
        return TorchdiffeqEngine(system, task, solver, state, t, span, recomputation)

    if solver.engine == "fused":
        try:
            return FusedEngine(system, task, solver, state, t, span, compiled())
        except Unfusable as reason:
            raise ValueError(
                f"engine='fused' cannot run this job, because {reason}. Use engine='auto'."
            ) from reason
    if solver.engine == "torchdiffeq":
        return eager_engine()
    if system.earlier_calls >= _CALLS_OF_A_LOOP:
        return _fused_for_a_loop(system, task, solver, state, t, span) or eager_engine()
    job = costs.Job.of(system, solver, state, t, span, stops)
    job = job if task.jumps is None else job.with_jumps()
    steps_apart = dense_output or task.events is not None
    if job.eager_seconds * (_COST_OF_OWN_STEPS if steps_apart else 1) <= job.least_build:
        return eager_engine()
    try:
        compilation = compiled()
        if not job.repays_build(compilation.source):
            raise Unfusable("the field has too many separate operations to be worth compiling")
        if job.is_faster_on_torch(compilation.source):
            return eager_engine()
        return FusedEngine(system, task, solver, state, t, span, compilation)
    except Unfusable as reason:
        warn_of_fallback(reason, job.eager_seconds)
    engine = eager_engine()
    # It generates no code for complex numbers, and warns of that.
    if job.eager_seconds > _WORTH_TORCH_COMPILE and not job.operations.is_complex:
        engine.compile()
    return engine


def warn_of_fallback(reason: Unfusable, seconds: float) -> None:
    """Say why a job is not fused, if it is long or something went wrong."""
    if seconds > _LONG_JOB or reason.fault:
        warn(f"this job runs on the slower torchdiffeq engine, because {reason}.")


def eager_seconds(
    system: System, solver: Solver, state: Tangent, t: float, span: float, stops: int
) -> float:
    """About how long the torchdiffeq engine would take."""
    return costs.Job.of(system, solver, state, t, span, stops).eager_seconds


def _fused_for_a_loop(
    system: System, task: Task, solver: Solver, state: Tangent, t: float, span: float
) -> Engine | None:
    """The calls that are yet to come repay any build."""
    try:
        compilation = compile_field(system, task, solver, state, t)
        if not costs.is_faster_on_torch(compilation.source, members=len(state.x)):
            return FusedEngine(system, task, solver, state, t, span, compilation)
    except Unfusable as reason:
        warn_of_fallback(reason, seconds=0)
    return None
