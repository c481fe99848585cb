"""Nearby orbits that converge."""

from torch import Tensor

from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.fastest import fastest_direction, rate_along
from torchcdm.regularizer.gradients import first_order_only
from torchcdm.regularizer.penalty import InstantPenalty, Measurement


class Contraction(InstantPenalty):
    """relu(λ_max(A₊) − target): neighbours converge at least as fast as the target."""

    matrices_without_probes = 8

    def measure(self, batch: Batch) -> Measurement:
        v = fastest_direction(batch.stability.without_graph(), None, self.probes)
        rate = rate_along(batch.stability, v)
        return Measurement(first_order_only(rate, self.name, batch.warn_once))

    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        return (measured.value - target).relu()


PENALTY = Contraction
