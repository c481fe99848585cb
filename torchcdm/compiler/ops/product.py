"""Matrix products. Small ones are plain arithmetic, and large ones are blocked loops."""

import math

import numpy as np

from torchcdm.compiler.graph import ZERO
from torchcdm.compiler.ops import blocked
from torchcdm.compiler.ops.reduction import fold
from torchcdm.compiler.primitives.elementwise import ADD
from torchcdm.compiler.rules import rule
from torchcdm.compiler.values import Values

# A product is plain arithmetic, which a small program can hold, up to so many weights in a constant
# factor and so many multiplications in all.
_MOST_UNROLLED_WEIGHTS = 64
_MOST_UNROLLED_PRODUCTS = 1024
_COPY_COST = 8  # Of one entry of a factor that must be transposed, beside one multiply-add.


def is_unrolled(products: int, weights: int) -> bool:
    return products <= _MOST_UNROLLED_PRODUCTS and weights <= _MOST_UNROLLED_WEIGHTS


@rule("mm", "bmm", "mv", "dot", "vdot")
def matmul(a: Values, b: Values) -> Values:
    """Over the last two axes, with the others broadcast. A vector gains an axis, and keeps it."""
    a = a[None] if a.ndim == 1 else a
    b = b[:, None] if b.ndim == 1 else b
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    rows, size = a.shape[-2], b.shape[-1]
    a, b = _without_zero_terms(_as_batch(a, batch), _as_batch(b, batch))
    return _batched(a, b).reshape(*batch, rows, size)


@rule("addmm", "baddbmm", "addmv")
def matmul_plus(bias: Values, a: Values, b: Values, beta: float = 1, alpha: float = 1) -> Values:
    product = matmul(a, b) * alpha
    product = product[:, 0] if b.ndim == 1 else product
    return product + bias * beta if beta else product


def _as_batch(a: Values, batch: tuple[int, ...]) -> Values:
    matrix = a.shape[-2:]
    return a.like(np.broadcast_to(a.ids, (*batch, *matrix))).reshape(math.prod(batch), *matrix)


def _without_zero_terms(a: Values, b: Values) -> tuple[Values, Values]:
    """Leave out the terms in which a constant multiplies a variable that is known to be zero."""
    needed = np.ones(a.shape[-1], dtype=bool)
    if b.is_constant:
        needed = (a.ids != ZERO).any((0, 1))
    elif a.is_constant:
        needed = (b.ids != ZERO).any((0, 2))
    return (a, b) if needed.all() else (a[:, :, needed], b[:, needed])


def _batched(a: Values, b: Values) -> Values:
    (batch, rows, depth), size = a.shape, b.shape[-1]
    weights = _count_weights(b) or _count_weights(a)
    is_thin = (rows == size == 1) or (depth == 1 and not weights) or not depth
    if (
        is_thin
        or is_unrolled(batch * rows * depth * size, weights)
        or (a.is_constant and b.is_constant)
    ):
        return fold(ADD, a[:, :, None, :] * b.mT[:, None, :, :])
    if _cost(b.mT, a.mT) < _cost(a, b):
        return _blocked(b.mT, a.mT).mT
    return _blocked(a, b)


def _count_weights(a: Values) -> int:
    """A matrix that the whole batch shares counts once."""
    if not a.is_constant:
        return 0
    return a.ids[0].size if (a.ids == a.ids[:1]).all() else a.ids.size


def _blocked(a: Values, b: Values) -> Values:
    if not b.is_constant:
        return a.like(blocked.by_variables(a.graph, a.ids, b.ids))
    if (b.ids == b.ids[:1]).all():  # One matrix for the whole batch, whose rows are then one list.
        rows = blocked.by_weights(a.graph, a.ids.reshape(1, -1, a.shape[-1]), b.ids[:1])
        return a.like(rows.reshape(*a.shape[:2], -1))
    return a.like(blocked.by_weights(a.graph, a.ids, b.ids))


def _cost(a: Values, b: Values) -> float:
    """Of a product whose vectors lie along the last axis of b."""
    width, size = a.graph.width, b.shape[-1]
    multiplications = a.ids.size * (size + -size % width)
    if b.is_constant:
        return multiplications
    # Constant weights are best on the right, where they are packed and serve all columns at once.
    copies = 0 if blocked.has_vector_rows(b.graph, b.ids) else _COPY_COST * b.ids.size
    return (2 if a.is_constant else 1) * multiplications + copies
