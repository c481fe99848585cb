"""Tangent-space dynamics and Lyapunov spectra of any PyTorch field.

The names in `__all__`, with `systems` and `plots`, are the public interface. Every other module
is private.
"""

import importlib
import importlib.metadata
from types import ModuleType
from typing import TYPE_CHECKING

from torchcdm import dependencies as dependencies
from torchcdm import former as former
from torchcdm import systems
from torchcdm.analysis.comparison import Comparison, Score, Series, compare
from torchcdm.analysis.covariant import CovariantVectors, covariant_vectors
from torchcdm.analysis.diagnosis import Report, diagnose
from torchcdm.analysis.ftle import ftle_field
from torchcdm.analysis.lyapunov import lyapunov_spectrum
from torchcdm.analysis.provenance import installed_version
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.structures.attractors import Attractors, attractors
from torchcdm.analysis.structures.fixed_points import FixedPoints, fixed_points
from torchcdm.analysis.structures.periodic import PeriodicOrbit, periodic_orbit
from torchcdm.analysis.structures.section import Section, poincare_section
from torchcdm.analysis.structures.trajectory import Trajectory, trajectory
from torchcdm.analysis.sweeps import sweep
from torchcdm.density import (
    DensityEvolution,
    DensityPath,
    FrameEvolution,
    FramePath,
    LocalSpectrum,
    density_derivative,
    entropy,
    expect,
    local_spectrum,
    maximally_mixed,
    pure_state,
    purity,
    split,
    volume,
)
from torchcdm.errors import FieldError, NumericalWarning
from torchcdm.fields import SDE, Delay, Field, Hybrid, Map, entropy_flow, stability_matrix
from torchcdm.regularizer import StabilityRegularizer
from torchcdm.status import Status

if TYPE_CHECKING:
    from torchcdm import plots as plots

__version__ = installed_version("torchcdm")

__all__ = [
    "SDE",
    "Attractors",
    "Comparison",
    "CovariantVectors",
    "Delay",
    "DensityEvolution",
    "DensityPath",
    "Field",
    "FieldError",
    "FixedPoints",
    "FrameEvolution",
    "FramePath",
    "Hybrid",
    "LocalSpectrum",
    "Map",
    "NumericalWarning",
    "PeriodicOrbit",
    "Report",
    "Score",
    "Section",
    "Series",
    "Spectrum",
    "StabilityRegularizer",
    "Status",
    "Trajectory",
    "attractors",
    "compare",
    "covariant_vectors",
    "density_derivative",
    "diagnose",
    "entropy",
    "entropy_flow",
    "expect",
    "fixed_points",
    "ftle_field",
    "local_spectrum",
    "lyapunov_spectrum",
    "maximally_mixed",
    "periodic_orbit",
    "poincare_section",
    "pure_state",
    "purity",
    "split",
    "stability_matrix",
    "sweep",
    "systems",
    "trajectory",
    "volume",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        if name == "plots":  # Loaded on first use, since matplotlib is slow to import.
            return importlib.import_module("torchcdm.plots")
        raise AttributeError(f"module 'torchcdm' has no attribute {name!r}")
