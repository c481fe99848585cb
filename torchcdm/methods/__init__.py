"""How one step is taken: the methods, as data, and the options that choose among them."""

from torchcdm.methods.catalogue import METHODS
from torchcdm.methods.method import Adams, Iteration, Lsoda, Method
from torchcdm.methods.radau import Radau
from torchcdm.methods.solver import Solver, SolverOptions
from torchcdm.methods.tableau import Tableau

__all__ = [
    "METHODS",
    "Adams",
    "Iteration",
    "Lsoda",
    "Method",
    "Radau",
    "Solver",
    "SolverOptions",
    "Tableau",
]
