"""The noise of a measurement, which the model's samples must get too before they can match."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.analysis.comparison.samples import Samples, Yardstick

_WINDOW = 64  # Samples. So short a window gives many spectra to average.
_FEWEST_IN_WINDOW = 16
# These two are shares of a variable's spread. Less noise than the first changes no score. More
# than the second may be the motion itself, as a chaotic map's spectrum is white too.
_LEAST_NOISE = 0.005
_MOST_NOISE = 0.45
# Two runs of one system have floors that differ by chance, but by less than this factor.
_ABOVE_THE_MOTION = 2.0
_ENTRIES = 2**20  # Of the samples from which a level is estimated.


class Noise(NamedTuple):
    """White and normal."""

    spreads: Tensor  # (m,)
    largest_share: float  # Of a variable's own spread.

    @classmethod
    def of(cls, data: Yardstick, model: Samples) -> "Noise | None":
        """The power that the data have beyond the model's at the highest frequencies, if any."""
        window = min(_WINDOW, len(data.samples.values), len(model.values))
        if window < _FEWEST_IN_WINDOW or not len(model.members):
            return None
        floor, own_floor = _floor(data.samples.values, window), _floor(model.values, window)
        shares = (floor - own_floor).clamp(min=0).sqrt() / data.units
        is_noise = (floor > _ABOVE_THE_MOTION * own_floor) & (
            floor.sqrt() < _MOST_NOISE * data.units
        )
        shares = shares.where(is_noise & (shares > _LEAST_NOISE), 0)
        return cls(shares * data.units, float(shares.max())) if shares.any() else None

    def added_to(self, samples: Samples, seed: int) -> Samples:
        values, generator = samples.values, torch.Generator().manual_seed(seed)
        normal = torch.randn(values.shape, generator=generator, dtype=values.dtype, device="cpu")
        return replace(samples, values=values + self.spreads * normal)

    @property
    def note(self) -> str:
        return (
            f"The data seem to hold noise of up to {self.largest_share:.0%} of their spread, so "
            "the model's samples were given the same."
        )


def _floor(paths: Tensor, window: int) -> Tensor:
    """The variance (m,) of white noise that has the paths' power in the top third of the spectrum.

    The median over the frequencies passes over a harmonic of the motion.
    """
    used = max(window, _ENTRIES // paths[0].numel())
    pieces = paths[-used:].unfold(0, window, window // 2)
    taper = torch.hann_window(window, dtype=paths.dtype, device="cpu")
    power = torch.fft.rfft(pieces * taper).abs().square().mean((0, 1)) / taper.square().sum()
    return power[:, window // 3 : window // 2].median(1).values
