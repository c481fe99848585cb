"""What each aten operation means, in terms of the kernel's few functions.

An operation with no rule here is tried through torch's own decompositions.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchcdm.engines.fused.graph import ONE, ZERO, Ids, Values

# These only move entries about, or fill with zeros, so they are run on the ids themselves. The
# numbers say which arguments hold data. Any other tensor is an index, and must be constant.
MOVES = {
    **dict.fromkeys(["clone", "cat", "stack", "roll", "flip", "repeat", "_unsafe_view"], (0,)),
    **dict.fromkeys(["index", "index_select", "gather", "take", "tril", "triu"], (0,)),
    **dict.fromkeys(["select_backward", "slice_backward", "diagonal_backward"], (0,)),
    **dict.fromkeys(["diag_embed", "reflection_pad1d", "replication_pad1d"], (0,)),
    **dict.fromkeys(["copy", "select_scatter", "slice_scatter", "diagonal_scatter"], (0, 1)),
    "index_put": (0, 2),
    "index_copy": (0, 3),
    "scatter": (0, 3),
}

_FUNCTIONS = [
    *("neg", "abs", "sqrt", "exp", "expm1", "log", "log1p", "tanh", "sin", "cos", "tan", "asin"),
    *("acos", "atan", "sinh", "cosh", "asinh", "acosh", "atanh", "erf", "erfc", "floor", "ceil"),
    *("trunc", "mul", "atan2", "fmod", "maximum", "minimum", "lt", "le", "eq", "ne"),
]
_UNROLLED_PRODUCT = 64  # Up to this many weights, a product is plain arithmetic.


def _function(op: str) -> Callable[..., Values]:
    return lambda a, *rest: a.call(op, a, *rest)


def _power(base: Values, exponent: Any) -> Values:
    if isinstance(exponent, Values) or abs(exponent) > 16 or (2 * exponent) % 1:
        return base.call("pow", base, exponent)
    if exponent < 0:
        return 1 / _power(base, -exponent)
    if exponent < 1:
        return base.call("sqrt") if exponent else base.lift(1)
    if exponent % 1:
        return _power(base, exponent - 0.5) * base.call("sqrt")
    half = _power(base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def _divide(a: Values, b: Any, rounding_mode: str | None = None) -> Values:
    exact = not isinstance(b, Values) and abs(math.frexp(b)[0]) == 0.5  # A power of two.
    quotient = a * (1 / b) if exact else a / b
    return quotient.call(rounding_mode) if rounding_mode else quotient


def _remainder(a: Values, b: Any) -> Values:
    rest, b = a.call("fmod", a, b), a.lift(b)
    return (_truth(rest) * a.call("ne", rest < 0, b < 0)).where(rest + b, rest)


def _clamp(a: Values, min: Any = None, max: Any = None) -> Values:
    a = a if min is None else a.call("maximum", a, min)
    return a if max is None else a.call("minimum", a, max)


def _truth(a: Values) -> Values:
    return a.call("ne", a, 0)


def _convert(a: Values, dtype: torch.dtype | None = None, **_: Any) -> Values:
    if dtype is None or dtype.is_floating_point:
        return a
    return _truth(a) if dtype == torch.bool else a.call("trunc")


def _fold(op: str, a: Values) -> Values:
    """Reduce the last axis by halves: each round is one loop, and rounding errors stay small."""
    ids = a.ids
    if not ids.shape[-1]:
        return a.like(np.full(ids.shape[:-1], ONE if op == "mul" else ZERO))
    spare = []
    while ids.shape[-1] > 1:
        half, odd = divmod(ids.shape[-1], 2)
        spare += [ids[..., -1:]] * odd
        ids = a.graph.apply(op, ids[..., :half], ids[..., half : 2 * half])
    for last in spare:
        ids = a.graph.apply(op, ids, last)
    return a.like(ids[..., 0])


def _reduction(op: str, average: bool = False) -> Callable[..., Values]:
    def reduce(a: Values, dim: Any = None, keepdim: bool = False, dtype: Any = None) -> Values:
        ids = np.atleast_1d(a.ids)
        axes = [dim] if isinstance(dim, int) else list(dim or range(ids.ndim))
        moved = np.moveaxis(ids, axes, range(-len(axes), 0))
        kept = moved.shape[: -len(axes)]
        rows = moved.reshape(*kept, math.prod(moved.shape[-len(axes) :]))
        total = _fold(op, a.like(rows))
        total = _divide(total, rows.shape[-1]) if average else total
        return a.like(np.expand_dims(total.ids, axes)) if keepdim and a.ids.ndim else total

    return reduce


def _extreme(op: str) -> Callable[..., Any]:
    """max or min. Along an axis, the first index at which it is reached comes too."""

    def reduce(a: Values, dim: int | None = None, keepdim: bool = False) -> Any:
        if dim is None:
            return _reduction(op)(a)
        best = _reduction(op)(a, dim, True)
        places = a.call("eq", a, best).where(np.indices(a.ids.shape)[dim], a.ids.shape[dim] - 1)
        return best, _reduction("minimum")(places, dim, keepdim)

    return reduce


def _pick(a: Values, dim: int, index: Values) -> Values:
    """gather at indices that depend on the state, by trying each."""
    choices = a.ids[..., None].swapaxes(dim % a.ids.ndim, -1)
    chosen = a.call("eq", a.like(index.ids[..., None]), np.arange(choices.shape[-1]))
    return _fold("add", chosen.where(a.like(choices), 0))


def _cumsum(a: Values, dim: int, dtype: Any = None) -> Values:
    ids, reach = np.moveaxis(np.atleast_1d(a.ids), dim, -1), 1
    while reach < ids.shape[-1]:
        sums = a.graph.apply("add", ids[..., reach:], ids[..., :-reach])
        ids, reach = np.concatenate([ids[..., :reach], sums], -1), 2 * reach
    return a.like(np.moveaxis(ids, -1, dim))


def scatter_add(target: Values, places: Ids, terms: Values) -> Values:
    """Add each term to the entry of `target` at its flat position."""
    terms_ids = np.broadcast_to(terms.ids, places.shape).ravel()
    order = np.argsort(places.ravel(), kind="stable")
    sorted_places = places.ravel()[order]
    rank = np.arange(len(order)) - np.searchsorted(sorted_places, sorted_places)
    table = np.full((target.ids.size, rank.max(initial=0) + 1), ZERO)
    table[sorted_places, rank] = terms_ids[order]
    return target + target.like(_fold("add", target.like(table)).ids.reshape(target.ids.shape))


def product(a: Values | np.ndarray, b: Values | np.ndarray) -> Values:
    """A matrix product over the last two axes. A constant factor comes as an array of numbers."""
    if not isinstance(a, Values):
        assert isinstance(b, Values)
        return b.like(
            product(b.like(b.ids.swapaxes(-1, -2)), a.swapaxes(-1, -2)).ids.swapaxes(-1, -2)
        )
    if isinstance(b, Values) or math.prod(b.shape[-2:]) <= _UNROLLED_PRODUCT:
        right = a.lift(b).ids.swapaxes(-1, -2)
        return _fold("add", a.like(a.ids[..., :, None, :]) * a.like(right[..., None, :, :]))
    rows = [
        a.graph.add(
            "dense", b.shape[-1], [a.graph.gather(a.ids[index]).ids], data=b[index[:-1]]
        ).ids
        for index in np.ndindex(a.ids.shape[:-1])
    ]
    return a.like(np.reshape(rows, (*a.ids.shape[:-1], -1)))


def _sign(a: Values) -> Values:
    return (a > 0) - (a < 0)


def _scaled(b: Any, alpha: Any) -> Any:
    return b if alpha == 1 else b * alpha


RULES: dict[str, Callable[..., Any]] = {
    **{op: _function(op) for op in _FUNCTIONS},
    "add": lambda a, b, alpha=1: a + _scaled(b, alpha),
    "sub": lambda a, b, alpha=1: a - _scaled(b, alpha),
    "rsub": lambda a, b, alpha=1: b - _scaled(a, alpha),
    "div": _divide,
    "floor_divide": lambda a, b: _divide(a, b, "floor"),
    "remainder": _remainder,
    "pow": _power,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.call("sqrt"),
    "exp2": lambda a: (a * math.log(2)).call("exp"),
    "log2": lambda a: a.call("log") / math.log(2),
    "log10": lambda a: a.call("log") / math.log(10),
    "hypot": lambda a, b: (a * a + b * b).call("sqrt"),
    "round": lambda a: a.call("rint"),
    "sign": _sign,
    "sgn": _sign,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "isnan": lambda a: a.call("ne", a, a),
    "where": lambda condition, a, b: condition.where(a, b),
    "masked_fill": lambda a, mask, value: mask.where(value, a),
    "fill": lambda a, value: a.lift(value),
    "zero": lambda a: a.lift(0),
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda a, max: _clamp(a, None, max),
    "relu": lambda a: _clamp(a, 0),
    "threshold_backward": lambda grad, a, threshold: (a <= threshold).where(0, grad),
    "sigmoid": lambda a: 1 / (1 + (-a).call("exp")),
    "sigmoid_backward": lambda grad, y: grad * ((1 - y) * y),
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "logical_not": lambda a: a.call("eq", a, 0),
    "logical_and": lambda a, b: _truth(a) * _truth(b),
    "logical_or": lambda a, b: _truth(_truth(a) + _truth(b)),
    "logical_xor": lambda a, b: a.call("ne", _truth(a), _truth(b)),
    "_to_copy": _convert,
    "sum": _reduction("add"),
    "mean": _reduction("add", average=True),
    "prod": _reduction("mul"),
    "amax": _reduction("maximum"),
    "amin": _reduction("minimum"),
    "max": _extreme("maximum"),
    "min": _extreme("minimum"),
    "cumsum": _cumsum,
    "gather": _pick,
    "softshrink_backward": lambda grad, a, width: (a.call("abs") <= width).where(0, grad),
}


def _variance(a: Values, dim: Any = None, correction: Any = None, keepdim: bool = False) -> Values:
    centred = a - RULES["mean"](a, dim, True)
    total = RULES["sum"](centred * centred, dim, keepdim)
    return total / (a.ids.size // total.ids.size - (1 if correction is None else correction))


RULES["var"] = _variance
RULES["std"] = lambda *args, **options: _variance(*args, **options).call("sqrt")
