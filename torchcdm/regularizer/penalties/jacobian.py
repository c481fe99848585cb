"""A given Jacobian, or a small one."""

from torch import Tensor

from torchcdm.fields import Stability, System
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.penalty import InstantPenalty, Measurement
from torchcdm.regularizer.reference import Reference, ReferenceLike, read_reference
from torchcdm.regularizer.survivors import nan_where_undefined


class Jacobian(InstantPenalty):
    """‖A − A_ref‖²_F, which is the mean of ‖(A − A_ref)v‖² over vectors v of random signs."""

    matrices_without_probes = 8
    advice_for_a_target = "To aim for a given Jacobian, pass it as reference."

    @classmethod
    def read_reference(cls, name: str, reference: ReferenceLike, transient: float) -> Reference:
        return read_reference(reference, transient)

    def require_kind(self, system: System) -> None:
        """A map has a Jacobian too."""

    def measure(self, batch: Batch) -> Measurement:
        signs = None if self.probes is None else batch.random_signs(self.probes)
        gap = _image(batch.stability, signs)
        if isinstance(batch.reference, Tensor):
            gap = gap - (batch.reference if signs is None else batch.reference @ signs)
        elif batch.reference is not None:
            other = batch.stability_of(batch.reference)
            gap = nan_where_undefined(other.value, gap - _image(other, signs))
        square = gap.square().sum((1, 2))
        return Measurement(square if self.probes is None else square / self.probes)

    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        return measured.value


def _image(stability: Stability, signs: Tensor | None) -> Tensor:
    return stability.matrix() if signs is None else stability.apply(signs)


PENALTY = Jacobian
