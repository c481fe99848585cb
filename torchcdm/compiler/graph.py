"""A graph of arithmetic in which every scalar has an integer id.

A tensor is an array of ids, so indexing, stacking and reshaping cost nothing. A node computes many
scalars with one primitive, so the graph's size does not depend on the length of a vector.
"""

import bisect
from collections.abc import Hashable, Iterator, Sequence
from operator import attrgetter

import numpy as np
from numpy.typing import ArrayLike, NDArray

from torchcdm.compiler.primitives import Elementwise, Gather, Ids, Node, Primitive
from torchcdm.compiler.primitives.elementwise import ADD, DIVIDE, MULTIPLY, NEGATE, SUBTRACT
from torchcdm.compiler.refusal import Unfusable

# Constants have the lowest ids. That of 0 is 0, so torch's own zero-filling works on ids too.
ZERO, ONE = 0, 1
FIRST_WEIGHT = 2  # The weights come next, in order.
_FIRST_VARIABLE = 2**40

# Beyond these, the graph alone would take minutes or gigabytes.
_MOST_NODES = 50_000
MOST_SCALARS = 50_000_000

_LEFT_IDENTITY = {ADD: ZERO, MULTIPLY: ONE}
_RIGHT_IDENTITY = {ADD: ZERO, SUBTRACT: ZERO, MULTIPLY: ONE, DIVIDE: ONE}

# A loop with fewer jumps in memory than this, for each of its turns, is not worth reordering.
_FEW_JUMPS = 1 / 8
_FEWEST_TURNS_TO_REORDER = 16


def is_constant(ids: Ids) -> bool:
    return bool((ids < _FIRST_VARIABLE).all())


