"""The objects of Das and Green's classical density matrix theory, and their equations."""

from torchcdm.density.bases import LocalSpectrum, local_spectrum
from torchcdm.density.dynamics import density_derivative
from torchcdm.density.evolution import DensityEvolution, FrameEvolution
from torchcdm.density.paths import DensityPath, FramePath
from torchcdm.density.states import (
    entropy,
    expect,
    maximally_mixed,
    pure_state,
    purity,
    split,
    volume,
)

__all__ = [
    "DensityEvolution",
    "DensityPath",
    "FrameEvolution",
    "FramePath",
    "LocalSpectrum",
    "density_derivative",
    "entropy",
    "expect",
    "local_spectrum",
    "maximally_mixed",
    "pure_state",
    "purity",
    "split",
    "volume",
]
