"""Heun's second-order method, the explicit trapezoidal rule."""

from torchcdm.methods.tableau import Tableau

TABLEAU = Tableau(
    order=2,
    nodes=(0, 1),
    stages=((), (1,)),
    weights=(1 / 2, 1 / 2),
)
