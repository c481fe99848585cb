"""The explicit midpoint rule."""

from torchcdm.methods.tableau import Tableau

TABLEAU = Tableau(
    order=2,
    nodes=(0, 1 / 2),
    stages=((), (1 / 2,)),
    weights=(0, 1),
)
