"""The direction that the stability matrix stretches fastest."""

import torch
from torch import Tensor

from torchcdm.density.generator import SYMMETRIC
from torchcdm.fields import Stability
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.lanczos import lanczos, leading_eigenvector, unit

# A Lanczos step on A₊ is one product with no graph, so each probe can afford many.
_LANCZOS_STEPS_PER_PROBE = 16
# No eigenvalue of a matrix of unit norm is this low, so a direction that is given it never leads.
_BELOW_EVERY_EIGENVALUE = -2


def without_graph(batch: Batch) -> Stability:
    """f and A at the states, for a search that is not differentiated."""
    if not torch.is_grad_enabled():
        return batch.stability
    with torch.no_grad():
        return batch.system.stability(batch.t, batch.x)


@torch.no_grad()
def fastest_direction(stability: Stability, avoided: Tensor, probes: int | None) -> Tensor:
    """The unit v (B, n) with the largest vᵀA₊v, of those orthogonal to `avoided`.

    The rows of `avoided` (B, n) are of unit length, or zero to allow every direction.
    """
    n = avoided.shape[1]
    steps = n if probes is None else _LANCZOS_STEPS_PER_PROBE * probes
    if steps < n:
        return lanczos(lambda v: SYMMETRIC(stability, v[..., None])[..., 0], avoided, steps)

    symmetric = symmetric_part(stability)
    symmetric = unit(symmetric.flatten(1)).view_as(symmetric)
    along = avoided[:, :, None] * avoided[:, None]
    across = torch.eye(n, dtype=along.dtype, device=along.device) - along
    return leading_eigenvector(across @ symmetric @ across + _BELOW_EVERY_EIGENVALUE * along)


def rate_along(stability: Stability, v: Tensor) -> Tensor:
    """vᵀA₊v, which is vᵀAv, for unit vectors (B, n)."""
    return (v * stability.apply(v[..., None])[..., 0]).sum(1)


def symmetric_part(stability: Stability) -> Tensor:
    """A₊ itself, (B, n, n)."""
    A = stability.matrix()
    return (A + A.mT) / 2
