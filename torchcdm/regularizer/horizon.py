"""How tangent vectors grow over a span of time, with gradients in bounded memory."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.engines import Engine, Tangent, Task, select_engine
from torchcdm.engines.recompute import Recomputation
from torchcdm.fields import System
from torchcdm.fields.padding import stopped_at
from torchcdm.methods import Solver

# A usual horizon fits in the steps that keep their graph, and is then never repeated.
_BOUNDED = Recomputation(segment=32, kept=32)


@dataclass(frozen=True)
class Window:
    """The time from t to t + span. States are (B, n). A member that fails has NaN results.

    With `steps` (B,), each member of a map stops after so many, and is measured over those.
    """

    system: System
    solver: Solver
    t: float
    span: float
    steps: Tensor | None = None

    @classmethod
    def over(
        cls, system: System, solver: Solver, t: float, span: float, steps: Tensor | None
    ) -> "Window":
        if steps is None:
            return cls(system, solver, t, system.problem.nearest_span(span))
        return cls(stopped_at(system, round(t) + steps), solver, t, float(steps.max()), steps)

    @torch.no_grad()
    def settle(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """The state and the orthonormal frame at the end."""
        start = Tangent.start(x.detach(), frame)
        end, _ = self.engine(start).advance(start, self.t, self.span)
        return end.x, end.frame

    def exponents(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """The `qr` exponents of an orthonormal frame, (B, k), and which are only upper bounds."""
        start = Tangent.start(x, frame)
        _, growth = self.engine(start).advance(start, self.t, self.span)
        spans = self.span if self.steps is None else self.steps[:, None]
        return growth.logs / spans, growth.lost > 0

    def engine(self, start: Tangent) -> Engine:
        """One that can advance `start`, or any state of its shapes, over the window."""
        return select_engine(
            self.system, Task(), self.solver, start, self.t, self.span, recomputation=_BOUNDED
        )
