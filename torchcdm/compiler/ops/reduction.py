"""Sums, extremes and running totals along axes."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from torchcdm.compiler.graph import ONE, ZERO
from torchcdm.compiler.ops.arithmetic import divide
from torchcdm.compiler.ops.logic import truth
from torchcdm.compiler.primitives import Elementwise, Ids
from torchcdm.compiler.primitives.elementwise import ADD, MAXIMUM, MINIMUM, MULTIPLY
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.values import Values

Axes = int | Sequence[int] | None

_EXTREMES = {"max": MAXIMUM, "min": MINIMUM}


def fold(function: Elementwise, a: Values) -> Values:
    """Reduce the last axis by halves: each round is one loop, and rounding errors stay small."""
    if not a.shape[-1]:
        return a.like(np.full(a.shape[:-1], ONE if function is MULTIPLY else ZERO))
    left_over = []
    while a.shape[-1] > 1:
        half, is_odd = divmod(a.shape[-1], 2)
        if is_odd:
            left_over.append(a[..., -1:])
        a = a[..., :half].apply(function, a[..., half : 2 * half])
    for last in left_over:
        a = a.apply(function, last)
    return a[..., 0]


def reduce(function: Elementwise, a: Values, dim: Axes, keepdim: bool) -> Values:
    if not a.ndim:
        return a
    axes = [dim] if isinstance(dim, int) else list(dim or range(a.ndim))
    last = a.moveaxis(axes, range(-len(axes), 0))
    kept, reduced = last.shape[: -len(axes)], last.shape[-len(axes) :]
    result = fold(function, last.reshape(*kept, math.prod(reduced)))
    return a.like(np.expand_dims(result.ids, axes)) if keepdim else result


def sum_by_place(terms: Values, places: Ids, size: int) -> Values:
    """For each of `size` places, the sum of the terms that belong there, added in pairs."""
    counts = terms.ids.ravel() != ZERO
    nothing = terms.like(np.full(size, ZERO))
    return fold_by_place(ADD, terms.reshape(-1)[counts], places.ravel()[counts], nothing)


def fold_by_place(function: Elementwise, terms: Values, places: Ids, otherwise: Values) -> Values:
    """Reduce, in pairs, the terms that belong to each place. All three arrays are flat."""
    order = np.argsort(places, kind="stable")
    ids, places = terms.ids[order], places[order]
    while (rank := np.arange(len(places)) - np.searchsorted(places, places)).any():
        second = np.flatnonzero(rank % 2)
        ids[second - 1] = terms.graph.apply(function, ids[second - 1], ids[second])
        ids, places = np.delete(ids, second), np.delete(places, second)
    results = otherwise.ids.copy()
    results[places] = ids
    return terms.like(results)


def first_place_of(best: Values, candidates: Values, places: Ids) -> Values:
    """The least of the `places` at which the last axis of `candidates` has the value `best`."""
    beyond = np.broadcast_to(places, candidates.shape).max(-1, keepdims=True)
    return fold(MINIMUM, candidates.equals(best[..., None]).where(places, beyond))


@rule("sum", linear=(0,))
def total(
    a: Values, dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None
) -> Values:
    return reduce(ADD, a, dim, keepdim)


@rule("mean", linear=(0,))
def mean(
    a: Values, dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None
) -> Values:
    sums = total(a, dim, keepdim)
    return divide(sums, a.ids.size // sums.ids.size)


@rule("prod")
def product(
    a: Values, dim: Axes = None, keepdim: bool = False, dtype: torch.dtype | None = None
) -> Values:
    return reduce(MULTIPLY, a, dim, keepdim)


@rule("_trilinear")
def sum_of_triple_products(
    a: Values,
    b: Values,
    c: Values,
    added_to_a: list[int],
    added_to_b: list[int],
    added_to_c: list[int],
    summed: list[int],
    unrolled: int = 1,
) -> Values:
    """The work of a `Bilinear` layer. Each factor first gets the axes that it lacks."""
    factors = zip((a, b, c), (added_to_a, added_to_b, added_to_c), strict=True)
    a, b, c = (factor.like(np.expand_dims(factor.ids, added)) for factor, added in factors)
    return total(a * b * c, summed) if summed else a * b * c


@rule("var")
def variance(
    a: Values, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> Values:
    centred = a - mean(a, dim, keepdim=True)
    squares = total(centred * centred, dim, keepdim)
    count = a.ids.size // squares.ids.size
    return squares / (count - (1 if correction is None else correction))


@rule("std")
def standard_deviation(
    a: Values, dim: Axes = None, correction: float | None = None, keepdim: bool = False
) -> Values:
    return variance(a, dim, correction, keepdim).sqrt()


@rule("amax", "amin")
def extreme(a: Values, dim: Axes = None, keepdim: bool = False, *, call: Call) -> Values:
    return reduce(_EXTREMES[call.name[-3:]], a, dim, keepdim)


@rule("argmax", "argmin")
def place_of_extreme(
    a: Values, dim: int | None = None, keepdim: bool = False, *, call: Call
) -> Values:
    rows = a.reshape(-1) if dim is None or not a.ndim else a.moveaxis(dim, -1)
    best = fold(_EXTREMES[call.name[-3:]], rows)
    return first_place_of(best, rows, np.arange(rows.shape[-1]))


@rule("max", "min")
def extreme_with_place(
    a: Values, dim: int | None = None, keepdim: bool = False, *, call: Call
) -> Values | tuple[Values, Values]:
    best = extreme(a, dim, keepdim, call=call)
    return best if dim is None else (best, place_of_extreme(a, dim, call=call))


@rule("any", "all")
def any_or_all(a: Values, dim: Axes = None, keepdim: bool = False, *, call: Call) -> Values:
    return reduce(MAXIMUM if call.name == "any" else MULTIPLY, truth(a), dim, keepdim)


@rule("cumsum", linear=(0,))
def running_sum(a: Values, dim: int, dtype: torch.dtype | None = None) -> Values:
    return _scan(ADD, a, dim)


@rule("cumprod")
def running_product(a: Values, dim: int, dtype: torch.dtype | None = None) -> Values:
    return _scan(MULTIPLY, a, dim)


def _scan(function: Elementwise, a: Values, dim: int) -> Values:
    """Hillis and Steele's: each round doubles the number of entries that a result covers."""
    ids = np.moveaxis(np.atleast_1d(a.ids), dim, -1)
    covered = 1
    while covered < ids.shape[-1]:
        combined = a.graph.apply(function, ids[..., covered:], ids[..., :-covered])
        ids = np.concatenate([ids[..., :covered], combined], -1)
        covered *= 2
    return a.like(np.moveaxis(ids, -1, dim))
