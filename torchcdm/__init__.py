"""Tangent-space dynamics and Lyapunov spectra of any PyTorch field.

The names in `__all__`, with `systems` and `plots`, are the public interface. Every other module
is private.
"""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from torchcdm import dependencies as dependencies
from torchcdm import former as former
from torchcdm import systems
from torchcdm.analysis.covariant import CovariantVectors, covariant_vectors
from torchcdm.analysis.diagnosis import Report, diagnose
from torchcdm.analysis.ftle import ftle_field
from torchcdm.analysis.lyapunov import lyapunov_spectrum
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.sweeps import sweep
from torchcdm.bases import local_spectrum
from torchcdm.dynamics import density_derivative
from torchcdm.errors import FieldError, NumericalWarning
from torchcdm.evolution import DensityEvolution, FrameEvolution
from torchcdm.fields import Field, Map, entropy_flow, stability_matrix
from torchcdm.regularizer import StabilityRegularizer
from torchcdm.states import entropy, expect, maximally_mixed, pure_state, purity, split, volume
from torchcdm.status import Status

if TYPE_CHECKING:
    from torchcdm import plots as plots

__all__ = [
    "CovariantVectors",
    "DensityEvolution",
    "Field",
    "FieldError",
    "FrameEvolution",
    "Map",
    "NumericalWarning",
    "Report",
    "Spectrum",
    "StabilityRegularizer",
    "Status",
    "covariant_vectors",
    "density_derivative",
    "diagnose",
    "entropy",
    "entropy_flow",
    "expect",
    "ftle_field",
    "local_spectrum",
    "lyapunov_spectrum",
    "maximally_mixed",
    "pure_state",
    "purity",
    "split",
    "stability_matrix",
    "sweep",
    "systems",
    "volume",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        if name == "plots":  # Loaded on first use, since matplotlib is slow to import.
            return importlib.import_module("torchcdm.plots")
        raise AttributeError(f"module 'torchcdm' has no attribute {name!r}")
