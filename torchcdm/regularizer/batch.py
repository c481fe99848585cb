"""What a penalty is given to measure."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchcdm.fields import Stability, System
from torchcdm.methods import Solver
from torchcdm.regularizer.horizon import Window


@dataclass
class Batch:
    """Finite states that share a time, after any transient.

    Attributes:
        x: the states, (B, n).
        frame: the penalty's first frame, as the transient left it, (B, n, k).
        warn_once: warns, unless this regulariser has given the same message before.
    """

    system: System
    solver: Solver
    t: float
    x: Tensor
    frame: Tensor
    warn_once: Callable[[str], None]
    # Not a `cached_property`, which before Python 3.12 would make threads take turns.
    _stability: Stability | None = field(default=None, init=False)

    @property
    def stability(self) -> Stability:
        """f and A at the states, with a graph if gradients are enabled."""
        if self._stability is None:
            self._stability = self.system.stability(self.t, self.x)
        return self._stability

    def window(self, span: float) -> Window:
        """The time that follows, for measuring growth along the orbits."""
        return Window(self.system, self.solver, self.t, span)

    def random_signs(self, count: int) -> Tensor:
        """Hutchinson's probes, (B, n, count): vectors v of ±1, so that the mean of vvᵀ is I."""
        bits = torch.randint(2, (*self.x.shape, count), dtype=self.x.dtype, device=self.x.device)
        return 2 * bits - 1
