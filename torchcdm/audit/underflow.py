"""Orbits that floats cannot follow: a variable underflows, or a map uses up its digits."""

import math

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.record import RecordedRun, evenly, only, walk
from torchcdm.engines import Tangent
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points

_MOST_VARIABLES = 64  # Of those that have underflowed, whose part of A is formed.
_SAMPLES = 128
_SIGMAS = 2
_IRRATIONAL = math.sqrt(5) - 1  # Keeps the samples out of step with a drive.

_TRIAL_STEPS = 256  # Enough for a factor of 2 to shift out all 53 digits, several times.
_TRIAL_STARTS = 3


def find_underflow(record: RecordedRun, members: Tensor) -> list[Doubt]:
    """Members in which a variable fell below the smallest float, at a state where it grows.

    A population that dies out may underflow, and no harm is done. One that would have come back
    is stuck at zero, or comes back too soon.
    """
    _, x = record.paths(members)
    hidden = _is_hidden(x)
    start = record.points(_time(record.times[0]), members, x[:1])
    if not hidden[1:].any():
        return []
    alive = ~hidden.all(0) | ~_is_hidden(record.field.value(start))
    fell = hidden[1:] & alive
    if not fell.any():
        return []
    suspects = members[fell.any(2).any(0).cpu()]
    places = torch.searchsorted(members, suspects)
    # Start from where most of them have underflowed first.
    index = max(record.counted, int(fell.any(2).sum(1).argmax()))
    index = min(index, (record.counted + len(record.times)) // 2 - 1)
    index = max(index, 0)
    spacing = record.whole_steps(_IRRATIONAL * record.sample_spacing * 8)
    times, close = record.retrace(index, suspects, spacing, min(_SAMPLES, record.capacity))
    recorded_times, _ = record.paths(suspects[:1])
    found, variable = [], 0
    for column, (member, place) in enumerate(zip(suspects.split(1), places.tolist(), strict=True)):
        variables = fell[:, place].any(0).nonzero()[:, 0]
        points = record.points(times, member, close[:, column, None])
        points += record.points(recorded_times, member, x[:, place, None])
        if _would_return(record, points[points.t.argsort(stable=True)], variables):
            found.append(member)
            variable = variable or int(variables[0]) + 1
    if not found:
        return []
    cause = "underflow or rounding" if record.system.discrete else "underflow"
    reason = (
        f"Variable {variable} fell to zero by {cause} in {record.dtype}, though it grows when it "
        "is small, so the run has left the true orbit and its exponents are wrong. Use the "
        f"logarithms of such variables{'' if record.dtype == torch.float64 else ', or float64'}."
    )
    return Doubt.about(torch.cat(found), record.size, reason)


def _is_hidden(x: Tensor) -> Tensor:
    return x.abs() < torch.finfo(x.dtype).tiny


def _time(t: float) -> Tensor:
    return torch.tensor([t], dtype=torch.float64, device="cpu")


def _would_return(record: RecordedRun, points: Points, variables: Tensor) -> bool:
    """Whether the variables grow by themselves while hidden: on average, or before they return."""
    variables = variables[:_MOST_VARIABLES]
    lost = _is_hidden(points.x[:, variables])
    rows = lost.any(1).nonzero()[:, 0].cpu()
    rows = rows[evenly(len(rows), _SAMPLES)]
    stability = record.field.stability(points[rows])
    # A variable that something else feeds is only passing through zero.
    fed = stability.value[:, variables].abs() > math.sqrt(torch.finfo(record.dtype).tiny)
    stuck = lost[rows] & ~fed
    if not stuck.any():
        return False
    axes = torch.arange(record.system.n, device=variables.device)[:, None] == variables
    block = stability.apply(axes.to(record.dtype).expand(len(rows), -1, -1))[:, variables]
    block = block.where(stuck[:, :, None] & stuck[:, None], 0).nan_to_num(0, 0, 0)
    eigenvalues = torch.linalg.eigvals(block.cpu().double())
    rates = eigenvalues.abs().log() if record.system.discrete else eigenvalues.real
    rates = rates.where(eigenvalues != 0, -math.inf).amax(1)[stuck.any(1).cpu()]
    times = points.t[rows][stuck.any(1).cpu()]
    growing = rates * (record.times[-1] - record.times[0]) > 1
    if not growing.any():
        return False
    later = points.t > times[growing].min()
    returned = (~lost[later][:, stuck[stuck.any(1)][growing].any(0)]).any()
    rates = rates[rates.isfinite()]
    mean_error = rates.std(correction=0) / len(rates) ** 0.5
    return bool(returned or rates.mean() > _SIGMAS * mean_error)


def find_spent_digits(record: RecordedRun, members: Tensor, exponents: Tensor) -> list[Doubt]:
    """Members of an expanding map that floats end on an exact cycle, from any start.

    A slope that is a power of two, as in the tent map, shifts out a digit at every step.
    """
    if not (record.system.discrete and len(record.times) > 4 and record.field.autonomous):
        return []
    members = members[exponents[members, 0] > 0]
    members = members[_has_few_digits(record.states[-1].x[members]).any(1).cpu()]
    if not len(members):
        return []
    spent = torch.ones_like(members, dtype=torch.bool)
    uniform = spent.clone()
    start = record.restart(0, members)
    for seed in range(_TRIAL_STARTS):
        x = start.x * (1 - noise(start.x, seed).abs() * _IRRATIONAL / 1024)
        beside = only(Tangent.start(x, start.frame, start.coefficients), members)
        pieces = walk(record.engine, beside, record.times[0], 1, _TRIAL_STEPS)
        path = torch.cat([piece.x[:, members] for piece, _ in pieces])
        began_full = ~_has_few_digits(path[:4]).any(0)
        spent &= (_has_few_digits(path[-8:]).all(0) & began_full).any(1).cpu()
        uniform &= _has_uniform_slopes(record, members, path[[0, 1, 2, 3, 5, 8, 13, -1]])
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
    harmless = Doubt.about(members[spent & uniform], record.size, right)
    harmful = Doubt.about(members[spent & ~uniform], record.size, wrong)
    return [Doubt(doubt.members, doubt.reason, harmless=True) for doubt in harmless] + harmful


def _exact_period(record: RecordedRun, member: Tensor) -> int | None:
    last = record.restart(len(record.times) - 1, member)
    pieces = walk(record.engine, last, record.times[-1], 1, _TRIAL_STEPS)
    path = torch.cat([piece.x[:, member] for piece, _ in pieces])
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
    return torch.isclose(slopes, slopes[0], rtol=1e-4, atol=0).all(2).all(0).cpu()
