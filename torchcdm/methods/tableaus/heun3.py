"""Heun's third-order method."""

from torchcdm.methods.tableau import Tableau

TABLEAU = Tableau(
    order=3,
    nodes=(0, 1 / 3, 2 / 3),
    stages=(
        (),
        (1 / 3,),
        (0, 2 / 3),
    ),
    weights=(1 / 4, 0, 3 / 4),
)
