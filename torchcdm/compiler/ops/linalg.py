"""Solves, inverses and determinants. One factorisation serves the value and every column."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.graph import ONE, ZERO
from torchcdm.compiler.ops.elementary import LOG
from torchcdm.compiler.ops.logic import sign
from torchcdm.compiler.ops.reduction import fold
from torchcdm.compiler.primitives import Node, Routine
from torchcdm.compiler.primitives.elementwise import ADD, MULTIPLY
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import rule
from torchcdm.compiler.targets import Target, header
from torchcdm.compiler.values import Values

_TEXT = (header(__package__, "linalg.h"),)
_SCALAR_STEP = 4  # The cost of a multiply-add in loops this short, which hardly vectorise.


@dataclass(frozen=True)
class _OnMatrices(Routine):
    batch: int
    n: int

    def definitions(self, target: Target) -> Sequence[str]:
        return _TEXT

    def cost(self, node: Node) -> float:
        return _SCALAR_STEP * node.size * self.n / 2

    def of(self, shape: Sequence[int], *operands: Values) -> Values:
        graph = operands[0].graph
        stored = [graph.stored(operand.ids) for operand in operands]
        return operands[0].like(graph.shared(self, math.prod(shape), stored).reshape(shape))


@dataclass(frozen=True)
class Factorisation(_OnMatrices):
    """L and U with partial pivoting, followed by the pivots."""

    def signature(self) -> tuple[str, Sequence[int]]:
        return "lu_factor", (self.batch, self.n)


@dataclass(frozen=True)
class Cholesky(_OnMatrices):
    def signature(self) -> tuple[str, Sequence[int]]:
        return "cholesky", (self.batch, self.n)


@dataclass(frozen=True)
class RowExchanges(_OnMatrices):
    """Those that a factorisation's pivots name, on matrices (n, width)."""

    width: int
    undo: bool

    def signature(self) -> tuple[str, Sequence[int]]:
        return "permute_rows", (self.batch, self.n, self.width, self.undo)


@dataclass(frozen=True)
class Substitution(_OnMatrices):
    """Solves a lower triangular system, for right sides (n, width)."""

    width: int

    def signature(self) -> tuple[str, Sequence[int]]:
        return "substitute", (self.batch, self.n, self.width)


@rule("linalg_lu_factor_ex")
def lu_factor(a: Values, pivot: bool = True, check_errors: bool = False) -> tuple[Values, ...]:
    """L and U in one matrix, the pivots, and LAPACK's status, which is never a failure here."""
    *batch, rows, n = a.shape
    if rows != n or not pivot:
        raise Unfusable("on a matrix that is not square, or without pivots")
    packed = Factorisation(math.prod(batch), n).of((*batch, n + 1, n), a)
    return packed[..., :n, :], packed[..., n, :], a.lift(0)


@rule("linalg_lu_solve")
def lu_solve(
    lu: Values, pivots: Values, b: Values, left: bool = True, adjoint: bool = False
) -> Values:
    if not left:  # XA = B is AᵀXᵀ = Bᵀ.
        return lu_solve(lu, pivots, b.mT, adjoint=not adjoint).mT
    if adjoint:
        x = solve_triangular(lu.mT, b, upper=False)
        x = solve_triangular(lu.mT, x, upper=True, unitriangular=True)
        return exchanged(x, pivots, undo=True)
    x = solve_triangular(lu, exchanged(b, pivots, undo=False), upper=False, unitriangular=True)
    return solve_triangular(lu, x, upper=True)


@rule("_linalg_solve_ex")
def solve(
    a: Values, b: Values, left: bool = True, check_errors: bool = False
) -> tuple[Values, ...]:
    """The solution, and what `lu_factor` gives."""
    is_vector = b.ndim == 1 or b.shape == a.shape[:-1]
    lu, pivots, status = lu_factor(a)
    return lu_solve(lu, pivots, b[..., None] if is_vector else b, left), lu, pivots, status


