"""From the penalty at each state to what a call returns."""

from typing import NamedTuple

import torch
from torch import Tensor

REDUCTIONS = ("mean", "sum", "none")


class Scores(NamedTuple):
    """Flat over all the states of a call. One that has failed is NaN, but for its target."""

    costs: Tensor
    measured: Tensor
    targets: Tensor
    failures: int


def reduced(reduction: str, scores: Scores, weights: Tensor | None) -> Tensor:
    """Σwp/Σw, Σwp or each wp, where the sums are over the states that have a cost p."""
    costs = scores.costs
    if reduction == "none":
        return costs if weights is None else _weighted(costs, weights)
    if scores.failures:
        kept = ~costs.isnan()
        if not kept.any():  # A sum of zero would pass for a perfect score.
            return costs.sum()
        costs, weights = costs[kept], None if weights is None else weights[kept]
    if weights is None:
        return costs.mean() if reduction == "mean" else costs.sum()
    total = (weights * costs).sum()
    if reduction == "sum":
        return total
    return total / weights.sum() if weights.any() else total + torch.nan


def _weighted(costs: Tensor, weights: Tensor) -> Tensor:
    """With no NaN in the gradient of the weights."""
    kept = ~costs.isnan()
    return (weights * costs.where(kept, 0)).where(kept, torch.nan)
