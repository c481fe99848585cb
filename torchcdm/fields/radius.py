"""The size of the largest eigenvalue of a stability matrix."""

import torch
from torch import Tensor

from torchcdm.fields.probes import noise
from torchcdm.fields.stability import Stability

_DENSE = 16  # Up to so many variables, forming A makes the products with it cheap.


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
