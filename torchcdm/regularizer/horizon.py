"""How tangent vectors grow over a span of time, with gradients in bounded memory."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.engines import Engine, Tangent, Task, select_engine
from torchcdm.engines.recompute import Recomputation
from torchcdm.fields import System
from torchcdm.methods import Solver
from torchcdm.regularizer.lanczos import lanczos, leading_eigenvector

_BOUNDED = Recomputation(segment=32, kept=32)  # A usual horizon is then never repeated.
_STEPS_PER_PROBE = 4


@dataclass(frozen=True)
class Window:
    """The time from t to t + span. States are (B, n). A member that fails has NaN results."""

    system: System
    solver: Solver
    t: float
    span: float

    @torch.no_grad()
    def settle(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """The state and the orthonormal frame at the end."""
        start = Tangent.start(x.detach(), frame)
        end, _ = self._engine(start).advance(start, self.t, self.span)
        return end.x, end.frame

    def exponents(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """The `qr` exponents of an orthonormal frame, (B, k), and which are only upper bounds."""
        start = Tangent.start(x, frame)
        _, growth = self._engine(start).advance(start, self.t, self.span)
        return growth.logs / self.span, growth.lost > 0

    def ftle(self, x: Tensor, probes: int | None) -> Tensor:
        """ln σ_max(M)/span, (B,), as the growth of the top right singular vector v.

        At a maximum the change of v has no first-order effect, so v is found without a graph.
        """
        with torch.no_grad():
            if probes is not None and _STEPS_PER_PROBE * probes < self.system.n:
                v = self._search(x.detach(), _STEPS_PER_PROBE * probes)
            else:
                v = self._top_singular_vector(x.detach())
        found = v.isfinite().all(1)
        v = v.where(found[:, None], self.system.n**-0.5)
        return self.exponents(x, v[..., None])[0][:, 0].where(found, torch.nan)

    def _top_singular_vector(self, x: Tensor) -> Tensor:
        identity = torch.eye(self.system.n, dtype=x.dtype, device=x.device)
        start = Tangent.start(x, identity, identity)
        end, growth = self._engine(start).advance(start, self.t, self.span)
        weights = (growth.scales - growth.scales.amax(1, keepdim=True)).nan_to_num(0).exp()
        operator = end.coefficients * weights[:, None]  # M, but for a rotation and a scale.
        return leading_eigenvector(operator.mT @ operator)

    def _search(self, x: Tensor, steps: int) -> Tensor:
        """Lanczos on MᵀM, using that the gradient of ln‖Mv‖ in v is MᵀMv/‖Mv‖²."""
        engine, scale = None, None

        @torch.enable_grad()
        def gram(v: Tensor) -> Tensor:
            nonlocal engine, scale
            start = Tangent.start(x, v[..., None].requires_grad_())
            engine = engine or self._engine(start)
            logs = engine.advance(start, self.t, self.span)[1].logs
            scale = logs.detach().nan_to_num(0, 0, 0) if scale is None else scale
            (slope,) = torch.autograd.grad(logs.sum(), start.frame)
            return slope[..., 0] * (2 * (logs.detach() - scale)).exp()

        return lanczos(gram, torch.zeros_like(x), steps)

    def _engine(self, start: Tangent) -> Engine:
        return select_engine(
            self.system, Task(), self.solver, start, self.t, self.span, recomputation=_BOUNDED
        )
