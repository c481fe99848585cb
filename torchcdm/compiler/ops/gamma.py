"""The logarithm of the gamma function, and its derivative."""

import math

from torchcdm.compiler.ops.elementary import LOG
from torchcdm.compiler.primitives import Libm
from torchcdm.compiler.rules import rule
from torchcdm.compiler.values import Values

LOG_GAMMA = Libm("lgamma")
TAN = Libm("tan")

# From this argument on, the series below is exact in float64.
SHIFT = 10

# B₂ₖ/2k, the coefficients of z⁻²ᵏ in ln z − 1/2z − ψ(z), from Bernoulli's numbers.
SERIES = (1 / 12, -1 / 120, 1 / 252, -1 / 240, 1 / 132, -691 / 32760, 1 / 12)


@rule("lgamma")
def log_gamma(a: Values) -> Values:
    return a.apply(LOG_GAMMA)


@rule("digamma")
def digamma(a: Values) -> Values:
    """ψ(a), by the reflection ψ(a) = ψ(1 − a) − π cot πa where a is negative."""
    negative = a < 0
    direct = _digamma_of_positive(negative.where(1 - a, a))
    reflected = direct - math.pi / (math.pi * a).apply(TAN)
    return negative.where(reflected, direct)


def _digamma_of_positive(a: Values) -> Values:
    """The series at a + SHIFT, brought back by ψ(z) = ψ(z + 1) − 1/z."""
    z = a + SHIFT
    inverse_square = 1 / (z * z)
    tail = SERIES[-1] * inverse_square
    for coefficient in reversed(SERIES[:-1]):
        tail = (tail + coefficient) * inverse_square
    value = z.apply(LOG) - 1 / (2 * z) - tail
    for offset in range(SHIFT):
        value = value - 1 / (a + offset)
    return value
