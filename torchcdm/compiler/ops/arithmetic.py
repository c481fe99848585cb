"""Sums, products, quotients, powers and rounding."""

import math

import torch

from torchcdm.compiler.primitives import Libm
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.values import Operand, Values

# One instruction each, on any recent processor.
FLOOR = Libm("floor", additions=2, switches=True)
CEIL = Libm("ceil", additions=2, switches=True)
TRUNC = Libm("trunc", additions=2, switches=True)
RINT = Libm("rint", additions=2, switches=True)

POW = Libm("pow", additions=200, arity=2)
FMOD = Libm("fmod", arity=2)

# Up to this exponent, a few products and a square root are faster than pow, and as accurate.
_LARGEST_EXPANDED_POWER = 16

_ROUNDINGS = {"floor": FLOOR, "ceil": CEIL, "trunc": TRUNC, "round": RINT}


@rule("neg", linear=(0,))
def negative(a: Values) -> Values:
    return -a


@rule("abs")
def absolute(a: Values) -> Values:
    return abs(a)


@rule("add", linear=(0, 1))
def add(a: Values, b: Operand, alpha: float = 1, *, call: Call) -> Values:
    total = a + a.lift(b) * alpha
    is_logical_or = getattr(call.results[0], "dtype", None) == torch.bool
    return total > 0 if is_logical_or else total


@rule("sub", linear=(0, 1))
def subtract(a: Values, b: Operand, alpha: float = 1) -> Values:
    return a - a.lift(b) * alpha


@rule("rsub", linear=(0, 1))
def subtract_from(a: Values, b: Operand, alpha: float = 1) -> Values:
    return b - a * alpha


@rule("mul")
def multiply(a: Values, b: Operand) -> Values:
    return a * b


@rule("div")
def divide(a: Values, b: Operand, rounding_mode: str | None = None) -> Values:
    if rounding_mode == "floor":
        return floor_divide(a, b)
    has_exact_inverse = isinstance(b, int | float) and abs(math.frexp(b)[0]) == 0.5  # 2ᵏ
    quotient = a * (1 / b) if has_exact_inverse else a / b
    return quotient.apply(TRUNC) if rounding_mode == "trunc" else quotient


@rule("floor_divide")
def floor_divide(a: Values, b: Operand) -> Values:
    """It agrees with the remainder, as in Python: 1 // 0.1 is 9, though 1/0.1 rounds to 10."""
    return ((a - remainder(a, b)) / b).apply(RINT)


@rule("fmod")
def truncated_remainder(a: Values, b: Operand) -> Values:
    return a.apply(FMOD, b)


@rule("remainder")
def remainder(a: Values, b: Operand) -> Values:
    """It has the sign of b, where fmod's has that of a."""
    rest, b = a.apply(FMOD, b), a.lift(b)
    has_wrong_sign = rest.differs(0) * (rest < 0).differs(b < 0)
    return has_wrong_sign.where(rest + b, rest)


@rule(*_ROUNDINGS)
def rounded(a: Values, *, call: Call) -> Values:
    return a.apply(_ROUNDINGS[call.name])


@rule("reciprocal")
def reciprocal(a: Values) -> Values:
    return 1 / a


@rule("sqrt")
def square_root(a: Values) -> Values:
    return a.sqrt()


@rule("rsqrt")
def inverse_square_root(a: Values) -> Values:
    return 1 / a.sqrt()


@rule("hypot")
def hypotenuse(a: Values, b: Values) -> Values:
    return (a * a + b * b).sqrt()


@rule("pow")
def power(base: Values, exponent: Operand) -> Values:
    if not isinstance(exponent, int | float):
        return base.apply(POW, exponent)
    is_half_integer = (2 * exponent) % 1 == 0
    if not is_half_integer or abs(exponent) > _LARGEST_EXPANDED_POWER:
        return base.apply(POW, exponent)
    if exponent < 0:
        return 1 / power(base, -exponent)
    if exponent == 0:
        return base.lift(1)
    if exponent % 1:
        return power(base, exponent - 0.5) * base.sqrt()
    root = power(base, exponent // 2)
    return root * root * base if exponent % 2 else root * root
