"""Fixed steps that are too long for the field's fastest rate, anywhere in the run."""

import math

import torch
from torch import Tensor

from torchcdm.audit.record import RecordedRun
from torchcdm.audit.resolution import warn_of_blurred_step
from torchcdm.audit.step_error import error_curve
from torchcdm.errors import warn
from torchcdm.fields.scattered import Points

# Of the power method, before a warning. A rough spectral radius may be too large.
_PRECISE_ITERATIONS = 64

# The rate may peak between the recorded states if it varies by the first factor among them. That
# matters if a rate faster by the second would be too fast.
_VARYING_RATE = 1.1
_HIDDEN_PEAK = 3
# The compiled engine replays this share of any run, since that costs little. So that it stays
# cheap, the frames of such a replay have a bounded number of entries in all.
_ROUTINE_SHARE = 1 / 32
_ROUTINE_ENTRIES = 2**17
# Finding a rate costs as much as replaying so many samples, which limits those of a large field.
_SAMPLES_PER_RATE = 16
# A replay of fewer samples adds nothing, and the most cover sixteen turns.
_FEWEST_SAMPLES = 8
_MOST_SAMPLES = 512

# A drive is tried at so many times for each point that the record can afford, and the orbit is
# followed to the few at which it is fastest.
_TIMES_PER_POINT = 4
_FASTEST_TIMES = 4
# Its multiples modulo 1 are evenly spread, and in step with no drive.
_GOLDEN = (math.sqrt(5) - 1) / 2


def warn_of_step_length(record: RecordedRun) -> None:
    """Fixed steps that do not resolve the field's rates give plausible, wrong results."""
    points, rates = record.local_rates
    if not _is_too_fast(record, rates):
        for more in _between_recorded_states(record):
            points += more
            rates = torch.cat([rates, record.rates_at(more)])
    if _is_too_fast(record, rates):
        rates = record.rates_at(points, _PRECISE_ITERATIONS)

    rate = float(rates.max())
    if not _is_too_fast(record, rates):
        warn_of_blurred_step(record, rate)
        return
    solver = record.solver
    t = float(points.t[rates.argmax()])
    safe_step = error_curve(solver.scheme).largest_safe_z / rate
    warn(
        f"dt={solver.dt:g} is too long for {solver.name!r} on this field, whose fastest rate "
        f"reaches about {rate:.3g} at t={t:.4g}, so results may be far off. Use "
        f"dt={safe_step:.1g} or less, or leave out dt and method for adaptive steps."
    )


def _is_too_fast(record: RecordedRun, rates: Tensor) -> bool:
    return error_curve(record.solver.scheme).is_too_large(record.step * rates)


def _between_recorded_states(record: RecordedRun) -> list[Points]:
    """More points of the run, where they are cheap or there is cause."""
    points, rates = record.local_rates
    fastest = points[rates.argmax()[None]]
    varies = rates.max() > _VARYING_RATE * rates.min()
    found = []
    if varies and _is_too_fast(record, _HIDDEN_PEAK * rates):
        found += _around(record, fastest, int(record.duration / record.sample_spacing))
    elif record.engine.name == "fused":
        in_share = int(_ROUTINE_SHARE * record.duration / record.sample_spacing)
        in_memory = _ROUTINE_ENTRIES // (
            record.states[-1].frame.numel() or record.states[-1].x.numel()
        )
        in_time = max(record.affordable_points, int(in_share / _SAMPLES_PER_RATE))
        found += _around(record, fastest, min(in_share, in_memory, in_time))
    if not record.field.autonomous:
        found += _where_the_drive_is_fastest(record, points.member.unique()[:1])
    return found


def _around(record: RecordedRun, point: Points, samples: int) -> list[Points]:
    """Up to so many samples of the orbit around one of its points."""
    count = min(samples, _MOST_SAMPLES, record.capacity)
    if count < _FEWEST_SAMPLES:
        return []
    span = count * record.sample_spacing
    centred = record.before(float(point.t) - span / 2)
    latest = record.before(record.times[-1] - span)
    times, x = record.retrace(min(centred, latest), point.member, record.sample_spacing, count)
    return [record.points(times, point.member, x)]


def _where_the_drive_is_fastest(record: RecordedRun, member: Tensor) -> list[Points]:
    """A drive may be fast between the recorded times. Find when, and follow the orbit to there."""
    count = min(_TIMES_PER_POINT * record.capacity, round(abs(record.span) / record.step))
    fractions = torch.arange(count, dtype=torch.float64, device="cpu") * _GOLDEN % 1
    times = record.times[0] + record.span * fractions
    recorded, x = record.paths(member)
    sign = math.copysign(1, record.span)
    indices = (torch.searchsorted(sign * recorded, sign * times, right=True) - 1).clamp(min=0)
    rates = record.rates_at(record.points(times, member, x[indices]))
    found = []
    for place in rates.topk(min(_FASTEST_TIMES, count)).indices.tolist():
        index = int(indices[place])
        wait = float(times[place]) - record.times[index]
        if wait and _is_too_fast(record, rates[place, None]):
            reached, states = record.retrace(index, member, wait, 1)
            found.append(record.points(reached, member, states))
    return found
