"""A given rate of change of volume."""

from torch import Tensor

from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.penalty import InstantPenalty, Measurement

_LEAST_PROBES = 2  # One has no variance.


class Volume(InstantPenalty):
    """(Tr A − target)², where Tr A is the mean of vᵀAv over vectors v of random signs."""

    matrices_without_probes = 8

    def measure(self, batch: Batch) -> Measurement:
        stability = batch.stability
        if self.probes is None:
            return Measurement(stability.trace())
        count = max(self.probes, _LEAST_PROBES)
        signs = batch.random_signs(count)
        estimates = stability.quadratic_form(signs)
        return Measurement(estimates.mean(1), variance=estimates.var(1) / count)

    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        """The square of an estimate is too large, on average, by its variance."""
        square = (measured.value - target).square()
        return square if self.probes is None else square - measured.variance


PENALTY = Volume
