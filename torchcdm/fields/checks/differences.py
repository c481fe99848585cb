"""Central differences over a ladder of step sizes, and what it means to match them."""

from dataclasses import dataclass

import torch
from torch import Tensor

_LEAST_STEP = 50  # In eps. A shorter step is mostly round-off.
# What a derivative may miss the best differences by: so many times their own scatter, this share
# of itself for the error of truncation, and so many eps of the values that were subtracted.
_SCATTERS, _TRUNCATION, _ROUND_OFF = 10, 1e-6, 1e3


def ladder(powers: range, eps: float) -> list[float]:
    """The steps 10⁻ᵖ, as shares of the state, that are well above round-off."""
    return [10.0**-power for power in powers if 10.0**-power > _LEAST_STEP * eps]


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
        value = self.value.abs().nan_to_num(0, 0).amax(0)
        roundoff = _ROUND_OFF * self.eps * (value + size.max())
        allowed = _SCATTERS * scatter + _TRUNCATION * size + roundoff + slack
        return bool((error <= allowed).all())
