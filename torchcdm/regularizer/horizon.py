"""How tangent vectors grow over a span of time, with gradients in bounded memory."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchcdm.engines import Engine, Solver, Tangent, Task, select_engine
from torchcdm.fields import System, own_modes
from torchcdm.regularizer.lanczos import lanczos, leading_eigenvector
from torchcdm.status import Status

_SEGMENT = 32  # The most steps whose graph is held at once.
_FIRST_SEGMENT = 2**-10  # Of the span, while an adaptive method's steps are still unknown.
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
        logs, lost = self._grow(self._engine(start), start)
        return logs / self.span, lost > 0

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
        frozen = replace(self, system=replace(self.system, leaves=()))
        engine, scale = None, None

        @torch.enable_grad()
        def gram(v: Tensor) -> Tensor:
            nonlocal engine, scale
            start = Tangent.start(x, v[..., None].requires_grad_())
            engine = engine or frozen._engine(start)
            logs, _ = frozen._grow(engine, start)
            scale = logs.detach().nan_to_num(0, 0, 0) if scale is None else scale
            (slope,) = torch.autograd.grad(logs.sum(), start.frame)
            return slope[..., 0] * (2 * (logs.detach() - scale)).exp()

        return lanczos(gram, torch.zeros_like(x), steps)

    def _engine(self, start: Tangent) -> Engine:
        return select_engine(self.system, Task(), self.solver, start, self.t, self.span)

    def _grow(self, engine: Engine, state: Tangent) -> tuple[Tensor, Tensor]:
        """`Growth.logs` and `.lost`. Only the last segment keeps its graph."""
        leaves = self.system.leaves
        graph = torch.is_grad_enabled() and (state.requires_grad or bool(leaves))
        steps = self.solver.steps(self.span, self.system.discrete)
        end = self.span if steps is None else steps  # In time, or in steps.
        done, length, sums = 0.0, _FIRST_SEGMENT * end if steps is None else _SEGMENT, []
        while done < end:
            last = done + length >= end or not (graph and (state.status == Status.OK).any())
            reached = end if last else done + length
            t, span = self.t + self.span * done / end, self.span * (reached - done) / end
            run = partial(_advance, engine, state.status, state.control, t, span)
            tensors = state.x, state.frame
            found = run(*tensors) if last else _Recomputed.apply(run, *tensors, *leaves)
            x, frame, logs, lost, status, control = found
            state, done = replace(state, x=x, frame=frame, status=status, control=control), reached
            sums.append(torch.stack([logs, lost]))
            if steps is None:  # Segments never shrink, or they would hide a collapsing step.
                length = max(length, _SEGMENT / 2 * float(control[:, :2].max()))
        return torch.stack(sums).sum(0).unbind()  # type: ignore[return-value]


def _advance(
    engine: Engine, status: Tensor, control: Tensor, t: float, span: float, x: Tensor, frame: Tensor
) -> tuple[Tensor, ...]:
    start = replace(Tangent.start(x, frame), status=status, control=control)
    end, growth = engine.advance(start, t, span)
    return end.x, end.frame, growth.logs, growth.lost.detach(), end.status, end.control


class _Recomputed(torch.autograd.Function):
    """A segment that is run again when its gradient is wanted.

    torch's own checkpoints rerun a segment at every inner backward pass, which each Av is.
    """

    @staticmethod
    def forward(ctx: Any, run: Callable[..., tuple[Tensor, ...]], *tensors: Tensor) -> Any:
        ctx.run, ctx.leaves = run, tensors[2:]
        ctx.save_for_backward(*tensors)  # Autograd then refuses weights that changed meanwhile.
        results = tuple(result.detach() for result in run(*tensors[:2]))
        ctx.mark_non_differentiable(*results[3:])
        return results

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *weights: Tensor) -> Any:
        with own_modes(), torch.enable_grad():
            start = [tensor.detach().requires_grad_() for tensor in ctx.saved_tensors[:2]]
            pairs = zip(ctx.run(*start)[:3], weights[:3], strict=True)
            total = torch.stack([(result * weight).sum() for result, weight in pairs]).sum()
            # The graph is retained for the part of it that the caller made, such as an encoder.
            return None, *torch.autograd.grad(
                total, [*start, *ctx.leaves], retain_graph=True, allow_unused=True
            )
