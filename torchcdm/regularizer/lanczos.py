"""The leading eigenvector of a symmetric operator, for each member of a batch."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm import eigen
from torchcdm.regularizer.survivors import is_surely_finite

# In units of eps. What is left of a unit vector below this is round-off: the space has closed.
_LEAST_REMAINDER = 100


def unit(v: Tensor) -> Tensor:
    """Rows at unit length, in any units. Zero stays zero, with a finite gradient."""
    largest = v.detach().abs().amax(1, keepdim=True)
    if largest.all():
        scaled = v / largest
        return scaled / vector_norm(scaled, dim=1, keepdim=True)
    scaled = v.where(largest != 0, 1) / largest.where(largest != 0, 1)
    return (scaled / vector_norm(scaled, dim=1, keepdim=True)).where(largest != 0, 0)


def leading_eigenvector(matrix: Tensor) -> Tensor:
    """Read from the upper triangle. It is NaN for a matrix that is not finite."""
    if is_surely_finite(matrix):
        return eigen.eigh(matrix, UPLO="U")[1][..., -1]
    finite = matrix.isfinite().all(2).all(1)
    vectors = eigen.eigh(matrix.where(finite[:, None, None], 0), UPLO="U")[1]
    return vectors[..., -1].where(finite[:, None], torch.nan)


def lanczos(operator: Callable[[Tensor], Tensor], avoided: Tensor, steps: int) -> Tensor:
    """The best vector in a random Krylov space of `steps` < n dimensions.

    The space is orthogonal to `avoided` (B, n), whose rows are of unit length or zero.
    """
    size, n = avoided.shape
    basis = avoided.new_zeros(size, steps + 1, n)  # Its first row is the avoided direction.
    basis[:, 0] = avoided
    projected = avoided.new_zeros(size, steps, steps)
    image = torch.zeros_like(avoided)
    for j in range(1, steps + 1):
        v = _next_vector(image, basis[:, :j])
        basis[:, j] = v
        image = operator(v)
        projected[:, :j, j - 1] = (basis[:, 1 : j + 1] @ image[..., None])[..., 0]
    coordinates = leading_eigenvector(projected)
    return (coordinates[:, None] @ basis[:, 1:])[:, 0]


def _next_vector(image: Tensor, rows: Tensor) -> Tensor:
    """The unit part of `image` outside the span of `rows`, or a random one if it has none."""
    v = _remainder(unit(image), rows)
    is_new = vector_norm(v, dim=1, keepdim=True) > _LEAST_REMAINDER * torch.finfo(v.dtype).eps
    v = v.where(is_new, torch.randn_like(v))
    # One projection leaves round-off of the size of what it removed. The second clears that.
    return unit(_remainder(_remainder(v, rows), rows))


def _remainder(v: Tensor, rows: Tensor) -> Tensor:
    return v - (v[:, None] @ rows.mT @ rows)[:, 0]
