"""The direction that the stability matrix stretches fastest."""

import torch
from torch import Tensor

from torchcdm.density.generator import SYMMETRIC
from torchcdm.fields import Stability
from torchcdm.regularizer.lanczos import lanczos, leading_eigenvector, unit

# A Lanczos step on A₊ is one product with no graph, so each probe can afford many.
_LANCZOS_STEPS_PER_PROBE = 16
# No eigenvalue of a matrix of unit norm is this low, so a direction that is given it never leads.
_BELOW_EVERY_EIGENVALUE = -2


def form_matrix(stability: Stability, probes: int | None) -> bool:
    """Form A if the search will need it, so that products before the search can use it too."""
    is_dense = probes is None or _LANCZOS_STEPS_PER_PROBE * probes >= stability.value.shape[1]
    if is_dense:
        stability.matrix()
    return is_dense


@torch.no_grad()
def fastest_direction(stability: Stability, avoided: Tensor | None, probes: int | None) -> Tensor:
    """The unit v (B, n) with the largest vᵀA₊v, of those orthogonal to `avoided`.

    The rows of `avoided` (B, n) are of unit length, or zero to allow every direction.
    """
    if probes is not None and not form_matrix(stability, probes):
        avoided = torch.zeros_like(stability.value) if avoided is None else avoided
        steps = _LANCZOS_STEPS_PER_PROBE * probes
        return lanczos(lambda v: SYMMETRIC(stability, v[..., None])[..., 0], avoided, steps)

    symmetric = symmetric_part(stability)
    if avoided is None:
        return leading_eigenvector(symmetric)
    symmetric = unit(symmetric.flatten(1)).view_as(symmetric)
    along = avoided[:, :, None] * avoided[:, None]
    across = torch.eye(along.shape[1], dtype=along.dtype, device=along.device) - along
    return leading_eigenvector(across @ symmetric @ across + _BELOW_EVERY_EIGENVALUE * along)


def rate_along(stability: Stability, v: Tensor) -> Tensor:
    """vᵀA₊v, which is vᵀAv, for unit vectors (B, n)."""
    return stability.quadratic_form(v[..., None]).squeeze(1)


def symmetric_part(stability: Stability) -> Tensor:
    """A₊ itself, (B, n, n)."""
    A = stability.matrix()
    return (A + A.mT) / 2
