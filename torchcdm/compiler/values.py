"""Arrays of ids that take arithmetic, so that rules read like formulas."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, Union

import numpy as np
import torch

from torchcdm.compiler.graph import ZERO, Graph, is_constant
from torchcdm.compiler.primitives import Elementwise, Ids
from torchcdm.compiler.primitives import elementwise as functions
from torchcdm.compiler.refusal import Unfusable

Operand: TypeAlias = Union["Values", np.ndarray, float]


def _operator(function: Elementwise, swap: bool = False) -> Callable[["Values", Operand], "Values"]:
    def method(self: "Values", other: Operand) -> "Values":
        return self.lift(other).apply(function, self) if swap else self.apply(function, other)

    return method


@dataclass(frozen=True, eq=False)
class Values:
    """A real tensor of the program. Every number is a float there, and a truth is 0 or 1.

    `dtype` is that of the traced tensor. Only the arguments of a rule have one.
    """

    graph: Graph
    ids: Ids
    dtype: torch.dtype | None = None

    __array_ufunc__ = None  # So that NumPy leaves `array * values` to this class.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    @property
    def ndim(self) -> int:
        return self.ids.ndim

    @property
    def is_constant(self) -> bool:
        return is_constant(self.ids)

    @property
    def is_zero(self) -> bool:
        return bool((self.ids == ZERO).all())

    def integers(self) -> Ids:
        """The values of a constant index."""
        return self.graph.numbers(self.ids).astype(np.int64)

    def like(self, ids: Any) -> "Values":
        """Other scalars of the same program. Moving entries about is NumPy on their ids."""
        return Values(self.graph, np.asarray(ids))

    def lift(self, value: Operand) -> "Values":
        """Numbers as constants of the same program."""
        if isinstance(value, Values):
            return value
        if np.iscomplexobj(value):
            raise Unfusable("with a complex number")
        return self.like(self.graph.constant(value))

    def apply(self, function: Elementwise, *others: Operand) -> "Values":
        """function(self, *others), with broadcasting."""
        operands = [self.ids, *(self.lift(other).ids for other in others)]
        return self.like(self.graph.apply(function, *operands))

    def where(self, chosen: Operand, other: Operand) -> "Values":
        """`chosen` where this is true, and `other` elsewhere."""
        return self.apply(functions.WHERE, chosen, other)

    def equals(self, other: Operand) -> "Values":
        return self.apply(functions.EQUAL, other)

    def differs(self, other: Operand) -> "Values":
        return self.apply(functions.UNEQUAL, other)

    def sqrt(self) -> "Values":
        return self.apply(functions.SQRT)

    def reshape(self, *shape: int) -> "Values":
        return self.like(self.ids.reshape(shape))

    def moveaxis(self, source: Any, destination: Any) -> "Values":
        return self.like(np.moveaxis(self.ids, source, destination))

    @property
    def mT(self) -> "Values":
        return self.like(self.ids.swapaxes(-1, -2))

    def __getitem__(self, index: Any) -> "Values":
        return self.like(self.ids[index])

    def __neg__(self) -> "Values":
        return self.apply(functions.NEGATE)

    def __abs__(self) -> "Values":
        return self.apply(functions.ABS)

    __add__ = _operator(functions.ADD)
    __radd__ = _operator(functions.ADD, swap=True)
    __sub__ = _operator(functions.SUBTRACT)
    __rsub__ = _operator(functions.SUBTRACT, swap=True)
    __mul__ = _operator(functions.MULTIPLY)
    __rmul__ = _operator(functions.MULTIPLY, swap=True)
    __truediv__ = _operator(functions.DIVIDE)
    __rtruediv__ = _operator(functions.DIVIDE, swap=True)
    __lt__ = _operator(functions.LESS)
    __gt__ = _operator(functions.LESS, swap=True)
    __le__ = _operator(functions.LESS_OR_EQUAL)
    __ge__ = _operator(functions.LESS_OR_EQUAL, swap=True)


@dataclass(frozen=True, eq=False)
class Complex:
    """A complex tensor, as a pair of real ones. A part that is known to be zero costs nothing."""

    real: Values
    imag: Values

    def conj(self) -> "Complex":
        return Complex(self.real, -self.imag)

    def map(self, linear: Callable[[Values], Values]) -> "Complex":
        """The image under a real linear map."""
        return Complex(linear(self.real), linear(self.imag))

    def times(self, other: "Complex", product: Callable[[Values, Values], Values]) -> "Complex":
        """The complex form of any bilinear `product` of real tensors."""
        a, b, c, d = self.real, self.imag, other.real, other.imag

        def term(left: Values, right: Values) -> Values:
            return left.lift(0) if left.is_zero or right.is_zero else product(left, right)

        real, imag = term(a, c) + -term(b, d), term(a, d) + term(b, c)
        return Complex(*map(a.like, np.broadcast_arrays(real.ids, imag.ids)))

    def squared_modulus(self) -> Values:
        return self.real * self.real + self.imag * self.imag

    def __add__(self, other: "Complex") -> "Complex":
        return Complex(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: "Complex") -> "Complex":
        return self.times(other, Values.__mul__)

    def __truediv__(self, other: "Complex") -> "Complex":
        if other.imag.is_zero:
            return self.map(lambda part: part / other.real)
        return self * other.conj().map(lambda part: part / other.squared_modulus())


@dataclass(frozen=True, eq=False)
class Sparse:
    """A constant sparse matrix, as the places and the values of its entries."""

    shape: tuple[int, int]
    rows: Ids
    columns: Ids
    entries: Values

    @property
    def mT(self) -> "Sparse":
        return Sparse((self.shape[1], self.shape[0]), self.columns, self.rows, self.entries)
