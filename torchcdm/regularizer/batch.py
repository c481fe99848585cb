"""What a penalty is given to measure."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchcdm.fields import Stability, System
from torchcdm.fields.rowwise import RowwiseStability
from torchcdm.methods import Solver
from torchcdm.regularizer.horizon import Window


@dataclass
class Batch:
    """States that share a clock, each with what the call gave for it.

    A penalty sees only finite ones, after any transient.

    Attributes:
        x: the states, (B, n).
        frame: the penalty's first frame, as the transient left it, (B, n, k).
        target: each state's own, (B, *measured_shape).
        steps: of a padded sequence, how many lie within the horizon, (B,).
        reference: the field that `jacobian` compares with, or its matrices (B, n, n).
        warn_once: warns, unless this regulariser has given the same message before.
    """

    system: System
    solver: Solver
    t: float
    x: Tensor
    frame: Tensor
    target: Tensor
    steps: Tensor | None
    reference: System | Tensor | None
    warn_once: Callable[[str], None]
    # Not a `cached_property`, which before Python 3.12 would make threads take turns.
    known_stability: Stability | None = field(default=None, init=False)

    @property
    def stability(self) -> Stability:
        """f and A at the states, with a graph if gradients are enabled."""
        if self.known_stability is None:
            self.known_stability = self.stability_of(self.system)
        return self.known_stability

    def stability_of(self, system: System) -> Stability:
        return system.linearize(system.clock(self.t), self.x, RowwiseStability)

    def window(self, span: float) -> Window:
        """The time that follows, for measuring growth along the orbits."""
        return Window.over(self.system, self.solver, self.t, span, self.steps)

    def random_signs(self, count: int) -> Tensor:
        """Hutchinson's probes, (B, n, count): vectors v of ±1, so that the mean of vvᵀ is I."""
        bits = torch.randint(2, (*self.x.shape, count), dtype=self.x.dtype, device=self.x.device)
        return 2 * bits - 1

    @property
    def has_fixed_size(self) -> bool:
        """Whether a field takes only the whole batch, as one with a context for each state does."""
        systems = [each for each in (self.system, self.reference) if isinstance(each, System)]
        return any(system.plan.size for system in systems)

    def select(self, rows: Tensor) -> "Batch":
        reference = self.reference
        if reference is not None:
            reference = reference.select(rows) if isinstance(reference, System) else reference[rows]
        return replace(
            self,
            system=self.system.select(rows),
            x=self.x[rows],
            frame=self.frame[rows],
            target=self.target[rows],
            steps=None if self.steps is None else self.steps[rows],
            reference=reference,
        )
