"""A graph of arithmetic in which every scalar has an integer id.

A tensor is an array of ids, so indexing, stacking and reshaping need no rules. A node computes
many scalars with one operation, so the graph's size does not depend on the length of a vector.
"""

import bisect
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int64]
ZERO, ONE = 0, 1
_MOST_NODES = 20_000


class Unfusable(Exception):
    """Why a job cannot run on the fused engine. A `fault` is worth a warning on any job."""

    def __init__(self, reason: str, fault: bool = False) -> None:
        super().__init__(reason)
        self.fault = fault


@dataclass(eq=False)
class Node:
    """The scalars with ids from `start` on. Each operand's ids lie within one other node.

    `op` is a function of kernel.h, or: `input`, `constant`, `unsupported`; `gather`, which puts
    its operands at `places`; or `dense`, which multiplies one whole node by the matrix `data`.
    """

    op: str
    start: int
    size: int
    operands: list[Ids] = field(default_factory=list)
    tangent: bool = False  # Whether it has a value for each column of the frame.
    data: Any = None
    places: list[Ids] = field(default_factory=list)

    @property
    def ids(self) -> Ids:
        return np.arange(self.start, self.start + self.size)


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._starts = np.zeros(_MOST_NODES + 1, dtype=np.int64)
        self._known: dict[Any, Node] = {}
        self.add("constant", 2, data=np.array([0.0, 1.0]))

    def add(self, op: str, size: int, operands: list[Ids] | None = None, **details: Any) -> Node:
        count = len(self.nodes)
        if count == _MOST_NODES:
            raise Unfusable("the field has too many separate operations")
        node = Node(op, int(self._starts[count]), size, operands or [], **details)
        node.tangent |= any(self.source(ids).tangent for ids in node.operands)
        self.nodes.append(node)
        self._starts[count + 1] = node.start + size
        return node

    def source(self, ids: Ids) -> Node:
        return self.nodes[bisect.bisect(self.nodes, ids[0], key=attrgetter("start")) - 1]

    def constant(self, values: Any) -> Ids:
        """New ids for these numbers, which reach the kernel by pointer and so need no new build."""
        values = np.array(values, dtype=np.float64)
        for special in (ZERO, ONE):
            if (values == special).all():
                return np.full(values.shape, special)
        return self.add("constant", values.size, data=values.ravel()).ids.reshape(values.shape)

    def apply(self, op: str, *operands: Ids) -> Ids:
        """An element-wise operation, with broadcasting. Adding 0 and multiplying by 1 are free."""
        spread = np.broadcast_arrays(*operands)
        shape, flat = spread[0].shape, [ids.ravel() for ids in spread]
        result = np.full(flat[0].shape, -1)
        if op in ("add", "sub", "mul", "div"):
            neutral = ZERO if op in ("add", "sub") else ONE
            result = np.where(flat[1] == neutral, flat[0], result)
            if op in ("add", "mul"):
                result = np.where(flat[0] == neutral, flat[1], result)
        pending = np.flatnonzero(result < 0)
        for group in self._groups([ids[pending] for ids in flat]):
            result[pending[group]] = self._node(op, [ids[pending[group]] for ids in flat])
        return result.reshape(shape)

    def _node(self, op: str, operands: list[Ids]) -> Ids:
        """Autograd writes a − b as a + (−b). Move signs outwards, until a sum absorbs them."""
        for place in (1, 0) if op in ("add", "mul") else ():
            source, other = self.source(operands[place]), operands[1 - place]
            if source.op == "neg":
                positive = source.operands[0][operands[place] - source.start]
                if op == "add":
                    return self.apply("sub", other, positive)
                return self.apply("neg", self.apply("mul", other, positive))
        key = (op, *(ids.tobytes() for ids in operands))
        if key not in self._known:
            self._known[key] = self.add(op, len(operands[0]), operands)
        return self._known[key].ids

    def gather(self, ids: Ids) -> Node:
        """These scalars, side by side in memory."""
        flat = ids.ravel()
        places = list(self._groups([flat]))
        return self.add("gather", flat.size, [flat[group] for group in places], places=places)

    def _owners(self, ids: Ids) -> Ids:
        return np.searchsorted(self._starts[: len(self.nodes)], ids, side="right") - 1

    def _groups(self, operands: list[Ids]) -> Iterator[Ids]:
        """Split positions so that, within a group, each operand comes from one node."""
        if len(operands[0]) == 1:
            yield np.zeros(1, dtype=np.int64)
            return
        key = np.zeros(len(operands[0]), dtype=np.int64)
        for ids in operands:
            key = key * _MOST_NODES + self._owners(ids)
        order = np.argsort(key, kind="stable")
        if len(order):
            yield from np.split(order, np.flatnonzero(np.diff(key[order])) + 1)


def _operator(op: str, swap: bool = False) -> Callable[["Values", Any], "Values"]:
    def method(self: "Values", other: Any) -> "Values":
        return self.call(op, other, self) if swap else self.call(op, self, other)

    return method


@dataclass(frozen=True, eq=False)
class Values:
    """An array of ids that takes arithmetic, so that rules read like formulas. Truth is 0 or 1."""

    graph: Graph
    ids: Ids

    def lift(self, value: Any) -> "Values":
        return value if isinstance(value, Values) else self.like(self.graph.constant(value))

    def like(self, ids: Any) -> "Values":
        return Values(self.graph, np.asarray(ids))

    def call(self, op: str, *operands: Any) -> "Values":
        return self.like(self.graph.apply(op, *(self.lift(v).ids for v in operands or (self,))))

    def where(self, chosen: Any, other: Any) -> "Values":
        return self.call("where", self, chosen, other)

    def __neg__(self) -> "Values":
        return self.call("neg")

    __add__, __radd__ = _operator("add"), _operator("add", swap=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swap=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swap=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swap=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swap=True)
    __le__, __ge__ = _operator("le"), _operator("le", swap=True)
