"""Little stretching or squeezing, in any direction."""

from torch import Tensor

from torchcdm.density.generator import SYMMETRIC
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.fastest import symmetric_part
from torchcdm.regularizer.penalty import InstantPenalty, Measurement


class Stretch(InstantPenalty):
    """‖A₊‖²_F, which is the mean of ‖A₊v‖² over vectors v of random signs."""

    matrices_without_probes = 8
    advice_for_a_target = "To bound the rate of stretching, use 'contraction'."

    def measure(self, batch: Batch) -> Measurement:
        stability = batch.stability
        if self.probes is None:
            return Measurement(symmetric_part(stability).square().sum((1, 2)))
        images = SYMMETRIC(stability, batch.random_signs(self.probes))
        return Measurement(images.square().sum(1).mean(1))

    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        return measured.value


PENALTY = Stretch
