"""The derivatives of the element-wise primitives."""

import math
from collections.abc import Callable, Sequence

from torchcdm.compiler.graph import ZERO
from torchcdm.compiler.ops.arithmetic import POW, TRUNC
from torchcdm.compiler.ops.elementary import COS, COSH, EXP, LOG, SIN, SINH
from torchcdm.compiler.ops.logic import sign
from torchcdm.compiler.primitives import Elementwise, Node
from torchcdm.compiler.primitives import elementwise as basic
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.reverse.sweep import Sweep, hand_back
from torchcdm.compiler.values import Operand, Values

Partials = Callable[..., Sequence[Operand | None]]
"""From the result y and the operands, to the partial derivative in each operand."""

TIMES_UNLESS_ZERO = Elementwise(
    "times_unless_zero",
    additions=3,
    text=("INLINE real r_times_unless_zero(real a, real b) { return r_where(a, a * b, S(0)); }",),
)
_TWO_OVER_ROOT_PI = 2 / math.sqrt(math.pi)


def _share_of_maximum(a: Values, b: Values) -> Values:
    """At a tie each operand has half, as in torch, unless the other is a constant bound."""
    return (a > b) if a.is_constant or b.is_constant else ((a > b) + (a >= b)) * 0.5


PARTIALS: dict[str, Partials] = {
    basic.NEGATE.name: lambda y, a: [-y.lift(1)],
    basic.MULTIPLY.name: lambda y, a, b: [b, a],
    basic.DIVIDE.name: lambda y, a, b: [1 / b, -(y / b)],
    "maximum": lambda y, a, b: [_share_of_maximum(a, b), _share_of_maximum(b, a)],
    "minimum": lambda y, a, b: [_share_of_maximum(b, a), _share_of_maximum(a, b)],
    "abs": lambda y, a: [sign(a)],
    "sqrt": lambda y, a: [0.5 / y],
    "pow": lambda y, a, b: [b * a.apply(POW, b - 1), a.equals(0).where(0, y * a.apply(LOG))],
    "fmod": lambda y, a, b: [1, -(a / b).apply(TRUNC)],
    "exp": lambda y, a: [y],
    "expm1": lambda y, a: [y + 1],
    "log": lambda y, a: [1 / a],
    "log1p": lambda y, a: [1 / (1 + a)],
    "sin": lambda y, a: [a.apply(COS)],
    "cos": lambda y, a: [-a.apply(SIN)],
    "tan": lambda y, a: [1 + y * y],
    "asin": lambda y, a: [1 / (1 - a * a).sqrt()],
    "acos": lambda y, a: [-1 / (1 - a * a).sqrt()],
    "atan": lambda y, a: [1 / (1 + a * a)],
    "atan2": lambda y, a, b: [b / (a * a + b * b), -(a / (a * a + b * b))],
    "sinh": lambda y, a: [a.apply(COSH)],
    "cosh": lambda y, a: [a.apply(SINH)],
    "tanh": lambda y, a: [1 - y * y],
    "asinh": lambda y, a: [1 / (a * a + 1).sqrt()],
    "acosh": lambda y, a: [1 / (a * a - 1).sqrt()],
    "atanh": lambda y, a: [1 / (1 - a * a)],
    "erf": lambda y, a: [_TWO_OVER_ROOT_PI * (-(a * a)).apply(EXP)],
    "erfc": lambda y, a: [-_TWO_OVER_ROOT_PI * (-(a * a)).apply(EXP)],
    "checked_index": lambda y, a, size: [None, None],
    basic.DETACH.name: lambda y, a: [None],
}


@hand_back.register
def _elementwise(function: Elementwise, node: Node, cotangent: Values, sweep: Sweep) -> None:
    for ids, term in zip(node.operands, _terms(function, node, cotangent, sweep), strict=True):
        if term is not None and sweep.wants(ids):
            sweep.add(ids, term)


def _terms(function: Elementwise, node: Node, g: Values, sweep: Sweep) -> Sequence[Values | None]:
    operands = [sweep.values(ids) for ids in node.operands]
    if function is basic.ADD:
        return [g, g]
    if function is basic.SUBTRACT:
        return [g, -g]
    if function is basic.WHERE:
        return [None, operands[0].where(g, 0), operands[0].where(0, g)]
    if function.name not in PARTIALS:
        raise Unfusable(f"the compiler has no reverse pass for {function.name}")
    partials = PARTIALS[function.name](sweep.values(node.ids), *operands)
    # A zero cotangent must stay zero beside an infinite derivative, as in a saturated sigmoid.
    is_bounded = function is basic.NEGATE or (function is basic.MULTIPLY and not sweep.has_choices)
    times = basic.MULTIPLY if is_bounded else TIMES_UNLESS_ZERO
    return [None if partial is None else _scaled(g, times, partial) for partial in partials]


def _scaled(g: Values, times: Elementwise, partial: Operand) -> Values:
    """Entries that are known to be zero are left out."""
    ids, factors = g.ids.copy(), g.lift(partial)
    used = ids != ZERO
    factors = factors if not factors.ndim else factors[used]
    ids[used] = g[used].apply(basic.MULTIPLY if factors.is_constant else times, factors).ids
    return g.like(ids)
