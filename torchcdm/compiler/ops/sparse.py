"""Products with a constant sparse matrix, as in reservoirs and graph networks."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcdm.compiler.ops import blocked, tiles
from torchcdm.compiler.ops.product import is_unrolled
from torchcdm.compiler.ops.reduction import sum_by_place
from torchcdm.compiler.primitives import Ids, Node, Pointer, Primitive, Writer
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import sparse_rule
from torchcdm.compiler.targets import Target, header
from torchcdm.compiler.values import Sparse, Values

_TEXT = (blocked.TEXT, header(__package__, "sparse.h"))
_MOST_SUMS = 4  # Of the machine's vectors in one pass. More would leave the cache.
_COPY_COST = 8  # Of one entry that is interleaved or taken apart again.


@dataclass(frozen=True, eq=False)
class SparseProduct(Primitive):
    """A matrix in compressed rows, times each row of the operand (vectors, width)."""

    row_ends: Ids
    columns: Ids
    entries: Ids
    width: int

    runs_in_lanes = False
    runs_in_warps = True

    @cached_property
    def _key(self) -> Hashable:
        return self.width, *(ids.tobytes() for ids in (self.row_ends, self.columns, self.entries))

    def batch_key(self) -> Hashable:
        return self._key

    def cost(self, node: Node) -> float:
        rows = len(self.row_ends)
        return node.size / rows * (2 * len(self.entries) + _COPY_COST * (rows + self.width))

    def definitions(self, target: Target) -> Sequence[str]:
        return [tiles.TEXT] if target.has_warps else _TEXT

    def write(self, nodes: Sequence[Node], writer: Writer) -> None:
        rows = len(self.row_ends)
        results = np.concatenate([_starts(node, rows, writer) for node in nodes])
        sources = [writer.source(node.operands[0]) for node in nodes]
        vectors = np.concatenate(
            [_starts(source, self.width, writer) for source in sources if source]
        )
        write = self._write_for_warp if writer.target.has_warps else self._write_interleaved
        write(results, vectors, writer)

    def _write_for_warp(self, results: Ids, vectors: Ids, writer: Writer) -> None:
        body = [
            f"GRID(unused, 1, v, {len(vectors)}, i, {len(self.row_ends)})",
            "  all[results[v] + i] = sparse_row(row_ends, columns, entries, i, all + vectors[v]);",
        ]
        writer.call(body, **self._pointers(results, vectors, writer))

    def _write_interleaved(self, results: Ids, vectors: Ids, writer: Writer) -> None:
        rows, lanes = len(self.row_ends), writer.target.width
        at_once = _MOST_SUMS * lanes
        interleaved = writer.scratch(
            self.width * min(at_once, len(vectors) + -len(vectors) % lanes)
        )
        for first in range(0, len(vectors), at_once):
            part = slice(first, first + at_once)
            sizes, given = f"{rows}, {self.width}", len(vectors[part])
            body = [
                f"const SparseMatrix matrix = {{row_ends, columns, entries, {sizes}}};",
                f"sparse_product(all, results, vectors, matrix, interleaved, {given});",
            ]
            pointers = self._pointers(results[part], vectors[part], writer)
            writer.call(body, **pointers, interleaved=interleaved)

    def _pointers(self, results: Ids, vectors: Ids, writer: Writer) -> dict[str, Pointer]:
        return {
            "all": Pointer("scalar", "work"),
            "results": writer.table(results),
            "vectors": writer.table(vectors),
            "row_ends": writer.table(self.row_ends),
            "columns": writer.table(self.columns),
            "entries": writer.pool(self.entries),
        }


@sparse_rule("mm", "mv")
def sparse_matmul(a: Sparse | Values, b: Sparse | Values) -> Values:
    if isinstance(a, Sparse) and isinstance(b, Values):
        return times_rows(a, b[None] if b.ndim == 1 else b.mT).mT
    if isinstance(a, Values) and isinstance(b, Sparse):
        return times_rows(b.mT, a)
    raise Unfusable("on two sparse matrices")


@sparse_rule("addmm", "_sparse_addmm", "addmv")
def sparse_matmul_plus(
    bias: Sparse | Values, a: Sparse | Values, b: Sparse | Values, beta: float = 1, alpha: float = 1
) -> Values:
    if isinstance(bias, Sparse):
        raise Unfusable("with a sparse term")
    product = sparse_matmul(a, b) * alpha
    product = product[:, 0] if len(b.shape) == 1 else product
    return product + bias * beta if beta else product


def times_rows(matrix: Sparse, vectors: Values) -> Values:
    """The matrix times each row of `vectors`, as rows."""
    (rows, width), count, entries = matrix.shape, len(vectors.ids), len(matrix.rows)
    if is_unrolled(count * entries, entries):
        places = matrix.rows + rows * np.arange(count)[:, None]
        terms = vectors[:, matrix.columns] * matrix.entries
        return sum_by_place(terms, places, count * rows).reshape(count, rows)
    order = np.argsort(matrix.rows, kind="stable")
    row_ends = np.bincount(matrix.rows, minlength=rows).cumsum()
    product = SparseProduct(row_ends, matrix.columns[order], matrix.entries.ids[order], width)
    node = vectors.graph.add(product, count * rows, [vectors.graph.copied(vectors.ids)])
    return vectors.like(node.ids.reshape(count, rows))


def _starts(node: Node, length: int, writer: Writer) -> Ids:
    """Where the node's vectors of this length begin, over all its columns."""
    return writer.offset(node) + np.arange(0, node.size * writer.columns(node), length)
