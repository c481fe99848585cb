"""The field's fastest time scale."""

import torch
from torch import Tensor

from torchcdm.fields import System
from torchcdm.fields.probes import nearby
from torchcdm.fields.radius import spectral_radius


def fastest_rate(system: System, t: float, x: Tensor) -> float:
    """About the largest |eigenvalue| of A near some of the states."""
    system, x = nearby(system, x, 4)
    with torch.no_grad():
        return float(spectral_radius(system.stability(t, x), x).max())
