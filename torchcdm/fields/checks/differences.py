"""Central differences over a ladder of step sizes, and what it means to match them."""

from dataclasses import dataclass

import torch
from torch import Tensor


def ladder(powers: range, eps: float) -> list[float]:
    """The steps 10⁻ᵖ, as shares of the state, that are well above round-off."""
    return [10.0**-power for power in powers if 10.0**-power > 50 * eps]


@dataclass(frozen=True)
class Differences:
    """The slopes of a function along one direction.

    No one step suits a field with kinks, with float32 inside, or in unknown units. So a
    derivative is rejected only where the differences agree with each other and not with it.
    """

    slopes: Tensor  # (steps, B, m)
    value: Tensor
    eps: float

    def match(self, derivative: Tensor, slack: float = 0.0) -> bool:
        """`slack` is an error that the derivative is known to have."""
        known = self.slopes[-2:].isfinite().all(0)

        def least(gaps: Tensor) -> Tensor:
            """The worst member's gap at the best step, for each component."""
            return gaps.abs().nan_to_num(torch.inf, torch.inf).where(known, 0).amax(1).amin(0)

        error, scatter = least(self.slopes - derivative), least(self.slopes.diff(dim=0))
        size = derivative.abs().nan_to_num(0, 0).amax(0)
        roundoff = 1e3 * self.eps * (self.value.abs().nan_to_num(0, 0).amax(0) + size.max())
        return bool((error <= 10 * scatter + 1e-6 * size + roundoff + slack).all())
