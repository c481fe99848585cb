"""What a map's dtype does to its exponents."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.errors import warn
from torchcdm.fields import System

# An exponent is positive beyond chance at so many standard errors.
_SIGMAS = 3
# One step cannot resolve a contraction to fewer than so many units in the last place.
_LEAST_RESOLVED = 16


@dataclass(frozen=True)
class Estimates:
    """The result of a run, with or without a batch axis."""

    exponents: Tensor
    stderr: Tensor
    dimension: Tensor  # Kaplan and Yorke's.
    duration: float  # With that of any run which this one continues.


def warn_of_rounded_cycles(system: System, estimates: Estimates, doubts: list[Doubt]) -> None:
    """A rounded orbit on an attractor of dimension D closes after about eps^(−D/2) steps."""
    is_driven = bool(system.plan.clock)
    is_known_harmless = any(doubt.harmless for doubt in doubts)
    if is_driven or is_known_harmless:
        return
    dtype = estimates.exponents.dtype
    chaotic = estimates.exponents[..., 0] > _SIGMAS * estimates.stderr[..., 0]
    period = torch.finfo(dtype).eps ** (-estimates.dimension.cpu().double() / 2)
    if (chaotic.cpu() & (period < estimates.duration)).any():
        warn(
            f"In {dtype} so long an orbit of this map is likely to fall into a cycle, "
            "which biases its exponents beyond their errors. Use float64, or more and shorter runs."
        )


def warn_of_unresolved_contraction(estimates: Estimates) -> None:
    """The dtype bounds how much more one step can shrink one direction than another."""
    exponents = estimates.exponents
    floor = math.log(_LEAST_RESOLVED * torch.finfo(exponents.dtype).eps)
    below_largest = exponents - exponents[..., :1]
    if ((below_largest < floor) & exponents.isfinite()).any():
        warn(
            f"Exponents more than {-floor:.0f} below the largest may be round-off in "
            f"{exponents.dtype}: the Jacobian is singular or nearly so, and they may be -inf."
        )
