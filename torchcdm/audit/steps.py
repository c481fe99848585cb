"""Fixed steps that are too long for the field, and steps or times too fine for the dtype."""

import functools
import math

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchcdm.audit.record import RecordedRun
from torchcdm.engines.rates import fastest_rate
from torchcdm.engines.stepping import ADAMS_OPTIONS
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.scattered import Points
from torchcdm.methods import Solver

# The error that a step may make in the field's fastest rate, as a fraction of that rate: anywhere
# in the run, and on average. RK4 reaches these where the step times the rate is 1.4 and 1.2.
_WORST_ERROR, _MEAN_ERROR = 0.1, 0.04
_SAFE_ERROR = 1e-3  # The step that a warning suggests stays below this.
_SUSPECT = 3  # If a rate this many times as fast were too fast, look between the recorded states.
_PRECISE_ITERATIONS = 64
_MOST_SAMPLES, _SAMPLED_ENTRIES = 512, 2**17
_FREE_SHARE = 1 / 32  # The compiled engine replays this much of any run, suspect or not.
_SUSPECT_TIMES = 4
_GOLDEN = (math.sqrt(5) - 1) / 2

# A step that changes a number by fewer than so many units in its last place is mostly round-off.
_LOST_STEP, _BLURRED_STEP = 4, 32
_BLURRED_TIME = 0.02  # The spacing of the times that the dtype holds, times the field's rate.


def require_countable_step(
    system: System, solver: Solver, t: float, x: Tensor, span: float
) -> None:
    """Refuse a step that changes neither the state nor its tangent vectors, if a longer would."""
    if system.discrete or solver.dt is None:
        return
    resolution = _LOST_STEP * torch.finfo(x.dtype).eps
    if solver.dt > math.sqrt(resolution) * abs(span):
        return  # So few steps cannot add up to more than round-off.
    x = x.detach().nan_to_num(0)
    speed = system.value(t, x).abs()
    if (solver.dt * speed > resolution * x.abs()).any():
        return
    rate = fastest_rate(system, t, x)
    if solver.dt * rate < resolution < abs(span) * rate / 8 and system.autonomous(t, x):
        raise ValueError(_too_short(solver.dt, rate, x.dtype))


def warn_of_coarse_steps(record: RecordedRun) -> None:
    """Steps or times that do not resolve the field's rates give plausible, wrong results."""
    if record.system.discrete:
        return
    if record.solver.fixed:
        _check_step(record)
    if record.dtype != torch.float64 and record.system.plan.clock is not None:
        _check_clock(record)


def _check_step(record: RecordedRun) -> None:
    method, step = record.solver.name, record.step
    points, rates = record.local_rates
    if not _is_too_long(method, step * rates):
        points, rates = _with_closer_look(record, points, rates)
    if _is_too_long(method, step * rates):
        rates = record.rates_at(points, _PRECISE_ITERATIONS)
    rate, t = float(rates.max()), float(points.t[rates.argmax()])
    resolution = torch.finfo(record.dtype).eps
    if _is_too_long(method, step * rates):
        warn(
            f"dt={record.solver.dt:g} is too long for {method!r} on this field, whose fastest rate "
            f"reaches about {rate:.3g} at t={t:.4g}, so results may be far off. Use "
            f"dt={_longest_safe(method) / rate:.1g} or less, or leave out dt and method for "
            "adaptive steps."
        )
    elif step * rate < _BLURRED_STEP * resolution < abs(record.duration) * rate / 64:
        warn(_too_short(step, rate, record.dtype))


def _too_short(step: float, rate: float, dtype: torch.dtype) -> str:
    return (
        f"dt={step:g} is too small to count: the field's fastest rate is about {rate:.3g}, so what "
        f"one step changes is lost to round-off in {dtype}. Use a longer step, such as "
        f"dt={0.01 / rate:.1g}{'' if dtype == torch.float64 else ', or float64'}."
    )


