"""The numbers that govern when a frame is orthonormalised, for both engines.

The *distortion* of a frame is the worst ratio of a column's length to its part that is independent
of the earlier columns, or the fourth root of its growth or decay if that is larger.
Distortion costs digits.
"""

import math
from typing import NamedTuple

import torch

# A column is lost when so many units of round-off in its length are all that is independent.
LOST_UNITS = 8.0
# Steps between two factorings. By then their cost is nothing beside that of the steps.
LONGEST_PERIOD = 1024
# A reverse pass holds a whole period's steps in memory.
LONGEST_TAPED_PERIOD = 64
# A frame that only turns strays from orthonormal slowly, so it is polished at a fixed period.
POLISHING_PERIOD = 8
# Newton–Schulz iteration needs eigenvalues of VᵀV below 3, so larger ones are scaled down first.
LARGEST_UNSCALED_GRAM = 2.0
# It triples a small eigenvalue in about each round, so this many cover any precision.
MOST_POLISHING_ROUNDS = 64


class Distortion(NamedTuple):
    aim: float  # The period between factorings is halved above this, and doubled far below it.
    most: float  # Above this, the steps are taken again with a quarter of the period.


def allowed_distortion(dtype: torch.dtype, adaptive: bool) -> Distortion:
    """Only float64 has digits to spare, and an adaptive step overlooks a shrunken direction."""
    if dtype == torch.float64 and not adaptive:
        return Distortion(aim=math.exp(13), most=math.exp(19))
    return Distortion(aim=math.exp(3), most=math.exp(7))
