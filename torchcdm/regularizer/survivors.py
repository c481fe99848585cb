"""Keep a member that fails away from the other members' gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcdm.fields import System


def among_survivors(
    function: Callable[..., tuple[Tensor, ...]], system: System, x: Tensor, *beside: Tensor
) -> tuple[Tensor, ...] | None:
    """`function(system, x, *beside)` on the members whose first result is finite.

    The others get NaN, and if there are no survivors the answer is None. Masking a result is not
    enough, since 0·NaN reaches shared weights: the work is done again without those members.
    """
    surviving = x.isfinite().all(1)
    while surviving.any():
        rows, places = _rows_to_run(system, surviving)
        members = system if surviving.all() else system.select(rows)
        found = function(members, x[rows], *(values[rows] for values in beside))
        results = [result[places] for result in found]
        finite = results[0].isfinite().reshape(len(x), -1).all(1)
        if (finite | ~surviving).all():
            return tuple(_nan_unless(surviving, result) for result in results)
        surviving = surviving & finite
    return None


def _rows_to_run(system: System, surviving: Tensor) -> tuple[Tensor, Tensor]:
    """The members to run, and for each member of the batch, the place of a result among them."""
    rows = surviving.nonzero()[:, 0]
    places = (surviving.cumsum(0) - 1).clamp(min=0)
    if system.plan.size:  # The field takes only whole batches, so survivors fill the gaps.
        return rows[places], torch.arange(len(surviving), device=surviving.device)
    return rows, places


def _nan_unless(surviving: Tensor, result: Tensor) -> Tensor:
    return result.where(surviving.view(-1, *[1] * (result.ndim - 1)), torch.nan)