def _with_closer_look(record: RecordedRun, points: Points, rates: Tensor) -> tuple[Points, Tensor]:
    """Add states from between the recorded ones, where that is cheap or there is cause."""
    varies = rates.max() > 1.1 * rates.min()
    suspect = varies and _is_too_long(record.solver.name, _SUSPECT * record.step * rates)
    found = []
    if suspect or record.engine.name == "fused":
        share = 1 if suspect else _FREE_SHARE
        found += _along_the_orbit(record, points[rates.argmax()[None]], share)
    if not record.field.autonomous:
        found += _at_suspect_times(record, points.member.unique()[:1])
    for more in found:
        points, rates = points + more, torch.cat([rates, record.rates_at(more)])
    return points, rates


def _along_the_orbit(record: RecordedRun, fastest: Points, share: float) -> list[Points]:
    """Up to this share of the run, around the point with the fastest rate so far."""
    spacing = record.sample_spacing
    count = min(_MOST_SAMPLES, record.capacity, int(share * record.duration / spacing))
    if share < 1:
        count = min(count, _SAMPLED_ENTRIES // record.states[-1].frame.numel())
    if count < 8:
        return []
    latest = record.times[-1] - count * spacing
    index = min(record.before(float(fastest.t) - count * spacing / 2), record.before(latest))
    times, x = record.retrace(index, fastest.member, spacing, count)
    return [record.points(times, fastest.member, x)]


def _at_suspect_times(record: RecordedRun, member: Tensor) -> list[Points]:
    """A drive may be fast between the recorded times. Find when, and follow the orbit to there."""
    start, span = record.times[0], record.times[-1] - record.times[0]
    count = min(4 * record.capacity, round(abs(span) / record.step))
    fractions = torch.arange(count, dtype=torch.float64, device="cpu") * _GOLDEN % 1
    times = start + span * fractions
    indices = [record.before(t) for t in times.tolist()]
    _, x = record.paths(member)
    rates = record.rates_at(record.points(times, member, x[indices]))
    found = []
    for place in rates.topk(min(_SUSPECT_TIMES, count)).indices.tolist():
        wait = float(times[place]) - record.times[indices[place]]
        if wait and _is_too_long(record.solver.name, record.step * rates[place, None]):
            reached, states = record.retrace(indices[place], member, wait, 1)
            found.append(record.points(reached, member, states))
    return found


def _check_clock(record: RecordedRun) -> None:
    t = max(record.times[0], record.times[-1], key=abs)
    rate = float(record.local_rates[1].median())
    blurred = torch.finfo(record.dtype).eps * abs(t) * rate > _BLURRED_TIME
    if blurred and not record.field.autonomous:
        warn(f"{record.dtype} cannot resolve the field's time at t={t:g}. Use a float64 state.")


def _is_too_long(method: str, products: Tensor) -> bool:
    """From a sample of the step times the fastest rate."""
    z = products.numpy()
    errors = np.interp(z, *_rate_errors(method))
    return bool(errors.max() > _WORST_ERROR or (errors * z).sum() > _MEAN_ERROR * z.sum())


def _longest_safe(method: str) -> float:
    """The largest product of step and rate at which the method is accurate."""
    products, errors = _rate_errors(method)
    return float(products[errors <= _SAFE_ERROR].max())


@functools.cache
def _rate_errors(method: str) -> tuple[np.ndarray, np.ndarray]:
    """For rising z, the relative error in the exponent of ẋ = −zx, at a step of 1.

    It is measured, so it holds for any method. A multistep one needs some steps to show its own.
    """
    steps = 32 if "adams" in method else 1
    z = torch.logspace(-4, 0.5, 96, dtype=torch.float64, device="cpu")
    grid = torch.arange(steps + 1, dtype=torch.float64, device="cpu")
    if "adams" in method:  # Keep the corrector from giving up, as it would on the longest steps.
        method = "explicit_adams" if method == "explicit_adams" else "rk4"
    options = ADAMS_OPTIONS if method == "explicit_adams" else None
    start = torch.ones_like(z)
    decayed = odeint(lambda _, x: -z * x, start, grid, method=method, options=options)[-1]
    errors = (decayed.abs().log() / (steps * z) + 1).abs().nan_to_num(1, 1).cummax(0).values
    return np.append(0, z.numpy()), np.append(0, errors.numpy())
