"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

None of them needs a display, or changes matplotlib's backend or style.
"""

from torchcdm.plots._series import mean_rates, rates, traces, volumes
from torchcdm.plots._space import bloch_spheres, ftle_field, orbit
from torchcdm.plots._spectra import angles, convergence, spectrum, sweep
from torchcdm.plots._structures import basins, orbit_diagram, return_map, section

__all__ = [
    "angles",
    "basins",
    "bloch_spheres",
    "convergence",
    "ftle_field",
    "mean_rates",
    "orbit",
    "orbit_diagram",
    "rates",
    "return_map",
    "section",
    "spectrum",
    "sweep",
    "traces",
    "volumes",
]
