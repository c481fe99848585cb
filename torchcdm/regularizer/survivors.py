"""Keep a member that fails away from the other members' gradients."""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.fields import System
from torchcdm.fields.masks import with_layers_held
from torchcdm.regularizer.batch import Batch


def is_surely_finite(values: Tensor) -> bool:
    """A quick test for the usual case. It also says no if only their sum overflows."""
    return math.isfinite(values.detach().sum())


def nan_where_undefined(f: Tensor, values: Tensor) -> Tensor:
    """Outside a field's domain A can be finite though f (B, n) is not, as for ln x."""
    return values if is_surely_finite(f) else _nan_unless(_finite_members(f), values)


def among_survivors(
    function: Callable[[Batch], tuple[Tensor, ...]], batch: Batch
) -> tuple[Tensor, ...] | None:
    """`function(batch)` on the members whose first result is finite.

    The others get NaN, and if there are no survivors the answer is None. Masking a result is not
    enough, since 0·NaN reaches shared weights: the work is done again without those members.
    """
    if is_surely_finite(batch.x):
        found = function(batch)
        if is_surely_finite(found[0]):
            return found
        surviving = _finite_members(found[0])
    else:
        surviving = _finite_members(batch.x)

    while surviving.any():
        rows, places = _rows_to_run(surviving, batch.has_fixed_size)
        results = [result[places] for result in function(batch.select(rows))]
        finite = _finite_members(results[0])
        if (finite | ~surviving).all():
            return tuple(_nan_unless(surviving, result) for result in results)
        surviving = surviving & finite
    return None


def held_at_survivors(system: System, t: float, x: Tensor) -> System:
    """`with_layers_held`, leaving out the states that are not finite, which would spoil it."""
    if system.hold is None:
        return system
    finite = _finite_members(x)
    if finite.all() or not finite.any():
        return with_layers_held(system, t, x)
    rows, places = _rows_to_run(finite, bool(system.plan.size))
    held = with_layers_held(system.select(rows), t, x[rows])
    return replace(system, hold=held.hold, params=held.select(places).params | system.params)


def _finite_members(values: Tensor) -> Tensor:
    return values.isfinite().reshape(len(values), -1).all(1)


def _rows_to_run(surviving: Tensor, has_fixed_size: bool) -> tuple[Tensor, Tensor]:
    """The members to run, and for each member of the batch, the place of a result among them."""
    rows = surviving.nonzero()[:, 0]
    places = (surviving.cumsum(0) - 1).clamp(min=0)
    if has_fixed_size:  # Survivors fill the gaps.
        return rows[places], torch.arange(len(surviving), device=surviving.device)
    return rows, places


def _nan_unless(surviving: Tensor, result: Tensor) -> Tensor:
    return result.where(surviving.view(-1, *[1] * (result.ndim - 1)), torch.nan)
