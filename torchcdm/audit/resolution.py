"""Steps, times and angles that are too fine for the dtype to resolve."""

import math

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt, or_float64
from torchcdm.audit.record import RecordedRun
from torchcdm.engines.rates import fastest_rate
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.operations import read_phases
from torchcdm.methods import Solver

# A step that changes a number by fewer than so many units in its last place is lost, or blurred.
_LOST_STEP = 4
_BLURRED_STEP = 32
# That is the step's fault only if the whole run would change the number by so many times more.
_RUN_OVER_LOST_STEP = 8
_RUN_OVER_BLURRED_STEP = 64
# A message suggests this step, in units of the field's fastest time. Any method resolves it.
_SUGGESTED_STEP = 0.01

# The spacing of the times that the dtype holds, times the field's rate, at which a drive is noisy.
_BLURRED_TIME = 0.02

# Radians between two floats, at which rounding changes an angle's speed.
_COARSE_ANGLE = 2e-3
# An angle that has grown by less than this factor was about as coarse when the user gave it.
_ANGLE_GROWTH = 8


def refuse_lost_step(system: System, solver: Solver, t: float, x: Tensor, span: float) -> None:
    """Refuse a step that changes neither the state nor its tangent vectors, if a longer would."""
    if solver.dt is None:
        return
    resolution = _LOST_STEP * torch.finfo(x.dtype).eps
    if solver.dt > math.sqrt(resolution) * abs(span):
        return  # So few steps cannot add up to more than round-off.
    x = x.detach().nan_to_num(0)
    speed = system.value(t, x).abs()
    if (solver.dt * speed > resolution * x.abs()).any():
        return
    rate = fastest_rate(system, t, x)
    step_is_lost = solver.dt * rate < resolution
    run_is_not = abs(span) * rate > _RUN_OVER_LOST_STEP * resolution
    if step_is_lost and run_is_not and system.autonomous(t, x):
        raise ValueError(_too_short(solver.dt, rate, x.dtype))


def warn_of_blurred_step(record: RecordedRun, rate: float) -> None:
    """Warn of fixed steps that are mostly round-off, at this fastest rate of the field."""
    resolution = _BLURRED_STEP * torch.finfo(record.dtype).eps
    step_is_blurred = record.step * rate < resolution
    run_is_not = abs(record.duration) * rate > _RUN_OVER_BLURRED_STEP * resolution
    if step_is_blurred and run_is_not:
        warn(_too_short(record.step, rate, record.dtype))


def _too_short(step: float, rate: float, dtype: torch.dtype) -> str:
    return (
        f"dt={step:g} is too small to count: the field's fastest rate is about {rate:.3g}, so what "
        f"one step changes is lost to round-off in {dtype}. Use a longer step, such as "
        f"dt={_SUGGESTED_STEP / rate:.1g}{or_float64(dtype)}."
    )


def warn_of_blurred_time(record: RecordedRun) -> None:
    """Warn of a driven run that goes on to times which its dtype holds too coarsely."""
    if record.dtype == torch.float64 or record.system.plan.clock is None:
        return
    t = max(record.times[0], record.times[-1], key=abs)
    spacing = torch.finfo(record.dtype).eps * abs(t)
    if spacing * record.median_rate > _BLURRED_TIME and not record.field.autonomous:
        warn(f"{record.dtype} cannot resolve the field's time at t={t:g}. Use a float64 state.")


def find_coarse_angles(record: RecordedRun) -> list[Doubt]:
    """Members in which an angle has grown so large that the dtype no longer resolves it."""
    spacing = record.phases.coarsest
    if spacing < _COARSE_ANGLE:
        return []
    first = record.states[0].x.nan_to_num(0)
    last = record.states[-1].x.nan_to_num(0)
    sizes = last.abs().amax(1).cpu().double()
    at_start = read_phases(record.system, record.times[0], first, int(sizes.argmax()))
    if spacing < _ANGLE_GROWTH * at_start.coarsest:
        return []
    grown = sizes > _ANGLE_GROWTH * first.abs().amax(1).cpu()
    coarse = spacing * sizes / sizes.max() >= _COARSE_ANGLE
    remedy = "its cosine and sine as variables"
    if record.dtype != torch.float64:
        remedy = f"float64, or {remedy}"
    reason = (
        f"An angle has grown so large that {record.dtype} holds it only to {spacing:.1g} radians, "
        f"which changes its speed and adds noise. Use {remedy}."
    )
    return Doubt.about((grown & coarse).nonzero()[:, 0], record.size, reason)