class Graph:
    """`width` is the number of scalars in one of the target's vectors.

    `learnt` says of each weight whether it wants a gradient. Weights are constants whose values are
    given only when the program runs.
    """

    def __init__(self, width: int, learnt: ArrayLike = ()) -> None:
        self.width = width
        self.nodes: list[Node] = []
        self._starts = np.full(_MOST_NODES + 1, _FIRST_VARIABLE)
        learnt = np.asarray(learnt, dtype=bool)
        self.weights = FIRST_WEIGHT + np.arange(len(learnt))
        self._learnt = np.concatenate([[False, False], learnt, [False]])
        self._constants = [np.array([0.0, 1.0]), np.full(len(learnt), np.nan)]
        self._first_ids: dict[bytes, int] = {}
        self._known: dict[Hashable, Node] = {}

    def constant(self, values: ArrayLike) -> Ids:
        """Ids for these numbers. An equal array gets the same, so that work on it is shared."""
        numbers = np.asarray(values, dtype=np.float64)
        for special in (ZERO, ONE):
            if (numbers == special).all():
                return np.full(numbers.shape, special)
        key = numbers.tobytes()
        if key not in self._first_ids:
            self._first_ids[key] = sum(map(len, self._constants))
            self._constants.append(numbers.ravel())
        first = self._first_ids[key]
        return np.arange(first, first + numbers.size).reshape(numbers.shape)

    def numbers(self, ids: Ids) -> np.ndarray:
        """The values of constants. Those of weights are NaN."""
        if len(self._constants) > 1:
            self._constants = [np.concatenate(self._constants)]
        return self._constants[0][ids]

    def is_learnt(self, ids: Ids) -> NDArray[np.bool_]:
        return self._learnt[np.minimum(ids, len(self._learnt) - 1)]

    def is_per_column(self, ids: Ids) -> NDArray[np.bool_]:
        return np.array([False, *(node.per_column for node in self.nodes)])[self._owners(ids)]

    def source(self, ids: Ids) -> Node | None:
        """The node that computes an operand, or None for constants."""
        index = bisect.bisect(self.nodes, ids.flat[0], key=attrgetter("start"))
        return self.nodes[index - 1] if index else None

    def sources(self, node: Node) -> list[Node]:
        return [source for source in map(self.source, node.operands) if source is not None]

    def add(
        self,
        primitive: Primitive,
        size: int,
        operands: Sequence[Ids] = (),
        per_column: bool = False,
    ) -> Node:
        """A new node. It has a value for each column if it is told to, or if an operand has."""
        count = len(self.nodes)
        start = int(self._starts[count])
        if count == _MOST_NODES:
            raise Unfusable("the field has too many separate operations")
        if start + size - _FIRST_VARIABLE > MOST_SCALARS:
            raise Unfusable("the field computes too many numbers")
        if not primitive.sums_columns:
            per_column |= any(node and node.per_column for node in map(self.source, operands))
        node = Node(primitive, start, size, [ids.ravel() for ids in operands], per_column)
        self.nodes.append(node)
        self._starts[count + 1] = start + size
        return node

    def shared(self, primitive: Primitive, size: int, operands: Sequence[Ids]) -> Ids:
        """The ids of a node, which is added only if there is no equal one."""
        key = (primitive.key, *(ids.tobytes() for ids in operands))
        if key not in self._known:
            self._known[key] = self.add(primitive, size, operands)
        return self._known[key].ids

    def apply(self, function: Elementwise, *operands: Ids) -> Ids:
        """An element-wise function, with broadcasting. Adding 0 and multiplying by 1 are free."""
        spread = np.broadcast_arrays(*operands)
        flat = [ids.ravel() for ids in spread]
        result = _without_arithmetic(function, flat)
        pending = np.flatnonzero(result < 0)
        for group in self.split_by_source([ids[pending] for ids in flat]):
            places = _in_memory_order(pending[group], flat)
            result[places] = self._computed(function, [ids[places] for ids in flat])
        return result.reshape(spread[0].shape)

    def gather(self, ids: Ids, per_column: bool = False) -> Node:
        """A new node that holds these scalars in this order."""
        flat = ids.ravel()
        places = list(self.split_by_source([flat]))
        return self.add(Gather(places), flat.size, [flat[group] for group in places], per_column)

    def stored(self, ids: Ids) -> Ids:
        """The same scalars, contiguous within one node. They are copied only if need be."""
        flat = ids.ravel()
        if self.lie_in_one_node(flat) and (np.diff(flat) == 1).all():
            return ids
        return self.copied(ids)

    def copied(self, ids: Ids) -> Ids:
        """The same scalars, as the whole of a node."""
        key = (Gather, ids.tobytes())
        if key not in self._known:
            self._known[key] = self.gather(ids)
        return self._known[key].ids.reshape(ids.shape)

    def lie_in_one_node(self, ids: Ids) -> bool:
        source = self.source(ids.min(keepdims=True))
        return source is not None and ids.max() < source.start + source.size

    def split_by_source(self, operands: Sequence[Ids]) -> Iterator[Ids]:
        """Groups of positions, within each of which every operand comes from one node."""
        count = len(operands[0])
        if count == 1:
            yield np.zeros(1, dtype=np.int64)
        elif count:
            key = np.zeros(count, dtype=np.int64)
            for ids in operands:
                key = key * (_MOST_NODES + 1) + self._owners(ids)
            order = np.argsort(key, kind="stable")
            yield from np.split(order, np.flatnonzero(np.diff(key[order])) + 1)

    def _owners(self, ids: Ids) -> Ids:
        """The number of each scalar's node, from 1, or 0 for a constant."""
        return np.searchsorted(self._starts[: len(self.nodes)], ids, side="right")

    def _computed(self, function: Elementwise, operands: list[Ids]) -> Ids:
        """Autograd writes a − b as a + (−b). Move signs outwards, until a sum absorbs them."""
        if function in (ADD, MULTIPLY, NEGATE):
            for place in reversed(range(len(operands))):
                source = self.source(operands[place])
                if source is None or source.primitive is not NEGATE:
                    continue
                positive = source.operands[0][operands[place] - source.start]
                if function is NEGATE:
                    return positive
                if function is ADD:
                    return self.apply(SUBTRACT, operands[1 - place], positive)
                return self.apply(NEGATE, self.apply(MULTIPLY, operands[1 - place], positive))
        return self.shared(function, len(operands[0]), operands)


def _without_arithmetic(function: Elementwise, operands: list[Ids]) -> Ids:
    """The results that an identity gives, and −1 for the others. 0·x is not one: x may be NaN."""
    result = np.full(operands[0].shape, -1)
    if function in _RIGHT_IDENTITY:
        result = np.where(operands[1] == _RIGHT_IDENTITY[function], operands[0], result)
    if function in _LEFT_IDENTITY:
        result = np.where(operands[0] == _LEFT_IDENTITY[function], operands[1], result)
    if function is NEGATE:
        result = np.where(operands[0] == ZERO, ZERO, result)
    return result


def _in_memory_order(places: Ids, operands: list[Ids]) -> Ids:
    """The places, in the order in which a loop over them jumps about least in memory.

    So a result takes the layout of its operand, and a transposition costs nothing.
    """
    if len(places) < _FEWEST_TURNS_TO_REORDER:
        return places
    variables = [ids for ids in operands if ids[places[0]] >= _FIRST_VARIABLE]

    def jumps(order: Ids) -> int:
        steps = [np.diff(ids[order]) for ids in variables]
        return sum(int(np.count_nonzero((step != 0) & (step != 1))) for step in steps)

    if jumps(places) <= _FEW_JUMPS * len(places):
        return places
    orders = [places[np.argsort(ids[places], kind="stable")] for ids in variables]
    return min([places, *orders], key=jumps)
