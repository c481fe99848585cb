"""A variable that falls below the smallest float, at a state where it grows.

A population that dies out may underflow, and no harm is done. One that would have come back is
stuck at zero, or comes back too soon.
"""

import math

import torch
from torch import Tensor

from torchcdm import eigen
from torchcdm.audit.doubt import Doubt, or_float64
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.replay import evenly
from torchcdm.fields import Stability
from torchcdm.fields.scattered import Points

# Of those that have underflowed. Their part of A is formed, so this bounds the cost.
_MOST_VARIABLES = 64
# So many states are examined, about three to a turn. The irrational stride, in units of the
# record's spacing, keeps them out of step with a drive.
_SAMPLES = 128
_STRIDE = 8 * (math.sqrt(5) - 1)
# A mean rate of growth counts at so many standard errors.
_SIGMAS = 2
# A rate that adds up to fewer e-folds over the whole run brings nothing back.
_LEAST_GROWTH = 1


def find_underflow(record: RecordedRun, members: Tensor, cause: str) -> list[Doubt]:
    """Those of these members that this has happened to. `cause` says how, in the message."""
    recorded_times, x = record.paths(members)
    fell = _fell_to_zero(record, members, recorded_times, x)
    if not fell.any():
        return []
    suspects = members[fell.any(2).any(0).cpu()]
    places = torch.searchsorted(members, suspects)
    spacing = record.whole_steps(_STRIDE * record.sample_spacing)
    count = min(_SAMPLES, record.capacity)
    times, replayed = record.retrace(_replay_start(record, fell), suspects, spacing, count)

    found, first_variables = [], []
    for column, place in enumerate(places.tolist()):
        member = suspects[column, None]
        variables = fell[:, place].any(0).nonzero()[:, 0]
        points = record.points(times, member, replayed[:, column, None])
        points += record.points(recorded_times, member, x[:, place, None])
        if _would_return(record, points[points.t.argsort(stable=True)], variables):
            found.append(member)
            first_variables.append(int(variables[0]))
    if not found:
        return []
    reason = (
        f"Variable {first_variables[0] + 1} fell to zero by {cause} in {record.dtype}, though it "
        "grows when it is small, so the run has left the true orbit and its exponents are wrong. "
        f"Use the logarithms of such variables{or_float64(record.dtype)}."
    )
    return Doubt.about(torch.cat(found), record.size, reason)


def _is_zero(x: Tensor) -> Tensor:
    return x.abs() < torch.finfo(x.dtype).tiny


def _is_far_from_zero(x: Tensor) -> Tensor:
    """A variable that dies out unevenly may cross the smallest float many times, but not this."""
    return x.abs() > math.sqrt(torch.finfo(x.dtype).tiny)


def _fell_to_zero(record: RecordedRun, members: Tensor, times: Tensor, x: Tensor) -> Tensor:
    """Where the paths x are zero after their start, in variables that were not so all along."""
    zero = _is_zero(x)
    if not zero[1:].any():
        return zero[1:]
    value_at_start = record.field.value(record.points(times[:1], members, x[:1]))
    was_never_there = zero.all(0) & _is_zero(value_at_start)
    return zero[1:] & ~was_never_there


def _replay_start(record: RecordedRun, fell: Tensor) -> int:
    """The state before the most members are first at zero, within the first half of the run."""
    before_the_fall = int(fell.any(2).sum(1).argmax())
    middle = (record.counted + len(record.times)) // 2 - 1
    return max(0, min(max(record.counted, before_the_fall), middle))


def _would_return(record: RecordedRun, points: Points, variables: Tensor) -> bool:
    """Whether the variables grow by themselves while zero: on average, or before they return."""
    variables = variables[:_MOST_VARIABLES]
    zero = _is_zero(points.x[:, variables])
    rows = zero.any(1).nonzero()[:, 0].cpu()
    rows = rows[evenly(len(rows), _SAMPLES)]
    stability = record.field.stability(points[rows])
    # A variable that something else feeds is only passing through zero.
    fed = _is_far_from_zero(stability.value[:, variables])
    stuck = zero[rows] & ~fed
    if not stuck.any():
        return False

    has_stuck = stuck.any(1).cpu()
    rates = _own_growth_rates(record, stability, variables, stuck)[has_stuck]
    growing = rates * record.span > _LEAST_GROWTH
    if not growing.any():
        return False
    later = points.t > points.t[rows][has_stuck][growing].min()
    growing_variables = stuck[has_stuck][growing].any(0)
    has_returned = bool(_is_far_from_zero(points.x[later][:, variables[growing_variables]]).any())

    rates = rates[rates.isfinite()]
    stderr = rates.std(correction=0) / len(rates) ** 0.5
    return has_returned or bool(rates.mean() > _SIGMAS * stderr)


def _own_growth_rates(
    record: RecordedRun, stability: Stability, variables: Tensor, stuck: Tensor
) -> Tensor:
    """At each point, the leading rate of the part of A among the variables that are stuck."""
    axes = torch.arange(record.system.n, device=variables.device)[:, None] == variables
    block = stability.apply(axes.to(record.dtype).expand(len(stuck), -1, -1))[:, variables]
    block = block.where(stuck[:, :, None] & stuck[:, None], 0).nan_to_num(0, 0, 0)
    eigenvalues = eigen.eigvals(block.cpu().double())
    rates = record.problem.growth_rates(eigenvalues)
    return rates.where(eigenvalues != 0, -math.inf).amax(1)
