"""An orbit that attracts."""

import torch
from torch import Tensor

from torchcdm.fields import Stability
from torchcdm.fields.probes import noise
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.fastest import fastest_direction, form_matrix, rate_along
from torchcdm.regularizer.gradients import first_order_only
from torchcdm.regularizer.lanczos import unit
from torchcdm.regularizer.penalty import InstantPenalty, Measurement

# f must exceed what rounding x does to it by this factor, which allows for the field's own sums.
_ABOVE_ROUND_OFF = 8


class Transverse(InstantPenalty):
    """relu(λ − target), for the largest λ = vᵀA₊v over unit vectors v orthogonal to f.

    Where f is zero, every direction counts.
    """

    matrices_without_probes = 8

    def measure(self, batch: Batch) -> Measurement:
        detached = batch.stability.without_graph()
        form_matrix(detached, self.probes)
        moving = _is_moving(detached, batch.x)
        along = unit(batch.stability.value.where(moving, 0))  # Zero for a state at rest.
        v = fastest_direction(detached, along.detach(), self.probes)

        # The constraint moves with f. Projecting again gives the gradient that part.
        # It changes the length of v only at second order.
        v = v - along * (along * v).sum(1, keepdim=True)
        rate = rate_along(batch.stability, v)
        if batch.system.n == 1:  # Nothing is transverse to motion on a line.
            rate = rate.where(~moving[:, 0], -torch.inf)
        return Measurement(first_order_only(rate, self.name, batch.warn_once))

    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        return (measured.value - target).relu()


@torch.no_grad()
def _is_moving(stability: Stability, x: Tensor) -> Tensor:
    """Whether f has a direction, (B, 1). It has none if rounding x would change it as much."""
    finfo = torch.finfo(x.dtype)
    roundings = x[..., None] * noise(x[0], 0, 2)
    round_off = finfo.eps * stability.apply(roundings).abs().amax(2)
    underflow = finfo.tiny**0.5  # Below this, the square of f is lost.
    return (stability.value.abs() > _ABOVE_ROUND_OFF * round_off + underflow).any(1, keepdim=True)


PENALTY = Transverse
