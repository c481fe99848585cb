"""Complex arithmetic, on pairs of reals. Linear operations need no rule here."""

import torch

from torchcdm.compiler.ops.arithmetic import hypotenuse
from torchcdm.compiler.ops.elementary import ATAN2, COS, COSH, EXP, LOG, SIN, SINH
from torchcdm.compiler.ops.logic import converted
from torchcdm.compiler.ops.product import matmul
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import Call, complex_rule
from torchcdm.compiler.values import Complex, Values

Number = Complex | float

_LARGEST_EXPANDED_POWER = 16  # Beyond this, the logarithm is faster than products.


def _lifted(a: Number, beside: Number) -> Complex:
    if isinstance(a, Complex):
        return a
    assert isinstance(beside, Complex)
    return Complex(beside.real.lift(a), beside.real.lift(0))


@complex_rule("complex")
def from_parts(real: Complex, imag: Complex) -> Complex:
    return Complex(real.real, imag.real)


@complex_rule("polar")
def from_polar(modulus: Complex, angle: Complex) -> Complex:
    return _unit(angle.real).map(lambda part: modulus.real * part)


@complex_rule("_to_copy")
def convert(a: Complex, dtype: torch.dtype | None = None, **placement: object) -> Complex | Values:
    if dtype is None or dtype.is_complex:
        return a
    return converted(a.squared_modulus() if dtype == torch.bool else a.real, dtype)


@complex_rule("copy")
def copy(
    target: Complex, source: Number, non_blocking: bool = False, *, call: Call
) -> Complex | Values:
    return convert(_lifted(source, target), getattr(call.results[0], "dtype", None))


@complex_rule("_conj_physical", "conj_physical")
def conjugate(a: Complex) -> Complex:
    return a.conj()


@complex_rule("mul")
def multiply(a: Number, b: Number) -> Complex:
    return _lifted(a, b) * _lifted(b, a)


@complex_rule("div")
def divide(a: Number, b: Number) -> Complex:
    return _lifted(a, b) / _lifted(b, a)


@complex_rule("reciprocal")
def reciprocal(a: Complex) -> Complex:
    return divide(1, a)


@complex_rule("mm", "bmm", "mv", "dot")
def product(a: Complex, b: Complex) -> Complex:
    return a.times(b, matmul)


@complex_rule("vdot")
def inner_product(a: Complex, b: Complex) -> Complex:
    return product(a.conj(), b)


@complex_rule("addmm", "baddbmm")
def product_plus(
    bias: Complex, a: Complex, b: Complex, beta: float = 1, alpha: float = 1
) -> Complex:
    if isinstance(beta, complex) or isinstance(alpha, complex):
        raise Unfusable("with a complex factor")
    scaled = multiply(product(a, b), alpha)
    return scaled + multiply(bias, beta) if beta else scaled


@complex_rule("eq", "ne")
def compare(a: Complex, b: Number, *, call: Call) -> Values:
    b = _lifted(b, a)
    equal = a.real.equals(b.real) * a.imag.equals(b.imag)
    return equal if call.name == "eq" else 1 - equal


@complex_rule("abs")
def modulus(a: Complex) -> Values:
    return hypotenuse(a.real, a.imag)


@complex_rule("angle")
def angle(a: Complex) -> Values:
    return a.imag.apply(ATAN2, a.real)


@complex_rule("sgn")
def direction(a: Complex) -> Complex:
    size = modulus(a)
    return a.map(lambda part: size.equals(0).where(0, part / size))


@complex_rule("exp")
def exp(a: Complex) -> Complex:
    unit = _unit(a.imag)
    return unit if a.real.is_zero else unit.map(lambda part: a.real.apply(EXP) * part)


@complex_rule("log")
def log(a: Complex) -> Complex:
    return Complex(modulus(a).apply(LOG), angle(a))


@complex_rule("pow")
def power(base: Number, exponent: Number) -> Complex:
    is_whole = isinstance(exponent, int | float) and exponent % 1 == 0
    if isinstance(exponent, Complex) or not is_whole or abs(exponent) > _LARGEST_EXPANDED_POWER:
        return exp(multiply(log(_lifted(base, exponent)), exponent))
    if exponent < 0:
        return reciprocal(power(base, -exponent))
    if exponent == 0:
        return _lifted(1, base)
    root = power(base, exponent // 2)
    return multiply(root * root, base) if exponent % 2 else root * root


@complex_rule("sqrt")
def square_root(a: Complex) -> Complex:
    return _unit(angle(a) * 0.5).map(lambda part: modulus(a).sqrt() * part)


@complex_rule("sin", "cos", "sinh", "cosh", "tanh", "tan")
def trigonometric(a: Complex, *, call: Call) -> Complex:
    x, y = (a.real, a.imag) if call.name.endswith("h") else (-a.imag, a.real)  # a, or ia.
    sinh_x, cosh_x = x.apply(SINH), x.apply(COSH)
    sinh = Complex(sinh_x * y.apply(COS), cosh_x * y.apply(SIN))
    cosh = Complex(cosh_x * y.apply(COS), sinh_x * y.apply(SIN))
    if call.name.startswith("cos"):
        return cosh
    odd = sinh if call.name.startswith("sin") else sinh / cosh
    return odd if call.name.endswith("h") else Complex(odd.imag, -odd.real)


@complex_rule("sigmoid")
def sigmoid(a: Complex) -> Complex:
    return reciprocal(_lifted(1, a) + exp(a.map(Values.__neg__)))


@complex_rule("tanh_backward")
def tanh_backward(grad: Complex, y: Complex) -> Complex:
    return grad * (_lifted(1, y) + (y * y).map(Values.__neg__)).conj()


@complex_rule("sigmoid_backward")
def sigmoid_backward(grad: Complex, y: Complex) -> Complex:
    return grad * (y * (_lifted(1, y) + y.map(Values.__neg__))).conj()


def _unit(angle: Values) -> Complex:
    return Complex(angle.apply(COS), angle.apply(SIN))
