"""Well-known flows and maps. They are ordinary fields, and get no special treatment.

Each constant is a number, or a scalar tensor such as an `nn.Parameter`, which can be learnt.
"""

from torchcdm.systems.flows import (
    Chua,
    Duffing,
    HarmonicOscillator,
    HenonHeiles,
    Lorenz,
    Lorenz96,
    Rossler,
)
from torchcdm.systems.hamiltonian import Hamiltonian
from torchcdm.systems.maps import Henon, Logistic

__all__ = [
    "Chua",
    "Duffing",
    "Hamiltonian",
    "HarmonicOscillator",
    "Henon",
    "HenonHeiles",
    "Logistic",
    "Lorenz",
    "Lorenz96",
    "Rossler",
]
