"""Eigenproblems whose derivatives stay finite where eigenvalues are repeated."""

from typing import Any

import torch
from torch import Tensor

from torchcdm import eigen

# In units of eps·‖A‖. Eigenvalues of a Hermitian matrix that are this close differ by round-off.
_SAME_EIGENVALUE = 64
# In units of √eps. Round-off splits a repeated eigenvector into two that are about √eps apart.
_SAME_EIGENVECTOR = 10
# Round-off moves m merged eigenvalues apart by eps^(1/m). This power of eps covers up to four.
_MERGED_POWER = 0.25
# In units of ‖A‖. The eigenvalues of A₊ span at most 2, so this keeps two shifted sets apart.
_EIGENSPACE_SHIFT = 3


def eig(A: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eig` of (B, n, n), whose own derivative fails for a defective matrix.

    Merged eigenvalues have no derivative, and are given that of their mean.
    """
    values, vectors = eigen.eig(A.detach())
    if not A.requires_grad:
        return values, vectors

    least_singular_value = eigen.svdvals(vectors)[:, -1]
    regular = least_singular_value > _SAME_EIGENVECTOR * torch.finfo(A.dtype).eps ** 0.5
    defective = ~regular
    regular_values, regular_vectors = eigen.eig(A[regular])
    vectors = vectors.index_put((regular,), regular_vectors)
    values = values.index_put((regular,), regular_values)
    if defective.any():
        change = _first_order_change(A[defective], values.detach()[defective])
        values = values.index_put((defective,), change, accumulate=True)
    return values, vectors


def _first_order_change(A: Tensor, values: Tensor) -> Tensor:
    """Zeros (B, n) that carry the derivative dλ = Tr(P dA) of each eigenvalue."""
    pairs = zip(A.detach(), values, strict=True)
    projectors = torch.stack([_projectors(matrix, own_values) for matrix, own_values in pairs])
    differential = (A - A.detach()).to(projectors.dtype)
    return torch.einsum("bkij,bji->bk", projectors, differential)


def _projectors(A: Tensor, values: Tensor) -> Tensor:
    """For each eigenvalue of one matrix, the P with dλ = Tr(P dA), averaged over merged ones."""
    identity = torch.eye(len(A), dtype=values.dtype, device=A.device)
    tolerance = torch.finfo(A.dtype).eps ** _MERGED_POWER
    projectors = []
    for value in values:
        merged = values[(values - value).abs() <= tolerance * value.abs()]
        # The null spaces of Π(A − λ) are the left and right invariant subspaces of those λ.
        product = identity
        for other in merged:
            product = product @ (A - other * identity)
        U, _, Vh = torch.linalg.svd(product)
        left = U[:, -len(merged) :].mH
        right = Vh[-len(merged) :].mH
        projectors.append(right @ torch.linalg.pinv(left @ right) @ left / len(merged))
    return torch.stack(projectors)


def turning_modes(symmetric: Tensor, antisymmetric: Tensor) -> Tensor:
    """The eigenvectors of A₋, with A₊ diagonal inside each repeated eigenspace.

    The entries of A = A₊ + A₋ must be at most 1 in size.
    """
    _, vectors, _ = _TurningModes.apply(1j * antisymmetric, symmetric.detach())
    return vectors


class _TurningModes(torch.autograd.Function):
    """eigh of iA₋, with a derivative that leaves out the rotations inside an eigenspace.

    Those are 0/0 there, and do not change the rates to first order.
    """

    @staticmethod
    def forward(hermitian: Tensor, symmetric: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        values, V = eigen.eigh(hermitian)
        norm = torch.linalg.matrix_norm(hermitian + symmetric)[:, None]
        gaps = values.diff(dim=1, prepend=values[:, :1])
        eigenspace = (gaps > _SAME_EIGENVALUE * torch.finfo(values.dtype).eps * norm).cumsum(1)
        same_space = eigenspace[:, :, None] == eigenspace[:, None, :]

        blocks = (V.mH @ symmetric.to(V.dtype) @ V) * same_space
        # The shifts keep the eigenspaces apart and in order, so that one eigh serves them all.
        shifts = torch.diag_embed(_EIGENSPACE_SHIFT * norm * eigenspace)
        _, inner = eigen.eigh(blocks + shifts)
        return values, V @ inner, same_space

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.save_for_backward(*output)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        values, V, same_space = ctx.saved_tensors
        by_values, by_vectors, _ = gradients
        gaps = torch.where(same_space, 1, values[:, None, :] - values[:, :, None])
        rotations = torch.where(same_space, 0, V.mH @ by_vectors / gaps)
        return V @ (rotations + torch.diag_embed(by_values)) @ V.mH, None
