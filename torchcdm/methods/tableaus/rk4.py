"""Kutta's 3/8 rule, which torchdiffeq calls rk4. It is the default for fixed steps."""

from torchcdm.methods.tableau import Tableau

TABLEAU = Tableau(
    order=4,
    nodes=(0, 1 / 3, 2 / 3, 1),
    stages=(
        (),
        (1 / 3,),
        (-1 / 3, 1),
        (1, -1, 1),
    ),
    weights=(1 / 8, 3 / 8, 3 / 8, 1 / 8),
)
