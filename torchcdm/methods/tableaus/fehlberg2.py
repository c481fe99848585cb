"""Fehlberg's 1(2) pair, which goes on from its second-order solution."""

from torchcdm.methods.tableau import Tableau

TABLEAU = Tableau(
    order=2,
    nodes=(0, 1 / 2, 1),
    stages=(
        (),
        (1 / 2,),
        (1 / 256, 255 / 256),
    ),
    weights=(1 / 512, 255 / 256, 1 / 512),
    embedded=(1 / 256, 255 / 256, 0),
)
