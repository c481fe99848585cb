"""The field's fastest time scale."""

import torch
from torch import Tensor

from torchcdm.fields import Stability, System
from torchcdm.fields.probes import nearby, noise

_DENSE = 16  # Up to so many variables, forming A makes the products with it cheap.


def fastest_rate(system: System, t: float, x: Tensor) -> float:
    """About the largest |eigenvalue| of A near some of the states."""
    system, x = nearby(system, x, 4)
    with torch.no_grad():
        return float(spectral_radius(system.stability(t, x), x).max())


def spectral_radius(stability: Stability, x: Tensor, iterations: int = 12) -> Tensor:
    """About the largest |eigenvalue| of A at each of the states x, by power iteration."""
    if x.shape[1] <= _DENSE:
        stability.matrix()
    v, sizes = (x.where(x != 0, 1) * noise(x, 0))[..., None], []
    size = v.abs().amax(1, keepdim=True)
    for _ in range(iterations):
        v = stability.apply(v / size)
        size = v.abs().amax(1, keepdim=True)
        sizes.append(size)
    settled = sizes[iterations // 6 * 2 :]  # An even number of them, which suits an oscillator.
    return torch.cat(settled, 1).log().mean((1, 2)).exp().nan_to_num(0, 0)
