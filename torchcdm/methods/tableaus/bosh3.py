"""Bogacki and Shampine's 3(2) pair, for loose tolerances."""

from torchcdm.methods.tableau import Tableau

TABLEAU = Tableau(
    order=3,
    nodes=(0, 1 / 2, 3 / 4),
    stages=(
        (),
        (1 / 2,),
        (0, 3 / 4),
    ),
    weights=(2 / 9, 1 / 3, 4 / 9),
    embedded=(7 / 24, 1 / 4, 1 / 3, 1 / 8),
)
