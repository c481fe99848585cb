"""Choose an engine. The choice depends on the job alone, so the same call gives the same bits."""

import math

import torch

from torchcdm.engines.eager import TorchdiffeqEngine
from torchcdm.engines.fused import FusedEngine, Unfusable
from torchcdm.engines.rates import fastest_rate
from torchcdm.engines.recompute import Recomputation
from torchcdm.engines.tangent import Engine, Tangent, Task
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.probes import nearby
from torchcdm.methods import Solver

# Rough costs in seconds, of one derivative on torchdiffeq and of the two kinds of build.
_PER_CALL, _PER_OPERATION, _PER_ELEMENT = 1.5e-4, 1e-5, 3e-9
_FUSED_BUILD, _TORCH_COMPILE = 0.6, 40.0
_LONG = 20.0


def select_engine(
    system: System,
    task: Task,
    solver: Solver,
    state: Tangent,
    t: float,
    span: float,
    *,
    stops: int = 1,
    recomputation: Recomputation | None = None,
) -> Engine:
    """An engine for states shaped like `state`, to go from t over `span` in `stops` calls."""
    if system.discrete:
        system.problem.method(solver)
        system.require_inputs(t, t + span)
        system.warn_if_inputs_fit_batch_first(t + span)
    graph = torch.is_grad_enabled() and (state.requires_grad or bool(system.leaves))
    if solver.engine == "fused" and graph:
        raise ValueError(
            "engine='fused' carries no gradient, but the field or the starts require one. Call "
            "it under torch.no_grad(), or use engine='torchdiffeq'."
        )
    cost = math.inf if solver.engine == "fused" else 0.0
    if solver.engine == "auto" and not graph:
        cost = eager_seconds(system, solver, state, t, span, stops)
    if cost > _FUSED_BUILD:
        try:
            return FusedEngine(system, task, solver, state, t, span, budget=cost)
        except Unfusable as reason:
            if solver.engine == "fused":
                raise ValueError(
                    f"engine='fused' cannot run this job, because {reason}. Use engine='auto'."
                ) from reason
            warn_of_fallback(reason, cost)
    engine = TorchdiffeqEngine(system, task, solver, state, t, span, recomputation)
    if cost > 3 * _TORCH_COMPILE and not _uses_complex_numbers(system, t, state):
        engine.compile()
    return engine


def _uses_complex_numbers(system: System, t: float, state: Tangent) -> bool:
    """torch.compile generates no code for them, and warns of that."""
    probe, point = nearby(system, state.x, 1)
    results = probe.observe(probe.clock(t), point, point).results
    return any(result.is_complex() for result in results)


def warn_of_fallback(reason: Unfusable, seconds: float) -> None:
    """Say why a job is not fused, if it is long or something went wrong."""
    if seconds > _LONG or reason.fault:
        warn(f"this job runs on the slower torchdiffeq engine, because {reason}.")


def eager_seconds(
    system: System, solver: Solver, state: Tangent, t: float, span: float, stops: int
) -> float:
    steps: float | None = system.problem.steps(solver, span)
    stages = 1 if system.discrete else 4
    if steps is None:
        rate = fastest_rate(system, t, state.x)
        if not system.autonomous(t, state.x):  # The forcing's own time scale is unknown.
            rate = max(rate, 1.0)
        steps, stages = stops + abs(span) * max(10 * rate, 1 / (solver.dt or math.inf)), 12
    probe, point = nearby(system, state.x, 1)
    results = probe.observe(probe.clock(t), point, point).results
    size, _, k = state.frame.shape
    elements = sum(result.numel() for result in results) / len(point) * size * (k + 1)
    operations = len(results) * (size if system.plan.style == "loop" else 1)
    each = _PER_CALL + _PER_OPERATION * operations + _PER_ELEMENT * elements
    return (max(steps, stops) * stages + 2 * stops) * each
