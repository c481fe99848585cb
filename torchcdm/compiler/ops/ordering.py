"""Sorting and selection, by counting for each entry how many come before it.

That takes n² comparisons and no branch, which suits the short rows that fields sort.
"""

import math

import numpy as np

from torchcdm.compiler.ops.logic import is_nan
from torchcdm.compiler.ops.reduction import fold
from torchcdm.compiler.primitives.elementwise import ADD
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import rule
from torchcdm.compiler.values import Values

_LONGEST_ROW = 256  # Beyond this, torch's own sort is the faster even with Python's overhead.


def at_ranks(a: Values, dim: int, wanted: range, descending: bool) -> tuple[Values, Values]:
    """The entries that have these places in a stable order along an axis, and their indices."""
    rows = a.moveaxis(dim, -1) if a.ndim else a[None]
    indices = np.arange(rows.shape[-1])
    if len(indices) > _LONGEST_ROW:
        raise Unfusable(f"on rows of over {_LONGEST_ROW} entries")
    keys = is_nan(rows).where(math.inf, rows)  # torch takes NaN for the largest.
    keys = -keys if descending else keys
    own, other = keys[..., :, None], keys[..., None, :]
    wins_ties = indices < indices[:, None]
    comes_before = a.like(np.where(wins_ties, (other <= own).ids, (other < own).ids))
    is_wanted = fold(ADD, comes_before)[..., None, :].equals(np.array(wanted)[:, None])

    def chosen(candidates: Values) -> Values:
        return fold(ADD, is_wanted.where(candidates, 0)).moveaxis(-1, dim)

    return chosen(rows[..., None, :]), chosen(a.lift(indices))


def _length(a: Values, dim: int) -> int:
    return a.shape[dim] if a.ndim else 1


@rule("sort")
def sort(
    a: Values, dim: int = -1, descending: bool = False, stable: bool | None = None
) -> tuple[Values, Values]:
    return at_ranks(a, dim, range(_length(a, dim)), descending)


@rule("topk")
def top(
    a: Values, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> tuple[Values, Values]:
    return at_ranks(a, dim, range(k), descending=largest)


@rule("kthvalue")
def kth_smallest(a: Values, k: int, dim: int = -1, keepdim: bool = False) -> tuple[Values, Values]:
    return at_ranks(a, dim, range(k - 1, k), descending=False)


@rule("median")
def median(
    a: Values, dim: int | None = None, keepdim: bool = False
) -> Values | tuple[Values, Values]:
    """The lower of the two middle entries, or NaN if any entry is."""
    rows = a.reshape(-1) if dim is None or not a.ndim else a.moveaxis(dim, -1)
    middle, index = kth_smallest(rows, (rows.shape[-1] + 1) // 2)
    middle = fold(ADD, is_nan(rows)).where(math.nan, middle[..., 0])
    return middle if dim is None else (middle, index)
