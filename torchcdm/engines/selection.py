"""Choose an engine. The choice depends on the job alone, so the same call gives the same bits."""

import math

import torch
from torch import Tensor

from torchcdm.engines.eager import TorchdiffeqEngine
from torchcdm.engines.fused import FusedEngine, Unfusable
from torchcdm.engines.solver import Solver
from torchcdm.engines.tangent import Engine, Tangent, Task
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.probes import nearby, noise

# Rough costs in seconds, of one derivative on torchdiffeq and of the two kinds of build.
_PER_CALL, _PER_OPERATION, _PER_ELEMENT = 1.5e-4, 1e-5, 3e-9
_FUSED_BUILD, _TORCH_COMPILE = 0.6, 40.0
_LONG = 20.0
_COARSE = 1.5  # Step times rate. RK4 is 10% off in the exponent here, and unstable from 2.8.


def select_engine(
    system: System,
    task: Task,
    solver: Solver,
    state: Tangent,
    t: float,
    span: float,
    *,
    stops: int = 1,
    adjoint: bool = False,
) -> Engine:
    """An engine for states shaped like `state`, to go from t over `span` in `stops` calls."""
    if system.discrete:
        solver.require_no_stepping()
        system.require_inputs(t, t + span)
    graph = torch.is_grad_enabled() and (state.requires_grad or bool(system.leaves))
    if solver.engine == "fused" and graph:
        raise ValueError(
            "engine='fused' carries no gradient, but the field or the starts require one. Call "
            "it under torch.no_grad(), or use engine='torchdiffeq'."
        )
    cost = math.inf if solver.engine == "fused" else 0.0
    if solver.engine == "auto" and not graph:
        cost = _eager_seconds(system, solver, state, t, span, stops)
    if cost > _FUSED_BUILD:
        try:
            return FusedEngine(system, task, solver, state, t, span, budget=cost)
        except Unfusable as reason:
            if solver.engine == "fused":
                raise ValueError(
                    f"engine='fused' cannot run this job, because {reason}. Use engine='auto'."
                ) from reason
            if cost > _LONG or reason.fault:
                warn(f"this job runs on the slower torchdiffeq engine, because {reason}.")
    engine = TorchdiffeqEngine(system, task, solver, state, t, adjoint)
    if cost > 3 * _TORCH_COMPILE:
        engine.compile()
    return engine


def warn_of_coarse_steps(system: System, solver: Solver, t: float, x: Tensor, span: float) -> None:
    """A fixed step that does not resolve the fastest rate gives plausible, wrong exponents."""
    if not system.discrete and solver.fixed and x.isfinite().all(1).any():
        step, rate = abs(span) / (solver.steps(span, False) or 1), _fastest_rate(system, t, x)
        if step * rate > _COARSE:
            warn(
                f"dt={solver.dt:g} is too long for this field, whose fastest rate is about "
                f"{rate:.3g}, so results may be far off. Use dt={0.3 / rate:.1g} or less, or leave "
                "dt out for adaptive steps."
            )


def _fastest_rate(system: System, t: float, x: Tensor) -> float:
    """About the largest |eigenvalue| of A near some of the states, by power iteration."""
    system, x = nearby(system, x, 4)
    with torch.no_grad():
        stability, v, logs = system.stability(t, x), (x * noise(x, 0))[..., None], []
        for _ in range(12):
            v = stability.apply(v / v.abs().amax(1, keepdim=True))
            logs.append(v.abs().amax((1, 2)).log())
    return float(torch.stack(logs[4:]).mean(0).exp().nan_to_num(0, 0).max())


def _eager_seconds(
    system: System, solver: Solver, state: Tangent, t: float, span: float, stops: int
) -> float:
    steps: float | None = solver.steps(span, system.discrete)
    stages = 1 if system.discrete else 4
    if steps is None:
        rate = _fastest_rate(system, t, state.x)
        if not system.autonomous(t, state.x):  # The forcing's own time scale is unknown.
            rate = max(rate, 1.0)
        steps, stages = abs(span) * max(6 * rate, 1 / (solver.dt or math.inf)), 8
    probe, point = nearby(system, state.x, 1)
    results = probe.observe(probe.clock(t), point, point).results
    size, _, k = state.frame.shape
    elements = sum(result.numel() for result in results) / len(point) * size * (k + 1)
    operations = len(results) * (size if system.plan.style == "loop" else 1)
    each = _PER_CALL + _PER_OPERATION * operations + _PER_ELEMENT * elements
    return (max(steps, stops) * stages + 2 * stops) * each
