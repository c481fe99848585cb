"""Given exponents along each orbit."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcdm.engines.orthonormal import span_of
from torchcdm.fields import System
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.gradients import warn_of_chaos
from torchcdm.regularizer.penalty import HorizonPenalty, Measurement
from torchcdm.regularizer.targets import shape_of


class Spectrum(HorizonPenalty):
    """Σᵢ (λᵢ − targetᵢ)², over the first k `qr` exponents of a random frame."""

    def check_settings(self) -> None:
        if self.k is not None:
            self._require_targets(self.k)

    def require_fit(self, system: System, x: Tensor) -> None:
        self._require_targets(system.columns(self.k))
        super().require_fit(system, x)

    def measured_shape(self, system: System) -> tuple[int, ...]:
        return (system.columns(self.k),)

    def first_frame(self, system: System, like: Tensor) -> Tensor:
        shape = (1, system.n, system.columns(self.k))
        return span_of(torch.randn(shape, dtype=like.dtype, device=like.device))[0]

    def measure(self, batch: Batch) -> Measurement:
        exponents, only_bounds = batch.window(self.span).exponents(batch.x, batch.frame)
        if only_bounds.any():
            batch.warn_once(
                "one step flattened a tangent vector to round-off, so some exponents are only "
                "upper bounds, with no useful gradient. Use a smaller k, or float64."
            )
        return Measurement(exponents)

    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        return (measured.value - target).square().sum(1)

    def check_gradient(
        self, measured: Tensor, spans: Tensor | float, warn_once: Callable[[str], None]
    ) -> None:
        warn_of_chaos(spans * measured.amax(1), warn_once)

    def _require_targets(self, k: int) -> None:
        shape = shape_of(self.target)
        if shape and (count := shape[-1]) != k:
            raise ValueError(
                f"target has {count} entries, but there are k={k} exponents. Pass k={count}, or "
                "one target for each exponent, or one number for all. Targets for each state have "
                "shape (B, k)."
            )


PENALTY = Spectrum
