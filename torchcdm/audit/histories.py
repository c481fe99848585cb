"""Steps that are too long for the history of a delay equation, or for its tangent vectors."""

import torch
from torch import Tensor

from torchcdm.audit.record import RecordedRun
from torchcdm.audit.replay import evenly
from torchcdm.audit.step_error import error_curve
from torchcdm.errors import warn
from torchcdm.problems.delayed import Delayed

# So many members are examined, at so many of their recorded states.
_MEMBERS = 32
_STATES = 8
# In units of the last place: what round-off alone can put into a second difference.
_ROUNDING = 64


def warn_of_rough_histories(record: RecordedRun) -> None:
    grid = record.problem
    assert isinstance(grid, Delayed)
    # Until the first history has passed, it is as rough as the user has made it.
    later = [
        i for i, t in enumerate(record.times) if t - record.began >= grid.intervals * grid.step
    ]
    if not later:
        return
    members = record.spread(_MEMBERS)
    states = [record.states[later[i]] for i in evenly(len(later), _STATES).tolist()]
    of_orbit = radians_per_step(grid, torch.stack([state.x[members] for state in states]))
    of_columns = radians_per_step(grid, record.last.frame[members].mT[None]).amax(0)

    curve = error_curve(grid.tableau)
    named = {"the orbit": of_orbit.max()}
    named |= {f"tangent vector {j + 1}": radians for j, radians in enumerate(of_columns)}
    for what, radians in named.items():
        if curve.is_too_large(radians[None]):
            rate = float(radians) / grid.step
            warn(
                f"steps of {grid.step:.3g} are too long for {grid.scheme!r} on this Delay: {what} "
                f"changes at a rate of about {rate:.3g}, so results may be far off. Use "
                f"dt={curve.largest_safe_z / rate:.1g} or less."
            )
            return


def radians_per_step(grid: Delayed, histories: Tensor) -> Tensor:
    """How far histories (T, ..., rows·n) turn or grow in a step, (...), in float64 on the CPU.

    That is h‖x″‖/‖x′‖, over the polynomials of all their steps.
    """
    eps = torch.finfo(histories.dtype).eps
    rows = histories.cpu().double().unflatten(-1, (grid.rows, -1)).nan_to_num(0, 0, 0)
    rows[..., 0, :] *= grid.past_scale
    rows = (rows / rows.abs().amax((-2, -1), keepdim=True)).nan_to_num(0)
    pieces = rows.unfold(-2, grid.points + 1, grid.points)
    second = (pieces.diff(n=2).abs() - _ROUNDING * eps).clamp(min=0)
    slopes, bends = (each.square().mean((0, -3, -2, -1)) for each in (pieces.diff(), second))
    return grid.points * (bends / slopes).nan_to_num(0).sqrt()