@rule("linalg_inv_ex")
def inverse(a: Values, check_errors: bool = False) -> tuple[Values, Values]:
    lu, pivots, status = lu_factor(a)
    return lu_solve(lu, pivots, _identity(a)), status


@rule("linalg_pinv")
def pseudoinverse(*arguments: object, **options: object) -> Values:
    """It is no inverse where the rank drops, so only the user can put one in its place."""
    raise Unfusable("(for an invertible matrix, `solve` does compile)")


@rule("_linalg_slogdet")
def log_determinant(a: Values) -> tuple[Values, ...]:
    """Its sign, the logarithm of its size, and the factorisation."""
    lu, pivots, _ = lu_factor(a)
    diagonal = lu.like(lu.ids.diagonal(0, -2, -1))
    parities = pivots.equals(np.arange(1, a.shape[-1] + 1)).where(1, -1)
    return (
        fold(MULTIPLY, sign(diagonal) * parities),
        fold(ADD, abs(diagonal).apply(LOG)),
        lu,
        pivots,
    )


@rule("linalg_solve_triangular")
def solve_triangular(
    a: Values, b: Values, upper: bool, left: bool = True, unitriangular: bool = False
) -> Values:
    if not left:
        return solve_triangular(a.mT, b.mT, not upper, unitriangular=unitriangular).mT
    if upper:  # With the order of its rows and columns reversed, it is lower.
        x = solve_triangular(a[..., ::-1, ::-1], b[..., ::-1, :], False, True, unitriangular)
        return x[..., ::-1, :]
    n, width = b.shape[-2:]
    diagonal = a.like(a.ids.diagonal(0, -2, -1))
    inverses = ONE if unitriangular else (1 / diagonal).ids[..., None]
    lower = a.like(np.where(np.eye(n, dtype=bool), inverses, np.tril(a.ids)))
    batch = np.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    operands = _broadcast(lower, batch, 2), _broadcast(b, batch, 2)
    return Substitution(math.prod(batch), n, width).of((*batch, n, width), *operands)


@rule("triangular_solve")
def older_solve_triangular(
    b: Values, a: Values, upper: bool = True, transpose: bool = False, unitriangular: bool = False
) -> tuple[Values, Values]:
    x = solve_triangular(a.mT if transpose else a, b, upper != transpose, True, unitriangular)
    return x, a


@rule("linalg_cholesky_ex")
def cholesky(a: Values, upper: bool = False, check_errors: bool = False) -> tuple[Values, Values]:
    if upper:
        lower, status = cholesky(a.mT)
        return lower.mT, status
    lower = Cholesky(math.prod(a.shape[:-2]), a.shape[-1]).of(a.shape, a)
    return lower.like(np.tril(lower.ids)), a.lift(0)


@rule("cholesky_solve")
def cholesky_solve(b: Values, factor: Values, upper: bool = False) -> Values:
    lower = factor.mT if upper else factor
    return solve_triangular(lower.mT, solve_triangular(lower, b, upper=False), upper=True)


@rule("cholesky_inverse")
def cholesky_inverse(factor: Values, upper: bool = False) -> Values:
    return cholesky_solve(_identity(factor), factor, upper)


def _identity(a: Values) -> Values:
    return a.like(np.where(np.eye(a.shape[-1], dtype=bool), ONE, ZERO))


def _broadcast(a: Values, batch: tuple[int, ...], own_axes: int) -> Values:
    return a.like(np.broadcast_to(a.ids, (*batch, *a.shape[-own_axes:])))


def exchanged(b: Values, pivots: Values, undo: bool) -> Values:
    n, width = b.shape[-2:]
    batch = np.broadcast_shapes(b.shape[:-2], pivots.shape[:-1])
    operands = _broadcast(b, batch, 2), _broadcast(pivots, batch, 1)
    return RowExchanges(math.prod(batch), n, width, undo).of((*batch, n, width), *operands)
