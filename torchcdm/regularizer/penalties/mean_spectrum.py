"""Given exponents on average over the states."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcdm.fields import System
from torchcdm.regularizer.penalties.spectrum import Spectrum
from torchcdm.regularizer.reduction import Scores
from torchcdm.regularizer.targets import shape_of

_LEAST_STATES = 2  # One has no variance.


class MeanSpectrum(Spectrum):
    """Σᵢ (mean λᵢ − targetᵢ)² over the states, less the variance of that mean.

    That is the mean of dₐ·d_b over pairs of different states, where d = λ − target. For independent
    states it estimates the squared bias alone, so the spread of the exponents costs nothing.
    """

    def check_settings(self) -> None:
        super().check_settings()
        if self.reduction != "mean":
            raise ValueError(
                f"{self.name!r} has no value for each state, so it has no use for "
                f"reduction={self.reduction!r}. Drop it. `.measure(x)` gives the exponents."
            )
        if len(shape_of(self.target)) > 1:
            raise ValueError(
                f"{self.name!r} compares the mean over the states with one target for each "
                "exponent. For a target for each state, use 'spectrum'."
            )

    def check_reduction(self, system: System, warn_once: Callable[[str], None]) -> None:
        if system.n > 1 and not self.transient:
            warn_once(
                f"{self.name!r} has no transient, so it measures a random frame that has not yet "
                "lined up with the growing directions, and the true system does not minimise it. "
                "Pass a transient of a few Lyapunov times."
            )

    def reduce(self, scores: Scores, weights: Tensor | None) -> Tensor:
        costs, measured, targets, _ = scores
        weights = torch.ones_like(costs) if weights is None else weights
        if (count := int(weights.count_nonzero())) < _LEAST_STATES:
            raise ValueError(
                f"{self.name!r} needs two or more states of positive weight, for the variance of "
                f"their mean, but got {count}. Pass a larger batch, or drop a last batch of one."
            )
        kept = ~costs.isnan()
        gaps, weights = measured[kept] - targets[kept], weights[kept]
        if weights.count_nonzero() < _LEAST_STATES:
            return 0 * gaps.sum() + torch.nan

        shares = (weights / weights.sum())[:, None]
        earlier = _sums_before(shares)
        return (shares * gaps * _sums_before(shares * gaps)).sum() / (shares * earlier).sum()


def _sums_before(terms: Tensor) -> Tensor:
    """For each row, the sum of those before it. Every pair is then counted once."""
    return torch.cat([torch.zeros_like(terms[:1]), terms[:-1].cumsum(0)])


PENALTY = MeanSpectrum
