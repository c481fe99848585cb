"""An expanding map that floats end on an exact cycle, from any start.

A slope that is a power of two, as in the tent map, shifts out a digit at every step.
"""

import math

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.replay import only, walk
from torchcdm.engines import Tangent
from torchcdm.fields.probes import noise

# A run with fewer recorded states is too short to have used up its digits.
_FEWEST_STATES = 5
# Enough for a factor of 2 to shift out all 53 digits, several times.
_TRIAL_STEPS = 256
# So many starts are tried, at about this relative distance. It is irrational, to fill all digits.
_TRIAL_STARTS = 3
_TRIAL_DISTANCE = (math.sqrt(5) - 1) / 1024
# A trial must have all its digits in so many first steps, and few in so many last ones, since a
# single state may have few by chance.
_FIRST_STEPS = 4
_LAST_STEPS = 8
# The slopes are compared at these steps of a trial, and count as equal within this fraction.
_SLOPE_STEPS = [0, 1, 2, 3, 5, 8, 13, -1]
_SAME_SLOPE = 1e-4


def find_spent_digits(record: RecordedRun, members: Tensor, growth: Tensor) -> list[Doubt]:
    """Those of these members that end so. `growth` (B, k) is the log growth over the run."""
    if len(record.times) < _FEWEST_STATES or not record.field.autonomous:
        return []
    members = members[growth[members, 0] > 0]
    members = members[_has_few_digits(record.states[-1].x[members]).any(1).cpu()]
    if not len(members):
        return []

    spent = torch.ones_like(members, dtype=torch.bool)
    uniform = spent.clone()
    for seed in range(_TRIAL_STARTS):
        path = _trial_path(record, members, seed)
        spent &= _loses_digits(path)
        uniform &= _has_uniform_slopes(record, members, path[_SLOPE_STEPS])
    if not spent.any():
        return []

    period = _exact_period(record, members[spent][:1])
    which = f", here of period {period}" if period else ""
    cause = (
        "Binary floats cannot follow this orbit: each step shifts out a digit of the state, so "
        f"from any start it soon ends on an exact, unstable cycle{which}."
    )
    remedy = "Change the slope a little, as from 2 to 1.9999."
    right = f"{cause} The slopes are the same everywhere, so the exponents are right. {remedy}"
    wrong = f"{cause} The exponents are that cycle's. {remedy}"
    return [
        *Doubt.about(members[spent & uniform], record.size, right, harmless=True),
        *Doubt.about(members[spent & ~uniform], record.size, wrong),
    ]


def _path(record: RecordedRun, state: Tangent, t: float, members: Tensor) -> Tensor:
    pieces = walk(record.engine, state, t, 1, _TRIAL_STEPS)
    return torch.cat([piece.x[:, members] for piece, _ in pieces])


def _trial_path(record: RecordedRun, members: Tensor, seed: int) -> Tensor:
    """The states (T, members, n) from beside the run's start."""
    start = record.restart(0, members)
    x = start.x * (1 - noise(start.x, seed).abs() * _TRIAL_DISTANCE)
    beside = only(Tangent.start(x, start.frame, start.coefficients), members)
    return _path(record, beside, record.times[0], members)


def _loses_digits(path: Tensor) -> Tensor:
    began_full = ~_has_few_digits(path[:_FIRST_STEPS]).any(0)
    ended_short = _has_few_digits(path[-_LAST_STEPS:]).all(0)
    return (began_full & ended_short).any(1).cpu()


def _exact_period(record: RecordedRun, member: Tensor) -> int | None:
    last = record.restart(len(record.times) - 1, member)
    path = _path(record, last, record.times[-1], member)
    returns = (path == last.x[member]).all(2).nonzero()[:, 0]
    return int(returns[0]) + 1 if len(returns) else None


def _has_few_digits(x: Tensor) -> Tensor:
    """Whether the later half of each number's binary digits is zero."""
    half = round(-math.log2(torch.finfo(x.dtype).eps) / 2)
    return (torch.frexp(x).mantissa * 2.0**half).frac() == 0


def _has_uniform_slopes(record: RecordedRun, members: Tensor, path: Tensor) -> Tensor:
    times = torch.full((len(path),), record.times[0], dtype=torch.float64, device="cpu")
    points = record.points(times, members, path)
    probe = noise(path[0, 0], 0, 1).expand(len(points), -1, -1)
    slopes = record.field.stability(points).apply(probe).abs().view_as(path)
    return torch.isclose(slopes, slopes[0], rtol=_SAME_SLOPE, atol=0).all(2).all(0).cpu()
