"""The reverse passes of the primitives that act on whole arrays. Ā is written `a_bar`."""

import numpy as np

from torchcdm.compiler.graph import ONE, ZERO
from torchcdm.compiler.ops import linalg
from torchcdm.compiler.ops.blocked import Dense, Product
from torchcdm.compiler.ops.indexing import Lookup, ScatterSum, add_at, look_up
from torchcdm.compiler.ops.product import matmul
from torchcdm.compiler.ops.sparse import SparseProduct, times_rows
from torchcdm.compiler.primitives import Ids, Node
from torchcdm.compiler.reverse.sweep import Sweep, hand_back
from torchcdm.compiler.values import Sparse, Values


@hand_back.register
def _dense(dense: Dense, node: Node, cotangent: Values, sweep: Sweep) -> None:
    g = cotangent.reshape(*dense.left_rows.shape, dense.length)
    left = _left_factor(dense, node, sweep)
    if sweep.wants(left):
        sweep.add(left, matmul(g, sweep.values(dense.weights).mT))
    if sweep.wants(dense.weights):
        sweep.add_outer_products(dense.weights, left, g.ids)


@hand_back.register
def _product(product: Product, node: Node, cotangent: Values, sweep: Sweep) -> None:
    g = cotangent.reshape(*product.left_rows.shape, product.length)
    used = np.flatnonzero((g.ids != ZERO).any((0, 1)))  # The others may lie beyond the operand.
    g, left = g[..., used], _left_factor(product, node, sweep)
    source = sweep.graph.source(node.operands[1])
    assert source is not None
    right = (
        source.start + product.right_starts[:, None, None] + product.right_offsets[:, None] + used
    )
    if sweep.wants(left):
        sweep.add(left, matmul(g, sweep.values(right).mT))
    if sweep.wants(right):
        sweep.add(right, matmul(sweep.values(left).mT, g))


@hand_back.register
def _sparse(product: SparseProduct, node: Node, cotangent: Values, sweep: Sweep) -> None:
    height = len(product.row_ends)
    rows = np.repeat(np.arange(height), np.diff(product.row_ends, prepend=0))
    matrix = Sparse((height, product.width), rows, product.columns, sweep.values(product.entries))
    sweep.add(node.operands[0], times_rows(matrix.mT, cotangent.reshape(-1, height)).reshape(-1))


@hand_back.register
def _lookup(lookup: Lookup, node: Node, cotangent: Values, sweep: Sweep) -> None:
    table, places = node.operands
    if sweep.wants(table):
        entries = sweep.values(places)[:, None] * lookup.width + np.arange(lookup.width)
        nothing = sweep.values(np.zeros_like(table))
        sweep.add(table, add_at(nothing, entries.reshape(-1), cotangent))


@hand_back.register
def _scatter_sum(scatter: ScatterSum, node: Node, cotangent: Values, sweep: Sweep) -> None:
    terms, places = node.operands
    sweep.add(terms, look_up(cotangent, sweep.values(places)))


@hand_back.register
def _row_exchanges(step: linalg.RowExchanges, node: Node, cotangent: Values, sweep: Sweep) -> None:
    g = cotangent.reshape(step.batch, step.n, step.width)
    pivots = sweep.values(node.operands[1]).reshape(step.batch, step.n)
    sweep.add(node.operands[0], linalg.exchanged(g, pivots, undo=not step.undo).reshape(-1))


@hand_back.register
def _substitution(step: linalg.Substitution, node: Node, cotangent: Values, sweep: Sweep) -> None:
    """For X = L⁻¹B, B̄ = L⁻ᵀX̄ and L̄ = −B̄Xᵀ. The operand holds d = 1/Lᵢᵢ on its diagonal."""
    held = sweep.values(node.operands[0]).reshape(step.batch, step.n, step.n)
    x, x_bar = (v.reshape(step.batch, step.n, -1) for v in (sweep.values(node.ids), cotangent))
    mirrored = held.mT[:, ::-1, ::-1]
    b_bar = step.of(x.shape, mirrored, x_bar[:, ::-1])[:, ::-1]
    sweep.add(node.operands[1], b_bar.reshape(-1))
    if sweep.wants(held.ids):
        outer, d = matmul(b_bar, x.mT), _diagonal(held)
        sweep.add(held.ids, _lower(-outer, -1))
        sweep.add(d.ids, _diagonal(outer) / (d * d))


@hand_back.register
def _cholesky(step: linalg.Cholesky, node: Node, cotangent: Values, sweep: Sweep) -> None:
    """Murray's formula, S = L⁻ᵀΦ(LᵀL̄)L⁻¹, where Φ is the lower triangle with half the diagonal."""
    shape = (step.batch, step.n, step.n)
    lower = _lower(sweep.values(node.ids).reshape(*shape))
    phi = _lower(matmul(lower.mT, cotangent.reshape(*shape))) * (1 - np.eye(step.n) / 2)
    s = linalg.solve_triangular(lower.mT, phi, upper=True)
    s = linalg.solve_triangular(lower, s, upper=False, left=False)
    sweep.add(node.operands[0].reshape(shape), _lower(s) + _lower(s.mT, -1))


@hand_back.register
def _factorisation(step: linalg.Factorisation, node: Node, cotangent: Values, sweep: Sweep) -> None:
    """For PA = LU, Ā = PᵀL⁻ᵀFU⁻ᵀ, where F is LᵀL̄ below the diagonal and ŪUᵀ on and above it."""
    n = step.n
    packed, packed_bar = (
        v.reshape(step.batch, n + 1, n) for v in (sweep.values(node.ids), cotangent)
    )
    lu, lu_bar, pivots = packed[:, :n], packed_bar[:, :n], packed[:, n]
    lower = lu.like(_lower(lu, -1).ids + ONE * np.eye(n, dtype=np.int64))
    below = _lower(matmul(lower.mT, _lower(lu_bar, -1)), -1)
    above = _lower(matmul(_lower(lu.mT).mT, _lower(lu_bar.mT))).mT
    a_bar = linalg.solve_triangular(lu.mT, below + above, upper=True, unitriangular=True)
    a_bar = linalg.solve_triangular(lu.mT, a_bar, upper=False, left=False)
    sweep.add(node.operands[0], linalg.exchanged(a_bar, pivots, undo=True).reshape(-1))


def _left_factor(product: Dense | Product, node: Node, sweep: Sweep) -> Ids:
    places = product.left_rows[..., None] + product.left_step * np.arange(product.depth)
    source = sweep.graph.source(node.operands[0])
    return node.operands[0][places] if source is None else source.start + places


def _lower(a: Values, diagonal: int = 0) -> Values:
    return a.like(np.tril(a.ids, diagonal))


def _diagonal(a: Values) -> Values:
    return a.like(a.ids.diagonal(0, -2, -1))
