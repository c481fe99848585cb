"""A bound on the worst growth over a time."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcdm.engines import Engine, Tangent
from torchcdm.regularizer.batch import Batch
from torchcdm.regularizer.gradients import first_order_only, warn_of_chaos
from torchcdm.regularizer.horizon import Window
from torchcdm.regularizer.lanczos import lanczos, leading_eigenvector
from torchcdm.regularizer.penalty import HorizonPenalty, Measurement

# Each is a pass forward and back. Growth separates the singular values, so a few are enough.
_LANCZOS_STEPS_PER_PROBE = 4
# A history is too long for its matrix, and its singular values fall fast. It gets so many probes.
_PROBES_OF_HISTORY = 3


class Ftle(HorizonPenalty):
    """relu(ln σ_max(M)/horizon − target), where M is the Jacobian of the whole evolution.

    σ_max is the growth of M's top right singular vector, which is found without a graph.
    """

    matrices_without_probes = 32

    def measure(self, batch: Batch) -> Measurement:
        window = batch.window(self.span)
        v = self._top_singular_vector(window, batch.x.detach())
        found = v.isfinite().all(1)
        v = v.where(found[:, None], batch.system.n**-0.5)  # Any unit vector, where none was found.
        exponents, _ = window.exponents(batch.x, v[..., None])
        rate = exponents[:, 0].where(found, torch.nan)
        return Measurement(first_order_only(rate, self.name, batch.warn_once))

    def cost(self, measured: Measurement, target: Tensor) -> Tensor:
        return (measured.value - target).relu()

    def check_gradient(
        self, measured: Tensor, spans: Tensor | float, warn_once: Callable[[str], None]
    ) -> None:
        warn_of_chaos(spans * measured, warn_once)

    @torch.no_grad()
    def _top_singular_vector(self, window: Window, x: Tensor) -> Tensor:
        n = x.shape[1]
        probes = self.probes or (_PROBES_OF_HISTORY if window.system.variables < n else None)
        steps = n if probes is None else _LANCZOS_STEPS_PER_PROBE * probes
        if steps < n:
            return lanczos(_GramOperator(window, x), torch.zeros_like(x), steps)
        return leading_eigenvector(_gram_matrix(window, x))


def _gram_matrix(window: Window, x: Tensor) -> Tensor:
    """MᵀM, (B, n, n), divided by a scale so that it cannot overflow."""
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    start = Tangent.start(x, identity, identity)
    end, growth = window.engine(start).advance(start, window.t, window.span)
    log_lengths = growth.scales - growth.scales.amax(1, keepdim=True)
    rotated = end.coefficients * log_lengths.nan_to_num(0).exp()[:, None]  # QᵀM.
    return rotated.mT @ rotated


class _GramOperator:
    """v ↦ MᵀMv for unit vectors (B, n), divided by the first call's ‖Mv‖² against overflow.

    It uses that the gradient of ln‖Mv‖ in v is MᵀMv/‖Mv‖².
    """

    def __init__(self, window: Window, x: Tensor) -> None:
        self._window = window
        self._x = x
        self._engine: Engine | None = None
        self._first_growth: Tensor | None = None

    @torch.enable_grad()
    def __call__(self, v: Tensor) -> Tensor:
        start = Tangent.start(self._x, v[..., None].requires_grad_())
        if self._engine is None:
            self._engine = self._window.engine(start)
        _, growth = self._engine.advance(start, self._window.t, self._window.span)
        if self._first_growth is None:
            self._first_growth = growth.logs.detach().nan_to_num(0, 0, 0)
        (gradient,) = torch.autograd.grad(growth.logs.sum(), start.frame)
        relative_square = (2 * (growth.logs.detach() - self._first_growth)).exp()
        return gradient[..., 0] * relative_square


PENALTY = Ftle
