"""Reading and writing by index. A constant index moves ids, and a variable one is looked up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from torchcdm.compiler.ops.movement import as_index, moved
from torchcdm.compiler.ops.reduction import fold_by_place, sum_by_place
from torchcdm.compiler.primitives import Elementwise, Node, Routine
from torchcdm.compiler.primitives.elementwise import ADD, MAXIMUM, MINIMUM, MULTIPLY
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import Call, rule
from torchcdm.compiler.targets import Target, header
from torchcdm.compiler.values import Operand, Values

_TEXT = (header(__package__, "indexing.h"),)
_MOST_ROWS = 2**24  # Places are held as floats, and float32 counts no further.
_SCALAR_STEP = 8  # The cost of one turn of a loop that does not vectorise.

CHECKED_INDEX = Elementwise("checked_index", additions=5, text=_TEXT)

_REDUCTIONS = {"sum": ADD, "mean": ADD, "prod": MULTIPLY, "amax": MAXIMUM, "amin": MINIMUM}

Indices = list[Values | None]


class _ByIndex(Routine):
    def definitions(self, target: Target) -> Sequence[str]:
        return _TEXT


@dataclass(frozen=True)
class Lookup(_ByIndex):
    """Rows of a table (rows, width), at `queries` variable places."""

    queries: int
    rows: int
    width: int
    shared: bool  # Whether the table is constant.

    def signature(self) -> tuple[str, Sequence[int]]:
        name = "look_up_shared" if self.shared else "look_up_own"
        return name, (self.queries, self.rows, self.width)

    def cost(self, node: Node) -> float:
        return _SCALAR_STEP * self.queries + node.size


@dataclass(frozen=True)
class Search(_ByIndex):
    """A binary search of each sorted row (rows, length), for its values (rows, queries)."""

    rows: int
    length: int
    queries: int
    right: bool
    shared: bool  # Whether the rows are constant.

    switches = True

    def signature(self) -> tuple[str, Sequence[int]]:
        name = "search_shared" if self.shared else "search_own"
        return name, (self.rows, self.length, self.queries, self.right)

    def cost(self, node: Node) -> float:
        return 2 * _SCALAR_STEP * node.size * self.length.bit_length()


@dataclass(frozen=True)
class ScatterSum(_ByIndex):
    """Adds up `queries` terms, each at its variable place."""

    queries: int
    size: int

    def signature(self) -> tuple[str, Sequence[int]]:
        return "scatter_sum", (self.queries, self.size)

    def cost(self, node: Node) -> float:
        return _SCALAR_STEP * self.queries + node.size


def look_up(table: Values, places: Values) -> Values:
    """table[places], along the first axis. A place that is out of range gives NaN."""
    graph, (rows, *row_shape) = table.graph, table.shape
    if rows > _MOST_ROWS:
        raise Unfusable(f"on a table of over {_MOST_ROWS} rows")
    lookup = Lookup(places.ids.size, rows, math.prod(row_shape), table.is_constant)
    entries = table.ids if table.is_constant else graph.stored(table.ids)
    size = lookup.queries * lookup.width
    found = graph.shared(lookup, size, [entries, graph.stored(places.ids)])
    return table.like(found.reshape((*places.shape, *row_shape)))


def add_at(target: Values, places: Values, terms: Values) -> Values:
    """The target, with each term added at its place in the flattened target."""
    graph, size = target.graph, target.ids.size
    terms = terms.like(np.broadcast_to(terms.ids, places.shape))
    if places.is_constant:
        return target + sum_by_place(terms, places.integers(), size).reshape(*target.shape)
    operands = [graph.stored(terms.ids), graph.stored(places.ids)]
    sums = graph.shared(ScatterSum(places.ids.size, size), size, operands)
    return target + target.like(sums.reshape(target.shape))


def put_at(target: Values, places: Values, entries: Values) -> Values:
    """The same, with each entry put in its place. Entries that share a place must be equal."""
    nothing = target.like(np.zeros_like(target.ids))
    hits = add_at(nothing, places, target.lift(1))
    return (hits > 0).where(add_at(nothing, places, entries) / hits, target)


@rule("index", "_unsafe_index", linear=(0,))
def index(a: Values, indices: Indices, *, call: Call) -> Values:
    return moved(call, [a, indices], data=(0,)) if _are_constant(indices) else _indexed(a, indices)


@rule("index_select", linear=(0,))
def index_select(a: Values, dim: int, places: Values, *, call: Call) -> Values:
    if places.is_constant:
        return moved(call, [a, dim, places], data=(0,))
    return _indexed(a, _along(a, dim, places.reshape(-1)))


@rule("take", linear=(0,))
def take(a: Values, places: Values, *, call: Call) -> Values:
    if places.is_constant:
        return moved(call, [a, places], data=(0,))
    return _indexed(a.reshape(-1), [places])


@rule("gather", linear=(0,))
def gather(a: Values, dim: int, places: Values, sparse_grad: bool = False, *, call: Call) -> Values:
    if places.is_constant:
        return moved(call, [a, dim, places], data=(0,))
    return look_up(a.reshape(-1), _gathered_places(a, dim, places))


@rule("index_put", "_unsafe_index_put", "_index_put_impl", linear=(0, 2))
def index_put(
    a: Values,
    indices: Indices,
    entries: Values,
    accumulate: bool = False,
    unsafe: bool = False,
    *,
    call: Call,
) -> Values:
    if accumulate:
        return add_at(a, _indexed_places(a, indices), entries)
    if _are_constant(indices):
        return moved(call, [a, indices, entries], data=(0, 2))
    mask = indices[0]
    if mask is not None and mask.dtype == torch.bool and mask.shape == a.shape and not entries.ndim:
        return mask.where(entries, a)  # x[mask] = value
    return put_at(a, _indexed_places(a, indices), entries)


@rule("index_add", linear=(0, 3))
def index_add(a: Values, dim: int, places: Values, terms: Values, alpha: float = 1) -> Values:
    return add_at(a, _indexed_places(a, _along(a, dim, places.reshape(-1))), terms * alpha)


@rule("index_copy", linear=(0, 3))
def index_copy(a: Values, dim: int, places: Values, entries: Values, *, call: Call) -> Values:
    if places.is_constant:
        return moved(call, [a, dim, places, entries], data=(0, 3))
    return put_at(a, _indexed_places(a, _along(a, dim, places.reshape(-1))), entries)


@rule("scatter_add", linear=(0, 3))
def scatter_add(a: Values, dim: int, places: Values, terms: Values) -> Values:
    return add_at(a, _gathered_places(a, dim, places), terms[tuple(map(slice, places.shape))])


@rule("scatter_reduce")
def scatter_reduce(
    a: Values, dim: int, places: Values, terms: Values, reduce: str, include_self: bool = True
) -> Values:
    """As graph networks pool their messages, over fixed edges."""
    if not places.is_constant:
        raise Unfusable("with an index that depends on the time or the state")
    if reduce == "mean" and not (a.dtype and a.dtype.is_floating_point):
        raise Unfusable("for a mean of integers")
    targets = _gathered_places(a, dim, places).integers().ravel()
    ids = terms.ids[tuple(map(slice, places.shape))].ravel()
    if include_self:
        targets, ids = np.append(targets, np.arange(a.ids.size)), np.append(ids, a.ids)
    reduced = fold_by_place(_REDUCTIONS[reduce], a.like(ids), targets, a.reshape(-1))
    if reduce == "mean":
        reduced = reduced / np.bincount(targets, minlength=a.ids.size).clip(min=1)
    return reduced.reshape(*a.shape)


@rule("scatter", linear=(0, 3))
def scatter(a: Values, dim: int, places: Values, entries: Operand, *, call: Call) -> Values:
    if places.is_constant:
        return moved(call, [a, dim, places, entries], data=(0, 3))
    used = entries[tuple(map(slice, places.shape))] if isinstance(entries, Values) else entries
    return put_at(a, _gathered_places(a, dim, places), a.lift(used))


@rule("searchsorted")
def searchsorted(
    rows: Values,
    values: Operand,
    out_int32: bool = False,
    right: bool = False,
    side: str | None = None,
) -> Values:
    graph, values, length = rows.graph, rows.lift(values), rows.shape[-1]
    count = rows.ids.size // length
    right = right or side == "right"
    search = Search(count, length, values.ids.size // count, right, rows.is_constant)
    entries = rows.ids if rows.is_constant else graph.stored(rows.ids)
    found = graph.shared(search, values.ids.size, [entries, graph.stored(values.ids)])
    return values.like(found.reshape(values.shape))


@rule("bucketize")
def bucketize(
    values: Values, edges: Values, out_int32: bool = False, right: bool = False
) -> Values:
    return searchsorted(edges, values, right=right)


def _are_constant(indices: Indices) -> bool:
    return all(index is None or index.is_constant for index in indices)


def _along(a: Values, dim: int, places: Values) -> Indices:
    return [*[None] * (dim % a.ndim), Values(a.graph, places.ids, torch.int64)]


def _indexed(a: Values, indices: Indices) -> Values:
    """a[indices], by NumPy's rules for arrays of integers."""
    given = {axis: index for axis, index in enumerate(indices) if index is not None}
    if any(index.dtype in (torch.bool, torch.uint8) for index in given.values()):
        raise Unfusable("with a mask beside, or as, an index that depends on the time or the state")
    axes = list(given)
    places = a.lift(0)
    for axis, index in given.items():
        places = places * a.shape[axis] if axis != axes[0] else places
        places = places + index.apply(CHECKED_INDEX, a.shape[axis])
    table = a.moveaxis(axes, range(len(axes)))
    found = look_up(table.reshape(-1, *table.shape[len(axes) :]), places)
    are_adjacent = axes[-1] - axes[0] == len(axes) - 1
    first = axes[0] if are_adjacent else 0
    return found.moveaxis(range(places.ndim), range(first, first + places.ndim))


def _indexed_places(a: Values, indices: Indices) -> Values:
    """Where in the flattened tensor each entry of a[indices] lies."""
    places = np.arange(a.ids.size).reshape(a.shape)
    if _are_constant(indices):
        return a.lift(torch.ops.aten.index(torch.from_numpy(places), as_index(indices)).numpy())
    return _indexed(a.lift(places), indices)


def _gathered_places(a: Values, dim: int, index: Values) -> Values:
    """Where in the flattened tensor each entry of a.gather(dim, index) lies."""
    shape = a.shape or (1,)
    coordinates = np.indices(index.shape or (1,))
    coordinates[dim] = 0
    starts = np.ravel_multi_index(tuple(coordinates), shape).reshape(index.shape)
    stride = math.prod(shape[dim % len(shape) + 1 :])
    if index.is_constant:
        return a.lift(starts + stride * index.integers())
    return index.apply(CHECKED_INDEX, shape[dim]) * stride + starts
