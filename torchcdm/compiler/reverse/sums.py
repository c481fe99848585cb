"""The primitives that only a reverse pass needs."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.primitives import Ids, Node, Pointer, Primitive, Writer
from torchcdm.compiler.targets import Target, header

_TEXT = header(__package__, "outer.h")


@dataclass(frozen=True)
class ColumnSum(Primitive):
    """The sum of a stored operand over the columns."""

    sums_columns = True

    def cost(self, node: Node) -> float:
        return node.size

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        (node,) = nodes
        (ids,) = node.operands
        source = writer.source(ids)
        assert source is not None
        terms = Pointer("const real", f"{writer.array(source).address} + {ids[0] - source.start}")
        body = [
            f"EACH(i, {node.size}) sum[i] = terms[i];",
            f"REPEAT(c, {writer.columns(source) - 1})",
            f"  EACH(i, {node.size}) sum[i] += terms[{source.size} * (c + 1) + i];",
        ]
        writer.call(body, sum=writer.array(node), terms=terms)


@dataclass(frozen=True, eq=False)
class OuterSum(Primitive):
    """Adds Σ xᵀg, over rows and columns, to the gradient (batch, depth, length) of dense weights.

    The operands are x (batch, rows, depth) and g (batch, rows, length), each the whole of a node.
    The gradient lies at `offset` in the program's array `products`, and is never reset here.
    """

    offset: int
    batch: int
    depth: int
    length: int

    runs_in_lanes = False
    sums_columns = True

    def cost(self, node: Node) -> float:
        return len(node.operands[0]) * self.length

    def batch_key(self) -> Hashable:
        return OuterSum, self.offset

    def definitions(self, target: Target) -> Sequence[str]:
        return [_TEXT]

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        lefts, rights = [], []
        for node in nodes:
            x, g = map(writer.source, node.operands)
            columns = max(writer.columns(x), writer.columns(g))
            lefts.append(self._rows(x, self.depth, columns, writer))
            rights.append(self._rows(g, self.length, columns, writer))
        left, right = np.concatenate(lefts, 1), np.concatenate(rights, 1)
        rows, size = left.shape[1], self.depth * self.length
        body = [
            f"REPEAT(b, {self.batch})",
            f"  add_outer_products(sums + {size} * b, all, left + {rows} * b, right + {rows} * b,",
            f"                     {rows}, {self.depth}, {self.length // writer.target.width});",
        ]
        writer.call(
            body,
            sums=Pointer("scalar", f"products + {self.offset}"),
            all=Pointer("const scalar", "work"),
            left=writer.table(left),
            right=writer.table(right),
        )

    def _rows(self, node: Node | None, length: int, columns: int, writer: Writer) -> Ids:
        """Where each row begins, as (batch, columns × rows)."""
        assert node is not None
        starts = np.arange(0, node.size, length).reshape(self.batch, 1, -1)
        shifts = node.per_column * node.size * np.arange(columns)[:, None]
        return writer.offset(node) + (starts + shifts).reshape(self.batch, -1)


@dataclass(frozen=True)
class Accumulator(Primitive):
    """An output that its operands add to themselves."""

    def cost(self, node: Node) -> float:
        return 0

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        """Its operands have done that."""
