"""Turn any callable into f, Av and Aᵀv on flat batches, and check them before they are trusted.

`bind` makes a `System`, which is all that the rest of the library sees of a field. Below the system
are `model` (the private copy), `kernels` and `tracing`. Above it are `checks` and `replay`.
"""

from torchcdm.fields.binding import bind
from torchcdm.fields.checks.memory import Memory
from torchcdm.fields.equations import SDE, Delay
from torchcdm.fields.kernels.uncompiled import never_compiled
from torchcdm.fields.markers import Field, Hybrid, Map
from torchcdm.fields.pointwise import entropy_flow, sample, stability_matrix
from torchcdm.fields.stability import Stability
from torchcdm.fields.system import System, own_modes

__all__ = [
    "SDE",
    "Delay",
    "Field",
    "Hybrid",
    "Map",
    "Memory",
    "Stability",
    "System",
    "bind",
    "entropy_flow",
    "never_compiled",
    "own_modes",
    "sample",
    "stability_matrix",
]
