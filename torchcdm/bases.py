"""Local rates in the paper's five bases. They are not Lyapunov exponents, even on average."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcdm.errors import one_of
from torchcdm.fields import sample
from torchcdm.states import split

Basis = tuple[Tensor, Tensor]  # Rates (B, n), and vectors (B, n, n) as columns.


@dataclass(frozen=True, repr=False, eq=False)
class LocalSpectrum:
    """The unit `vectors (..., n, n)` of a basis, as columns, and their `rates (..., n)`."""

    rates: Tensor
    vectors: Tensor

    def __repr__(self) -> str:
        if self.rates.ndim == 1 and len(self.rates) <= 8:
            return f"LocalSpectrum(rates=[{', '.join(f'{r:.4g}' for r in self.rates.tolist())}])"
        return f"LocalSpectrum(rates of shape {tuple(self.rates.shape)})"


def local_spectrum(field: Callable[..., Any], x: Any, basis: str, t: Any = 0.0) -> LocalSpectrum:
    """The rates v†A₊v of the vectors v of a basis, at the states x of a flow.

    ==============  ==================================================================
    `cartesian`     the coordinate axes
    `symmetric`     the eigenvectors of A₊
    `antisymmetric` the complex eigenvectors of A₋; in a repeated eigenspace, those
                    that diagonalise A₊ there
    `eigen`         the complex eigenvectors of A; a defective A repeats some of them
    `conjugate`     for x = (q, p), (q̇ⱼ, ṗⱼ) in each plane j, and then each (−ṗⱼ, q̇ⱼ);
                    NaN in a plane that is at rest
    ==============  ==================================================================

    The three eigenbases are sorted by falling rate. With a 1-D `t`, x has a leading time axis.
    A member whose state or A is not finite gives NaN. Rates are differentiable. The merged
    eigenvalues of a defective A have no derivative, and are given that of their mean.

    >>> local_spectrum(lambda x: torch.stack([x[1], -x[0] - x[1]]), [1.0, 0.0], "eigen")
    LocalSpectrum(rates=[-0.5, -0.5])
    """
    find = _BASES[one_of("basis", basis, _BASES)]
    points = sample(field, x, t)
    points.system.require_flow("local_spectrum")
    if basis == "conjugate" and points.system.n % 2:
        raise ValueError(
            "basis='conjugate' pairs each q with its p, so it needs an even dimension, but the "
            f"state has {points.system.n}. Choose another basis, such as 'symmetric'."
        )
    return LocalSpectrum(*points.map(lambda at: _where_finite(find, at.matrix(), at.value)))


def _where_finite(find: Callable[[Tensor, Tensor], Basis], A: Tensor, f: Tensor) -> Basis:
    """One NaN would make an eigensolver raise for the whole batch, so leave those members out."""
    finite = A.isfinite().all((1, 2)) & f.isfinite().all(1)
    rates, vectors = find(A[finite], f[finite])
    return (
        rates.new_full(f.shape, torch.nan).index_put((finite,), rates),
        vectors.new_full(A.shape, torch.nan).index_put((finite,), vectors),
    )


def _cartesian(A: Tensor, f: Tensor) -> Basis:
    return A.diagonal(dim1=1, dim2=2), torch.diag_embed(torch.ones_like(f))


def _symmetric(A: Tensor, f: Tensor) -> Basis:
    return _falling(*torch.linalg.eigh(split(A)[0]))


def _antisymmetric(A: Tensor, f: Tensor) -> Basis:
    size = A.detach().abs().amax((1, 2), keepdim=True)
    stretch, turn = split(A / torch.where(size > 0, size, 1))
    _, vectors, _ = _TurningModes.apply(1j * turn, stretch.detach())
    return _falling(_rates(A, vectors), vectors)


def _eigen(A: Tensor, f: Tensor) -> Basis:
    values, vectors = torch.linalg.eig(A.detach())
    if A.requires_grad:
        # The derivative of eig inverts the vectors, which a defective matrix does not allow.
        spans = torch.linalg.svdvals(vectors)[:, -1] > 10 * torch.finfo(A.dtype).eps ** 0.5
        slopes = vectors.new_zeros(0, *A.shape[1:], A.shape[1])
        if not spans.all():
            slopes = torch.stack(list(map(_projectors, A.detach()[~spans], values[~spans])))
        change = torch.einsum("bkij,bji->bk", slopes, (A - A.detach())[~spans].to(slopes.dtype))
        regular = torch.linalg.eig(A[spans])
        values = values.index_put((spans,), regular[0]).index_put((~spans,), change, True)
        vectors = vectors.index_put((spans,), regular[1])
    return _falling(values.real, vectors)


def _conjugate(A: Tensor, f: Tensor) -> Basis:
    planes = f.unflatten(1, (2, -1))
    size = planes.detach().abs().amax(1, keepdim=True)
    moving = size > 0
    planes = torch.where(moving, planes / torch.where(moving, size, 1), 1)
    dq, dp = torch.diag_embed(planes / planes.norm(dim=1, keepdim=True)).unbind(1)
    vectors = torch.cat([torch.cat([dq, dp], 1), torch.cat([-dp, dq], 1)], 2)
    defined = moving.repeat(1, 1, 2)
    return _rates(A, vectors).where(defined[:, 0], torch.nan), vectors.where(defined, torch.nan)


_BASES = {
    "cartesian": _cartesian,
    "symmetric": _symmetric,
    "antisymmetric": _antisymmetric,
    "eigen": _eigen,
    "conjugate": _conjugate,
}


def _rates(A: Tensor, vectors: Tensor) -> Tensor:
    """v†A₊v, which is Re v†Av, for each column v."""
    return (vectors.conj() * (A.to(vectors.dtype) @ vectors)).sum(1).real


def _falling(rates: Tensor, vectors: Tensor) -> Basis:
    rates, order = rates.sort(dim=1, descending=True, stable=True)
    return rates, vectors.take_along_dim(order[:, None], 2)


class _TurningModes(torch.autograd.Function):
    """eigh of iA₋, with A₊ diagonal inside each repeated eigenspace. A's entries are at most 1.

    The derivative is eigh's without the turns inside an eigenspace, which are 0/0 there and do not
    change the rates to first order.
    """

    @staticmethod
    def forward(turn: Tensor, stretch: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, V = torch.linalg.eigh(turn)
        size = torch.linalg.matrix_norm(turn + stretch)[:, None]
        gaps = values.diff(dim=1, prepend=values[:, :1])
        space = (gaps > 64 * torch.finfo(values.dtype).eps * size).cumsum(1)
        together = space[:, :, None] == space[:, None, :]
        blocks = (V.mH @ stretch.to(V.dtype) @ V) * together
        # The shifts keep the eigenspaces apart and in order, so that one eigh serves them all.
        _, inner = torch.linalg.eigh(blocks + torch.diag_embed(3 * size * space))
        return values, V @ inner, together

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor, None]:
        values, V, together = ctx.saved_tensors
        gaps = torch.where(together, 1, values[:, None, :] - values[:, :, None])
        inner = torch.where(together, 0, V.mH @ slopes[1] / gaps) + torch.diag_embed(slopes[0])
        return V @ inner @ V.mH, None


def _projectors(A: Tensor, values: Tensor) -> Tensor:
    """For each eigenvalue of one matrix, the P with dλ = Tr(P dA), averaged over merged ones."""
    eye = torch.eye(len(A), dtype=values.dtype, device=A.device)
    projectors = []
    for value in values:
        merged = values[(values - value).abs() <= torch.finfo(A.dtype).eps ** 0.25 * value.abs()]
        vanishing = eye
        for other in merged:
            vanishing = vanishing @ (A - other * eye)
        U, _, Vh = torch.linalg.svd(vanishing)
        left, right = U[:, -len(merged) :].mH, Vh[-len(merged) :].mH
        projectors.append(right @ torch.linalg.pinv(left @ right) @ left / len(merged))
    return torch.stack(projectors)
