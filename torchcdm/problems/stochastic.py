"""Stochastic differential equations."""

from dataclasses import dataclass

from torchcdm.methods import Solver, Tableau
from torchcdm.methods.catalogue import METHODS
from torchcdm.problems.grid import OnGrid

# A method of lower order takes the diffusion at the start of a step, which is Itô's reading.
_LEAST_STRATONOVICH_ORDER = 2


@dataclass(frozen=True)
class Stochastic(OnGrid):
    """dx = f(t, x) dt + g(t, x) dW. Tangent vectors feel the same noise as the state."""

    name = "SDE"
    noun = "stochastic equation"

    neutral_directions = 0  # A neighbour that is further along the orbit meets other noise there.

    seed: int = 0
    sources: int = 1  # How many independent Wiener processes drive one member.


def require_stochastic_solver(solver: Solver, calculus: str) -> None:
    if solver.dt is None:
        raise ValueError(
            "an SDE takes fixed steps, so it needs dt. Pass one that is well below the fastest "
            "time scale of its drift and of its noise."
        )
    least_order = _LEAST_STRATONOVICH_ORDER if calculus == "stratonovich" else 1
    fixed = {n: m for n, m in METHODS.items() if isinstance(m, Tableau) and not m.adaptive}
    choices = [name for name, method in fixed.items() if method.order >= least_order]
    if solver.name not in choices:
        cause = "converges to Itô's reading" if solver.name in fixed else "cannot follow noise"
        raise ValueError(
            f"method={solver.name!r} {cause}. For this SDE, leave method out, or use one of "
            f"{', '.join(map(repr, choices))}."
        )
