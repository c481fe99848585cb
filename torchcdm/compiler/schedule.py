"""Decide which nodes are inlined, in what order the others run, and where they are kept."""

import bisect
import heapq
from collections import Counter, defaultdict
from collections.abc import Hashable

from torchcdm.compiler.primitives import Elementwise, Node
from torchcdm.compiler.program import Program

Step = list[Node]

# Deeper expressions gain nothing, and slow the C compiler.
_DEEPEST_INLINING = 24
# A padded copy reads the edges of its source twice. That is cheaper than storing the source.
_MOST_RECOMPUTATION = 1.5


def inlined_nodes(program: Program) -> set[Node]:
    """The element-wise nodes that are read once, and hardly more often than they are computed."""
    reads = [
        (source, reader, len(ids))
        for reader in program.nodes
        for ids in reader.operands
        if (source := program.graph.source(ids)) is not None
    ]
    readers = Counter(source for source, _, _ in reads)
    inlined: set[Node] = set()
    depth = dict.fromkeys(program.nodes, 0)
    for source, reader, count in reads:
        if (
            isinstance(source.primitive, Elementwise)
            and source.primitive.can_be_inlined
            and not reader.primitive.reads_memory
            and readers[source] == 1
            and count <= _MOST_RECOMPUTATION * source.size
            and source.per_column == reader.per_column
            and depth[source] < _DEEPEST_INLINING
        ):
            inlined.add(source)
            depth[reader] = max(depth[reader], depth[source] + 1)
    return inlined


def order_steps(program: Program) -> list[Step]:
    """A node that could share its step waits for as long as other work remains.

    So a layer's value and its columns are one step, which reads the weights once.
    """
    readers: dict[Node, list[Node]] = defaultdict(list)
    missing = {}
    for node in program.nodes:
        sources = set(program.graph.sources(node))
        missing[node] = len(sources)
        for source in sources:
            readers[source].append(node)

    place = {node: index for index, node in enumerate(program.nodes)}
    ready = [place[node] for node in program.nodes if not missing[node]]
    waiting: dict[Hashable, Step] = {}
    steps = []
    while ready or waiting:
        if ready:
            node = program.nodes[heapq.heappop(ready)]
            if (key := node.primitive.batch_key()) is not None:
                waiting.setdefault(key, []).append(node)
                continue
            step = [node]
        else:
            step = waiting.pop(next(iter(waiting)))
        steps.append(step)
        for reader in (reader for node in step for reader in readers[node]):
            missing[reader] -= 1
            if not missing[reader]:
                heapq.heappush(ready, place[reader])
    return steps


def stored_sources(program: Program, node: Node, inlined: set[Node]) -> set[Node]:
    """The nodes whose arrays are read when this one is computed."""
    found = set()
    for source in program.graph.sources(node):
        found |= stored_sources(program, source, inlined) if source in inlined else {source}
    return found


class Arena:
    """Hands out places in one block of memory. Reusing them keeps a program within the cache."""

    _ALIGNMENT = 16  # Scalars, which is at least a cache line and a vector.
    _GAP = 48  # After each array, so that those of equal length do not compete in the cache.

    def __init__(self, for_cache: bool) -> None:
        """A warp's shared memory is scarce, and is no cache, so its arrays need no gaps."""
        self._for_cache = for_cache
        self.size = 0
        self._taken: list[tuple[int, int]] = []

    def take(self, size: int) -> int:
        """The lowest offset at which so many scalars fit."""
        if self._for_cache:
            size += -size % self._ALIGNMENT + self._GAP
        offset = 0
        for start, end in self._taken:
            if offset + size <= start:
                break
            offset = end
        bisect.insort(self._taken, (offset, offset + size))
        self.size = max(self.size, offset + size)
        return offset

    def release(self, offset: int) -> None:
        del self._taken[bisect.bisect(self._taken, (offset, 0))]
