"""Comparisons, choices and conversions. A truth is the number 0 or 1."""

import torch

from torchcdm.compiler.ops.arithmetic import TRUNC
from torchcdm.compiler.primitives.elementwise import MAXIMUM, MINIMUM
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.values import Operand, Values

_COMPARISONS = {
    "lt": Values.__lt__,
    "le": Values.__le__,
    "gt": Values.__gt__,
    "ge": Values.__ge__,
    "eq": Values.equals,
    "ne": Values.differs,
}


def truth(a: Values) -> Values:
    return a if a.dtype == torch.bool else a.differs(0)


@rule(*_COMPARISONS)
def compare(a: Values, b: Operand, *, call: Call) -> Values:
    return _COMPARISONS[call.name](a, b)


@rule("isnan")
def is_nan(a: Values) -> Values:
    return a.differs(a)


@rule("sign", "sgn")
def sign(a: Values) -> Values:
    return (a > 0) - (a < 0)


@rule("logical_not", "bitwise_not")
def logical_not(a: Values, *, call: Call) -> Values:
    _require_truths(call)
    return 1 - truth(a)


@rule("logical_and", "bitwise_and")
def logical_and(a: Values, b: Operand, *, call: Call) -> Values:
    _require_truths(call)
    return truth(a) * truth(a.lift(b))


@rule("logical_or", "bitwise_or")
def logical_or(a: Values, b: Operand, *, call: Call) -> Values:
    _require_truths(call)
    return truth(a).apply(MAXIMUM, truth(a.lift(b)))


@rule("logical_xor", "bitwise_xor")
def logical_xor(a: Values, b: Operand, *, call: Call) -> Values:
    _require_truths(call)
    return truth(a).differs(truth(a.lift(b)))


@rule("where", linear=(1, 2))
def where(condition: Values, chosen: Operand, other: Operand) -> Values:
    return condition.where(chosen, other)


@rule("masked_fill", linear=(0, 2))
def masked_fill(a: Values, mask: Values, value: Operand) -> Values:
    return mask.where(value, a)


@rule("maximum")
def maximum(a: Values, b: Operand) -> Values:
    return a.apply(MAXIMUM, b)


@rule("minimum")
def minimum(a: Values, b: Operand) -> Values:
    return a.apply(MINIMUM, b)


@rule("fmax", "fmin")
def extreme_of_numbers(a: Values, b: Values, *, call: Call) -> Values:
    """A NaN gives way to the other."""
    best = maximum(a, b) if call.name == "fmax" else minimum(a, b)
    return is_nan(a).where(b, is_nan(b).where(a, best))


@rule("copysign")
def with_sign_of(a: Values, b: Operand) -> Values:
    """The reciprocal shows the sign of a zero."""
    b = a.lift(b)
    return (minimum(b, 1 / b) < 0).where(-abs(a), abs(a))


@rule("hardshrink_backward")
def where_not_shrunk(cotangent: Values, a: Values, threshold: float) -> Values:
    return (abs(a) <= threshold).where(0, cotangent)


@rule("clamp", "clamp_min")
def clamp(a: Values, min: Operand | None = None, max: Operand | None = None) -> Values:
    a = a if min is None else maximum(a, min)
    return a if max is None else minimum(a, max)


rule("clamp_max")(minimum)


@rule("fill", linear=(0, 1))
def fill(a: Values, value: Operand) -> Values:
    return a.lift(value)


@rule("zero", linear=(0,))
def zero(a: Values) -> Values:
    return a.lift(0)


@rule("_to_copy")
def converted(a: Values, dtype: torch.dtype | None = None, **placement: object) -> Values:
    if dtype is None or dtype.is_floating_point:
        return a
    if dtype == torch.bool:
        return truth(a)
    return a.apply(TRUNC) if a.dtype is None or a.dtype.is_floating_point else a


@rule("copy")
def copy(target: Values, source: Operand, non_blocking: bool = False) -> Values:
    return converted(target.lift(source), target.dtype)


def _require_truths(call: Call) -> None:
    if call.name.startswith("bitwise") and getattr(call.results[0], "dtype", None) != torch.bool:
        raise Unfusable("on integers")
