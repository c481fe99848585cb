"""Compare a kernel with the field itself before it is trusted. A difference is `Unfusable`."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.compiler import Unfusable
from torchcdm.engines.compiled.kernel import Kernel
from torchcdm.engines.compiled.members import Members
from torchcdm.engines.eager import TorchdiffeqEngine
from torchcdm.engines.rates import fastest_rate
from torchcdm.engines.tangent import Tangent
from torchcdm.fields import System
from torchcdm.fields.jumps import Places
from torchcdm.fields.probes import nearby, noise
from torchcdm.methods import Solver

# The two must share this fraction of their digits. Sums in another order can cost the rest.
_DIGITS_OF_DERIVATIVES = 0.45
_DIGITS_OF_STEPS = 0.4
_SHIFT_FROM_TRACED_POINT = 1 / 32
# The kernel and torch round an angle differently. Moving the state and the time by these multiples
# of the precision shows how far that alone can move the result.
_ROUND_OFFS = (-4, -2, -1, 1, 2, 4)

_REHEARSED_MEMBERS = 70  # More than one block of a device's threads holds.
_REHEARSED_STEPS = 4
_STEP_TIMES_RATE = 0.1  # For a rehearsal of adaptive steps.
_TOLERANCES_APART = 100  # The engines choose different adaptive steps.


def verify_derivatives(
    kernel: Kernel, system: System, solver: Solver, state: Tangent, t: float
) -> None:
    """At time t, away from the traced point."""
    system, x = nearby(system, state.x, 2)
    x = x * (1 + _SHIFT_FROM_TRACED_POINT * noise(x, 5))
    _, length, k = state.frame.shape
    frame = noise(x.new_empty(len(x), length), 6, k)
    if system.inputs is not None:  # Only the present row is needed.
        system, t = replace(system, inputs=system.inputs[int(t) : int(t) + 1]), 0
    start = Tangent.start(x, frame, state.coefficients[0])
    events, jumps = kernel.task.events, kernel.task.jumps
    g = x.new_empty(len(x), len(kernel.source.shape.directions))
    found, _ = kernel(Members.of(system, x), solver, start, [(t, 0.0)], event_values=g)
    parts = [found.x, *([found.frame[..., -1:]] if k else []), *_watched(kernel, g)]

    def eager(error: float = 0.0) -> list[Tensor]:
        time = t * (1 + system.problem.clock_error(error))
        stability = system.stability(time, x * (1 + error))
        last_column = kernel.task.velocities(stability, frame[..., -1:])[:1] if k else []
        times = x.new_full((len(x),), time)
        values = [events.function(times, x * (1 + error), system.params)] if events else []
        if jumps is not None and jumps.resets is not None:
            values.append(jumps.resets.events(Places(times, x * (1 + error), system.params)))
        return [stability.value, *last_column, *values]

    eps = kernel.source.eps
    tolerance = eps**_DIGITS_OF_DERIVATIVES
    for part, (fused, exact) in enumerate(zip(parts, eager(), strict=True)):
        if not _is_close(fused, exact, tolerance):
            spread = max(_size(eager(count * eps)[part] - exact) for count in _ROUND_OFFS)
            _require_close(fused, exact, tolerance, slack=2 * spread)


def _watched(kernel: Kernel, g: Tensor) -> list[Tensor]:
    """Of a kernel's event values, those of the task and those of the resets, if there are any."""
    events, resets = kernel.task.events, kernel.source.shape.jumps.resets
    own = 0 if events is None else len(events.directions)
    return [part for part in (g[:, :own], g[:, own : own + resets]) if part.numel()]


def rehearse(
    kernel: Kernel,
    system: System,
    solver: Solver,
    state: Tangent,
    t: float,
    span: float,
) -> None:
    """Take a few steps on both engines."""
    system, x = nearby(system, state.x, _REHEARSED_MEMBERS)
    start = Tangent.start(x, state.frame[0], state.coefficients[0])
    tolerance, step = kernel.source.eps**_DIGITS_OF_STEPS, system.problem.fixed_step(solver)
    if step is None:
        step = solver.dt or _STEP_TIMES_RATE / max(fastest_rate(system, t, x), 1 / abs(span))
        slack = kernel.source.kink_slack(kernel.task, solver)
        tolerance += _TOLERANCES_APART * slack * solver.tolerance(x.dtype)
    span = math.copysign(min(abs(span), _REHEARSED_STEPS * step), span)
    found, growth = kernel(Members.of(system, x), solver, start, [(t, span)])
    reference = TorchdiffeqEngine(system, kernel.task, solver, start, t, span)
    expected, expected_growth = reference.advance(start, t, span)
    _require_close(found.x, expected.x, tolerance)
    if not start.frame.shape[2]:
        return
    _require_close(found.frame[..., 0], expected.frame[..., 0], tolerance)
    _require_close(growth.logs[0, :, 0].exp(), expected_growth.logs[:, 0].exp(), tolerance)


def _size(values: Tensor) -> float:
    return float(values.nan_to_num(0, 0, 0).abs().max())


def _is_close(fused: Tensor, eager: Tensor, tolerance: float, slack: float = 0.0) -> bool:
    return torch.allclose(fused, eager, 0, tolerance * _size(eager) + slack, equal_nan=True)


def _require_close(fused: Tensor, eager: Tensor, tolerance: float, slack: float = 0.0) -> None:
    if not _is_close(fused, eager, tolerance, slack):
        raise Unfusable("its kernel does not match the field itself", fault=True)
