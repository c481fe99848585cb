"""Evenly sampled orbits, and the scales that the reference's samples set."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcdm.audit.replay import evenly

# A variable moves if its spread, unlike the solver's error, is above the first share of its size.
# One that does not is measured against the second share.
_LEAST_SPREAD = 1e-4
_SHARE_AT_REST = 1e-2
# A sine's correlation with itself falls to a half in a sixth of its period.
_HALF_LIVES_IN_CYCLE = 6
MOST_VARIABLES = 32  # Of a larger state, so many stand for all in correlations and power spectra.


@dataclass(frozen=True)
class Samples:
    """The orbits that did not fail, in float64 on the CPU.

    Attributes:
        values: (T, B, m), of the variables that are compared.
        interval: the time between two samples, in the reference's units.
        first: the time of the first.
        members: (B,), the start that each orbit came from.
        lost: how many others failed.
    """

    values: Tensor
    interval: float
    first: float
    members: Tensor
    lost: int = 0


class Yardstick:
    """The reference's own centre, units and time scale. `sizes` (m,) are those of its starts."""

    def __init__(self, reference: Samples, sizes: Tensor) -> None:
        self.samples = reference
        points = reference.values.flatten(0, 1)
        self.centre, spread = points.mean(0), points.std(0)
        self._varies = reference.values.std(0).mean(0) > _LEAST_SPREAD * self.centre.abs().maximum(
            sizes
        )
        floor = _SHARE_AT_REST * self.centre.abs().maximum(sizes)
        units = spread.where(self._varies, spread.maximum(floor))
        self.units = units.where(units > 0, units.max() if units.any() else 1)

    @property
    def moves(self) -> bool:
        return bool(self._varies.any())

    @property
    def moving_variables(self) -> Tensor:
        """The indices of some or all of those that move."""
        indices = self._varies.nonzero()[:, 0]
        return indices[evenly(len(indices), MOST_VARIABLES)]

    def standardised(self, values: Tensor) -> Tensor:
        return (values - self.centre) / self.units

    @cached_property
    def cycle(self) -> int:
        """About how many samples the reference takes to turn once, or to forget where it was."""
        if not self.moves:
            return 1
        paths = self.standardised(self.samples.values)[:, :MOST_VARIABLES, self.moving_variables]
        count = len(paths)
        power = torch.fft.rfft(paths - paths.mean(0), 2 * count, dim=0).abs().square().sum((1, 2))
        correlation = torch.fft.irfft(power)[:count]
        return _HALF_LIVES_IN_CYCLE * max(
            1, int((correlation < correlation[0] / 2).byte().argmax())
        )

    @property
    def cycles(self) -> float:
        """How many of those its samples cover in all."""
        count, size, _ = self.samples.values.shape
        return count * size / self.cycle
