"""A primitive is one operation of the compiler. A node is one use of it."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from torchcdm.compiler.targets import Target

Ids = NDArray[np.int64]
"""Each scalar of a program has an integer id, so an array of them stands for a tensor."""


@dataclass(frozen=True, eq=False)
class Node:
    """Computes the scalars with ids from `start` on, which lie side by side in memory.

    Attributes:
        operands: each is flat, and is either constants or scalars of one other node.
        per_column: whether it has a value for each column. A program is traced with one column,
            and written for any number.
    """

    primitive: "Primitive"
    start: int
    size: int
    operands: Sequence[Ids]
    per_column: bool

    @property
    def ids(self) -> Ids:
        return np.arange(self.start, self.start + self.size)


class Pointer(NamedTuple):
    """An argument of a generated function."""

    type: str
    address: str


class Writer(Protocol):
    """What a primitive can ask for as it writes its C."""

    target: Target

    def columns(self, node: Node | None) -> int:
        """How many copies of the node's values lie in its array, one after another."""

    def source(self, ids: Ids) -> Node | None:
        """The node that computes these scalars, or None for constants."""

    def array(self, node: Node) -> Pointer:
        """Where the node's values are."""

    def offset(self, node: Node) -> int:
        """The same, as a distance from `work`. Only a large program has that."""

    def scratch(self, size: int) -> Pointer:
        """An array that lasts for this step."""

    def pool(self, ids: Ids) -> Pointer:
        """Constants, in this order. They reach the program by pointer, so need no new build."""

    def table(self, integers: Ids) -> Pointer:
        """Integers, which reach the program by pointer too."""

    def assign(self, node: Node, places: Ids, ids: Ids) -> None:
        """Write loops that put the scalars `ids` at these places of the node's array."""

    def call(self, body: Sequence[str], **pointers: Pointer) -> None:
        """Run these lines of C. Steps with equal lines share one function."""


class Primitive(ABC):
    """Holds an operation's shapes, its cost, and its text for each target."""

    reads_memory: ClassVar[bool] = True  # Whether its operands must be stored, not inlined.
    runs_in_lanes: ClassVar[bool] = True  # Whether a small program can hold it.
    runs_in_warps: ClassVar[bool] = False  # Whether its text keeps the rules of `targets/warp.h`.
    sums_columns: ClassVar[bool] = False  # Whether it has one value for all its operands' columns.
    switches: bool = False  # Whether its value is piecewise constant, so that it marks a branch.

    @abstractmethod
    def cost(self, node: Node) -> float:
        """For one column, in units of one addition within a vectorised loop."""

    @abstractmethod
    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        """Write one step. It has several nodes only if they have the same `batch_key`."""

    def definitions(self, target: Target) -> Sequence[str]:
        """The blocks of C that its text needs. Each is included once, in order."""
        return ()

    @property
    def constants(self) -> Sequence[Ids]:
        """The dense weights that it holds beside its operands, and must bring into the cache."""
        return ()

    @property
    def key(self) -> Hashable:
        """Equal for primitives that compute the same from the same operands."""
        return self

    def batch_key(self) -> Hashable | None:
        """Equal for nodes that are faster in one step, as those that read the same weights are."""
        return None
