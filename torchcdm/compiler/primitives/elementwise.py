"""Functions that act on each scalar alone. They are inlined into the loops that read them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.primitives.primitive import Node, Primitive, Writer
from torchcdm.compiler.targets import Target


@dataclass(frozen=True)
class Elementwise(Primitive):
    """The C function `r_name`, from reals to a real.

    Attributes:
        name: the function's, after its prefix.
        additions: its cost for one scalar.
        switches: whether its value is piecewise constant.
        text: the blocks of C that define it, unless `targets/real.h` does.
    """

    name: str
    additions: float = 1
    switches: bool = False
    text: tuple[str, ...] = ()

    reads_memory = False
    runs_in_warps = True

    def expression(self, *operands: str) -> str:
        return f"r_{self.name}({', '.join(operands)})"

    def statement(self, count: int, result: str, *operands: str) -> str:
        """A loop over `i` that stores the function's values."""
        loop = f"EACH(i, {count}) " if count > 1 else ""
        return f"{loop}{result} = {self.expression(*operands)};"

    @property
    def can_be_inlined(self) -> bool:
        """Whether `expression` is as fast as `statement`."""
        return True

    def cost(self, node: Node) -> float:
        return self.additions * node.size

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        (node,) = nodes
        writer.assign(node, np.arange(node.size), node.ids)

    def definitions(self, target: Target) -> Sequence[str]:
        return self.text


@dataclass(frozen=True)
class Operator(Elementwise):
    """An expression in C's own operators. Its name is that expression, with gaps for operands."""

    def expression(self, *operands: str) -> str:
        return self.name.format(*operands)


@dataclass(frozen=True)
class Libm(Elementwise):
    """The function of this name in C's mathematical library, which every target has.

    The host's library takes one scalar at a time, so `text` may define a faster form for it.
    """

    additions: float = 100
    arity: int = 1

    def definitions(self, target: Target) -> Sequence[str]:
        if self.text and not target.has_vector_libm:
            return self.text
        names = "abc"[: self.arity]
        parameters = ", ".join(f"real {name}" for name in names)
        arguments = ", ".join(f"LANE({name}, l)" for name in names)
        body = f"LANEWISE(LIBM({self.name})({arguments}));"
        return [f"INLINE real r_{self.name}({parameters}) {{ {body} }}"]


COPY = Operator("{}", additions=0)
DETACH = Operator("({})", additions=0)  # A copy through which no gradient passes.
NEGATE = Operator("(-{})")
ADD = Operator("({} + {})")
SUBTRACT = Operator("({} - {})")
MULTIPLY = Operator("({} * {})")
DIVIDE = Operator("({} / {})", additions=8)

LESS = Elementwise("lt", switches=True)
LESS_OR_EQUAL = Elementwise("le", switches=True)
EQUAL = Elementwise("eq", switches=True)
UNEQUAL = Elementwise("ne", switches=True)
WHERE = Elementwise("where", additions=2)
MAXIMUM = Elementwise("maximum", additions=3)
MINIMUM = Elementwise("minimum", additions=3)
ABS = Elementwise("abs")
SQRT = Elementwise("sqrt", additions=16)
