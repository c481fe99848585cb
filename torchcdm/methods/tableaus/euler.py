"""Euler's method. Use it to reproduce a model that was trained with it."""

from torchcdm.methods.tableau import Tableau

TABLEAU = Tableau(
    order=1,
    nodes=(0,),
    stages=((),),
    weights=(1,),
)
