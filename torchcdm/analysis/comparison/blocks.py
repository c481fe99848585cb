"""How far two means of a vector may differ by chance, judged from blocks of the reference's run.

A score is the distance between the means of some features over the model's blocks and over the
reference's. The scatter of the reference's blocks shows what that distance would be for another
run of the reference that is as long as the model's.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcdm.analysis.comparison.samples import Samples, Yardstick
from torchcdm.analysis.comparison.scores import FALSE_ALARMS

# A block should last so many cycles, to be independent of the next. But the scatter needs the first
# number of blocks, and more than the second would add little.
_CYCLES_IN_BLOCK = 6
FEWEST_BLOCKS, _ENOUGH_BLOCKS = 8, 32
_MOST_CORRELATION = (
    0.8  # Between neighbours. Its estimate from a few blocks says no more than that.
)
_DRAWS = 20_000  # Of the distance by chance, so that forty lie beyond its limit.
_MOST_DIRECTIONS = 64  # In which the features scatter. The rest add only their mean.
# The features of a chaotic orbit have longer tails than normal ones.
_ROOM_FOR_TAILS = 1.15


class Distance(NamedTuple):
    value: float
    baseline: float
    limit: float


def block_length(yardstick: Yardstick, model: Samples) -> int:
    """In samples. It is the same for both, so that their features have the same bias."""
    count, size, _ = yardstick.samples.values.shape
    blocks = min(max(yardstick.cycles / _CYCLES_IN_BLOCK, FEWEST_BLOCKS), _ENOUGH_BLOCKS)
    return min(count // math.ceil(blocks / size), len(model.values))


def cut(values: Tensor, length: int) -> Tensor:
    """From paths (T, B, m) to their last whole blocks, (B, blocks, length, m)."""
    return values[len(values) % length :].transpose(0, 1).unflatten(1, (-1, length))


def distance_of_means(
    model: Tensor, reference: Tensor, least_limit: float, seed: int, alarms: float = FALSE_ALARMS
) -> Distance:
    """For features (B, blocks, F). A distance below `least_limit` is too small to matter."""
    mean = reference.mean((0, 1))
    value = float((model.mean((0, 1)) - mean).norm())
    scatter = reference - mean
    count, model_count = scatter.shape[:2].numel(), model.shape[:2].numel()
    total = float(scatter.square().sum())
    if not total:
        return Distance(value, 0.0, least_limit)

    # Blocks that resemble their neighbours count for less, as in a first-order autoregression.
    correlation = float((scatter[:, 1:] * scatter[:, :-1]).sum()) / total
    correlation = min(max(correlation, 0), _MOST_CORRELATION)
    inflation = (1 + correlation) / (1 - correlation)
    variances = torch.linalg.svdvals(scatter.flatten(0, 1)).square().numpy() / (count - 1)
    variances *= inflation * (1 / count + 1 / model_count)

    # The total variance is itself an estimate, with about so many degrees of freedom.
    freedom = (count - 1) * variances.sum() ** 2 / (variances**2).sum()
    random, leading = np.random.default_rng(seed), variances[:_MOST_DIRECTIONS]
    squares = (
        random.chisquare(1, (_DRAWS, len(leading))) @ leading + variances[len(leading) :].sum()
    )
    chance = np.sqrt(squares * freedom / random.chisquare(freedom, _DRAWS))
    baseline, limit = np.quantile(chance, [0.5, 1 - alarms]).tolist()
    return Distance(value, baseline, max(_ROOM_FOR_TAILS * limit, least_limit))
