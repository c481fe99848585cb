"""Primitives that compute nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchcdm.compiler.primitives.primitive import Ids, Node, Primitive, Writer
from torchcdm.compiler.refusal import Unfusable


@dataclass(frozen=True)
class Input(Primitive):
    """An argument of the program."""

    name: str

    runs_in_warps = True

    def cost(self, node: Node) -> float:
        return 0

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        """Its array is the caller's."""


@dataclass(frozen=True, eq=False)
class Gather(Primitive):
    """Lays scalars side by side in memory. Each operand goes to its own `places`."""

    places: Sequence[Ids]

    reads_memory = False
    runs_in_warps = True

    def cost(self, node: Node) -> float:
        return node.size

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        (node,) = nodes
        for places, ids in zip(self.places, node.operands, strict=True):
            writer.assign(node, places, ids)


@dataclass(frozen=True, eq=False)
class Unsupported(Primitive):
    """Results that the compiler cannot compute. That matters only if the program needs them."""

    what: str

    def refusal(self) -> Unfusable:
        return Unfusable(f"the field uses {self.what}, which has no fused form")

    def cost(self, node: Node) -> float:
        raise self.refusal()

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        raise self.refusal()
