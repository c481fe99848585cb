"""Exponentials, logarithms, trigonometry, and the activations that are made of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchcdm.compiler.ops.logic import maximum
from torchcdm.compiler.primitives import Libm
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.targets import Target, header
from torchcdm.compiler.values import Values

_SERIES = header(__package__, "series.h")
_EXPONENTIAL = (_SERIES, header(__package__, "exponential.h"))
_LOGARITHM = (_SERIES, header(__package__, "logarithm.h"))
_SINE = (_SERIES, header(__package__, "sine.h"))

_LIBM_SINES = """
#define SINES(n, result, angle, turns) \\
  EACH(i, n) result = turns ? LIBM(cos)(angle) : LIBM(sin)(angle)
"""


@dataclass(frozen=True)
class Sine(Libm):
    """The sine of its argument plus so many quarter turns. Its loops are its own: see sine.h."""

    quarter_turns: int = 0

    @property
    def can_be_inlined(self) -> bool:
        return False

    def statement(self, count: int, result: str, *operands: str) -> str:
        return f"SINES({count}, {result}, {operands[0]}, {self.quarter_turns});"

    def definitions(self, target: Target) -> Sequence[str]:
        if target.has_vector_libm:
            return [*super().definitions(target), _LIBM_SINES]
        return self.text


EXP = Libm("exp", additions=25, text=_EXPONENTIAL)
LOG = Libm("log", additions=40, text=_LOGARITHM)
SIN = Sine("sin", additions=35, text=_SINE)
COS = Sine("cos", additions=35, text=_SINE, quarter_turns=1)
ATAN2 = Libm("atan2", additions=200, arity=2)
SINH = Libm("sinh")
COSH = Libm("cosh")

_FUNCTIONS = [
    *(EXP, LOG, SIN, COS, ATAN2, SINH, COSH),
    Libm("expm1", additions=50, text=_EXPONENTIAL),
    Libm("tanh", additions=35, text=_EXPONENTIAL),
    Libm("log1p", additions=50, text=_LOGARITHM),
    *map(Libm, ["tan", "asin", "acos", "atan", "erf", "erfc"]),
    *map(Libm, ["asinh", "acosh", "atanh"]),
]
_BY_NAME = {function.name: function for function in _FUNCTIONS}


@rule(*_BY_NAME)
def function_of_the_same_name(a: Values, *others: Values, call: Call) -> Values:
    return a.apply(_BY_NAME[call.name], *others)


@rule("exp2")
def exp2(a: Values) -> Values:
    return (a * math.log(2)).apply(EXP)


@rule("log2")
def log2(a: Values) -> Values:
    return a.apply(LOG) / math.log(2)


@rule("log10")
def log10(a: Values) -> Values:
    return a.apply(LOG) / math.log(10)


@rule("sigmoid")
def sigmoid(a: Values) -> Values:
    return 1 / (1 + (-a).apply(EXP))


@rule("relu")
def relu(a: Values) -> Values:
    return maximum(a, 0)


# In each of these the factor beside `grad` is the same for every column, so it is computed once.


@rule("sigmoid_backward")
def sigmoid_backward(grad: Values, y: Values) -> Values:
    return grad * ((1 - y) * y)


@rule("tanh_backward")
def tanh_backward(grad: Values, y: Values) -> Values:
    return grad * (1 - y * y)


@rule("silu_backward")
def silu_backward(grad: Values, a: Values) -> Values:
    gate = sigmoid(a)
    return grad * (gate * (1 + a * (1 - gate)))


@rule("threshold_backward")
def threshold_backward(grad: Values, a: Values, threshold: float) -> Values:
    return (a <= threshold).where(0, grad)


@rule("softshrink_backward")
def softshrink_backward(grad: Values, a: Values, width: float) -> Values:
    return (abs(a) <= width).where(0, grad)
