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
    alive = x.isfinite().all(1)
    while alive.any():
        rows = alive.nonzero()[:, 0]
        places = (alive.cumsum(0) - 1).clamp(min=0)  # Of each survivor among the rows.
        if system.plan.size:  # The field takes only whole batches, so survivors fill the gaps.
            rows, places = rows[places], torch.arange(len(x), device=x.device)
        members = system if alive.all() else system.select(rows)
        results = [r[places] for r in function(members, x[rows], *(v[rows] for v in beside))]
        finite = results[0].isfinite().reshape(len(x), -1).all(1)
        if (finite | ~alive).all():
            return tuple(r.where(alive.view(-1, *[1] * (r.ndim - 1)), torch.nan) for r in results)
        alive = alive & finite
    return None
