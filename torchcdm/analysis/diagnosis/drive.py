"""Whether a time is a period of the drive of a flow."""

import math

import torch
from torch import Tensor

from torchcdm.audit import RecordedRun
from torchcdm.audit.replay import evenly
from torchcdm.fields.scattered import Points

# The field is compared at so many times, for each of so many states.
_TIMES = 16
_STATES = 4
# The mismatch allowed, as a share of the drive's range. For a sine that is 1.6% of a period.
_MISMATCH = 0.1
# And in units of the last place, for a component that the drive does not move.
_ROUNDING = 64


def drive_repeats(record: RecordedRun, member: int, states: Tensor, period: float) -> bool:
    """Whether the field at some of a member's states (S, n) is the same a period later."""
    block_ends = record.times[record.counted + 1 :]
    latest = block_ends[-1] - period
    earliest = min(block_ends[len(block_ends) // 2], latest - period)
    earliest = max(earliest, record.times[0])
    # Irrational fractions are in step with no drive.
    fractions = torch.arange(_TIMES, dtype=torch.float64, device="cpu") * math.sqrt(2) % 1
    times = latest - fractions * (latest - earliest)

    grid = states[evenly(len(states), _STATES)].expand(_TIMES, -1, -1)
    members = torch.full((grid.shape[1],), member, device="cpu")
    now = record.field.value(Points.along(times, members, grid)).view_as(grid)
    later = record.field.value(Points.along(times + period, members, grid)).view_as(grid)

    extent = (now.amax(0) - now.amin(0)).amax(0)
    rounding = _ROUNDING * torch.finfo(grid.dtype).eps * now.abs().amax((0, 1))
    return bool(((later - now).abs() <= _MISMATCH * extent + rounding).all())
