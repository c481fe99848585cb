"""The primitives for large matrix products, which stay whole as blocked loops.

A node holds the result as (batch, rows, length), where the length is a whole number of vectors.
"""

import itertools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcdm.compiler.graph import Graph, is_constant
from torchcdm.compiler.ops import tiles
from torchcdm.compiler.primitives import Ids, Input, Node, Pointer, Primitive, Writer
from torchcdm.compiler.targets import Target, header

TEXT = header(__package__, "product.h")

# Of the vector registers, so many can hold a block's sums. The others hold its factors.
_REGISTERS, _MOST_SUMS = 16, 12
_MOST_BLOCK_ROWS, _MOST_BLOCK_VECTORS = 6, 8  # As in product.h.
# Two multiply-adds start in each cycle and take four, so a block of fewer sums is no faster.
_FEWEST_BUSY_SUMS = 8


@dataclass(frozen=True, eq=False)
class _Blocked(Primitive):
    """`left_rows` (batch, rows) says where each row of the left factor begins in its operand."""

    left_rows: Ids
    left_step: int
    depth: int
    length: int

    runs_in_lanes = False
    runs_in_warps = True

    def cost(self, node: Node) -> float:
        return node.size * self.depth

    def definitions(self, target: Target) -> Sequence[str]:
        return [tiles.TEXT if target.has_warps else TEXT]

    def _rows_of(self, node: Node, writer: Writer) -> tuple[Ids, Ids]:
        """The offsets of the result's rows and of the left factor's, as (columns, batch, rows)."""
        columns = np.arange(writer.columns(node))[:, None, None]
        result = self.length * np.arange(self.left_rows.size).reshape(self.left_rows.shape)
        left = self.left_rows + _column_offsets(writer.source(node.operands[0]), columns, writer)
        return result + _column_offsets(node, columns, writer), left

    def _write_jobs(
        self, result_rows: Ids, left_rows: Ids, start: str, writer: Writer, **pointers: Pointer
    ) -> None:
        """A job is one right factor, with its rows (jobs, rows). `start` is C for its address."""
        jobs, rows = result_rows.shape
        offsets = "0, right_offsets" if "right_offsets" in pointers else "1, 0"
        along = f"const Depth along = {{{self.depth}, {self.left_step}, {offsets}}};"
        if writer.target.has_warps:
            loops = tiles.product_lines(jobs, rows, self.length, start)
        else:
            loops = _product_lines(jobs, rows, self.length // writer.target.width, start)
        # The restricted pointers all lead into `work`, but never to the same entries.
        writer.call(
            [along, *loops],
            result=Pointer("scalar", "work"),
            result_rows=writer.table(result_rows),
            left_rows=writer.table(left_rows),
            **pointers,
        )


@dataclass(frozen=True, eq=False)
class Dense(_Blocked):
    """Variable rows times constant `weights` (batch, depth, length), as in a linear layer."""

    weights: Ids

    @cached_property
    def _key(self) -> Hashable:
        return self.weights.shape, self.left_step, self.weights.tobytes()

    @property
    def constants(self) -> Sequence[Ids]:
        return [self.weights]

    @property
    def key(self) -> Hashable:
        return self._key, self.left_rows.tobytes()

    def batch_key(self) -> Hashable:
        return self._key

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        batch = len(self.weights)
        parts = [node.primitive._rows_of(node, writer) for node in nodes]  # type: ignore[attr-defined]
        result_rows, left_rows = (
            np.concatenate([rows.swapaxes(0, 1).reshape(batch, -1) for rows in part], 1)
            for part in zip(*parts, strict=True)
        )
        edges = _panel_edges(result_rows.shape[1], self.length, writer.target)
        panels = [panel.reshape(batch, -1) for panel in np.split(self.weights, edges, 2)]
        self._write_jobs(
            result_rows,
            left_rows,
            f"right + {self.depth * self.length} * job",
            writer,
            left=Pointer("const scalar", "work"),
            right=writer.pool(np.concatenate(panels, 1)),
        )


@dataclass(frozen=True, eq=False)
class Product(_Blocked):
    """Any left factor times variable rows, which may overlap, as those of a convolution do.

    Row d of the right factor begins at `right_starts[batch] + right_offsets[d]` in its operand.
    """

    right_starts: Ids
    right_offsets: Ids

    @property
    def key(self) -> Hashable:
        tables = self.left_rows, self.right_starts, self.right_offsets
        return self.left_step, self.length, *(table.tobytes() for table in tables)

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        (node,) = nodes
        left, right = map(writer.source, node.operands)
        result_rows, left_rows = self._rows_of(node, writer)
        columns = np.arange(writer.columns(right))[:, None]
        starts = self.right_starts + _column_offsets(right, columns, writer)
        if len(columns) == 1:  # The node's columns share a right factor, so they are more rows.
            result_rows, left_rows = result_rows.swapaxes(0, 1), left_rows.swapaxes(0, 1)
        self._write_jobs(
            result_rows.reshape(starts.size, -1),
            left_rows.reshape(starts.size, -1),
            "right + right_starts[job]",
            writer,
            left=Pointer("const scalar", "work") if left else writer.pool(node.operands[0]),
            right=Pointer("const scalar", "work"),
            right_starts=writer.table(starts),
            right_offsets=writer.table(self.right_offsets),
        )


def by_weights(graph: Graph, left: Ids, weights: Ids) -> Ids:
    """Variables (batch, rows, depth) times constants (batch, depth, size)."""
    _, depth, size = weights.shape
    length = _whole_vectors(graph, size)
    operand, rows, step = _as_left_factor(graph, left)
    dense = Dense(rows, step, depth, length, np.pad(weights, [(0, 0), (0, 0), (0, length - size)]))
    return _result(graph, dense, [operand], size)


def by_variables(graph: Graph, left: Ids, right: Ids) -> Ids:
    """Anything (batch, rows, depth) times variables (batch, depth, size)."""
    if not has_vector_rows(graph, right):
        right = graph.copied(right)
    return by_shifted_rows(
        graph, left, right[:, 0, 0], right[0, :, 0] - right[0, 0, 0], right.shape[2]
    )


def by_shifted_rows(graph: Graph, left: Ids, starts: Ids, offsets: Ids, size: int) -> Ids:
    """The same, where row d of the right factor is the `size` ids from starts[batch] + offsets[d].

    Those lie in one node that is no input. The last vector of a row reads on beyond it, into
    numbers that no result is taken from.
    """
    source = graph.source(starts)
    assert source is not None
    operand, rows, step = _as_left_factor(graph, left)
    length = _whole_vectors(graph, size)
    product = Product(rows, step, len(offsets), length, starts - source.start, offsets)
    return _result(graph, product, [operand, starts[:1]], size)


def has_vector_rows(graph: Graph, right: Ids) -> bool:
    """Whether a right factor can be read where it is."""
    regular = right[:, :1, :1] + (right[:1, :, :1] - right[0, 0, 0]) + np.arange(right.shape[2])
    return _lies_in_work(graph, right) and np.array_equal(right, regular)


def _as_left_factor(graph: Graph, left: Ids) -> tuple[Ids, Ids, int]:
    """The operand, where each row begins in it, and the step along a row."""
    batch, rows, depth = left.shape
    if is_constant(left):
        distinct = left[:1] if (left == left[:1]).all() else left
        starts = depth * np.arange(len(distinct) * rows).reshape(-1, rows)
        return distinct, np.broadcast_to(starts, (batch, rows)), 1
    steps = np.diff(left)
    if not _lies_in_work(graph, left) or (steps != steps[:1, :1, :1]).any():
        left = graph.copied(left)
    source = graph.source(left)
    assert source is not None
    step = int(left[0, 0, 1] - left[0, 0, 0]) if depth > 1 else 1
    return left[:1, 0, 0], left[:, :, 0] - source.start, step


def _lies_in_work(graph: Graph, ids: Ids) -> bool:
    source = graph.source(ids)
    return graph.lie_in_one_node(ids) and not isinstance(getattr(source, "primitive", None), Input)


def _whole_vectors(graph: Graph, size: int) -> int:
    return size + -size % graph.width


def _result(graph: Graph, primitive: _Blocked, operands: list[Ids], size: int) -> Ids:
    ids = graph.shared(primitive, primitive.left_rows.size * primitive.length, operands)
    return ids.reshape(*primitive.left_rows.shape, -1)[..., :size]


def _column_offsets(node: Node | None, columns: Ids, writer: Writer) -> Ids:
    """Where a node's values for each of these columns begin. Constants begin at 0."""
    if node is None:
        return 0 * columns
    return writer.offset(node) + node.per_column * node.size * columns


def _product_lines(jobs: int, rows: int, vectors: int, right: str) -> list[str]:
    sizes = ", ".join(map(str, (rows, vectors, *_block_shape(rows, vectors))))
    return [
        f"REPEAT(job, {jobs})",
        f"  product(result, result_rows + {rows} * job, left, left_rows + {rows} * job,",
        f"          {right}, along, {sizes});",
    ]


def _panel_edges(rows: int, length: int, target: Target) -> Sequence[int]:
    """Where weights are cut into the panels that a block reads. A warp reads whole rows."""
    if target.has_warps:
        return []
    _, block_vectors = _block_shape(rows, length // target.width)
    return range(block_vectors * target.width, length, block_vectors * target.width)


def _loads(rows: int, vectors: int) -> int:
    """For one term of a block's sums. Factors that find no register are loaded for every row."""
    has_room = rows * vectors + vectors + 1 <= _REGISTERS
    return rows + (vectors if has_room else rows * vectors)


def _block_shape(rows: int, vectors: int) -> tuple[int, int]:
    """The rows and the vectors of the block with which a product takes the fewest cycles."""

    def cuts(total: int, each: int) -> list[tuple[int, int]]:
        return [(each, total // each), (total % each, int(total % each > 0))]

    def cycles(shape: tuple[int, int]) -> tuple[int, int]:
        blocks = itertools.product(cuts(rows, shape[0]), cuts(vectors, shape[1]))
        counted = [(tall, wide, down * across) for (tall, down), (wide, across) in blocks]
        sums = sum(n * max(tall * wide, _FEWEST_BUSY_SUMS) for tall, wide, n in counted)
        loads = sum(n * _loads(tall, wide) for tall, wide, n in counted)
        return sums, loads

    shapes = itertools.product(
        range(1, min(rows, _MOST_BLOCK_ROWS) + 1), range(1, min(vectors, _MOST_BLOCK_VECTORS) + 1)
    )
    return min((shape for shape in shapes if shape[0] * shape[1] <= _MOST_SUMS), key=cycles)
