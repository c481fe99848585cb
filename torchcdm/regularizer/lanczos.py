"""The leading eigenvector of a symmetric operator, for each member of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm


def unit(v: Tensor) -> Tensor:
    """Rows at unit length, in any units. Zero stays zero, with a finite gradient."""
    largest = v.detach().abs().amax(1, keepdim=True)
    scaled = v.where(largest != 0, 1) / largest.where(largest != 0, 1)
    return (scaled / vector_norm(scaled, dim=1, keepdim=True)).where(largest != 0, 0)


def leading_eigenvector(matrix: Tensor) -> Tensor:
    """Read from the upper triangle. It is NaN for a matrix that is not finite."""
    finite = matrix.isfinite().all(2).all(1)
    vectors = torch.linalg.eigh(matrix.where(finite[:, None, None], 0), UPLO="U").eigenvectors
    return vectors[..., -1].where(finite[:, None], torch.nan)


def lanczos(operator: Callable[[Tensor], Tensor], avoided: Tensor, steps: int) -> Tensor:
    """The best vector in a random Krylov space of `steps` < n dimensions.

    The space is orthogonal to `avoided` (B, n), whose rows are of unit length or zero.
    """
    size, n = avoided.shape
    basis, projected = avoided.new_zeros(size, steps + 1, n), avoided.new_zeros(size, steps, steps)
    basis[:, 0], image = avoided, torch.zeros_like(avoided)
    for j in range(1, steps + 1):
        v = _remainder(unit(image), basis[:, :j])
        fresh = vector_norm(v, dim=1, keepdim=True) > 100 * torch.finfo(v.dtype).eps
        v = v.where(fresh, torch.randn_like(v))  # Start again where the space has closed.
        v = unit(_remainder(_remainder(v, basis[:, :j]), basis[:, :j]))
        basis[:, j], image = v, operator(v)
        projected[:, :j, j - 1] = (basis[:, 1 : j + 1] @ image[..., None])[..., 0]
    return (leading_eigenvector(projected)[:, None] @ basis[:, 1:])[:, 0]


def _remainder(v: Tensor, rows: Tensor) -> Tensor:
    return v - (v[:, None] @ rows.mT @ rows)[:, 0]
