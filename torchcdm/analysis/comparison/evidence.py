"""What a comparison keeps of its runs, for its plots."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.analysis.comparison.blocks import block_length
from torchcdm.analysis.comparison.forecasts import ForecastErrors
from torchcdm.analysis.comparison.long_run import power_spectra, window_length
from torchcdm.analysis.comparison.samples import Samples, Yardstick
from torchcdm.analysis.comparison.subjects import Exponents
from torchcdm.audit.replay import evenly

_SHOWN_POINTS = 8000
_SHOWN_CYCLES = 16


@dataclass(frozen=True)
class Side:
    """What the plots show of the model, or of the reference."""

    points: Tensor  # (N, up to 2), of the shown variables, from all over the run.
    stretch: Tensor  # (T,), of the first shown variable, at the end of one orbit.
    power: Tensor | None  # (frequencies,), as a density.
    exponents: Exponents | None


@dataclass(frozen=True)
class Evidence:
    """A bounded part of the runs. The model has no side if all its orbits failed."""

    model: Side | None
    reference: Side
    variables: list[int]
    interval: float
    lowest_frequency: float
    forecasts: ForecastErrors | None

    @classmethod
    def of(
        cls,
        samples: Samples,
        yardstick: Yardstick,
        own_exponents: Exponents | None,
        exponents: Exponents | None,
        forecasts: ForecastErrors | None,
    ) -> "Evidence":
        variables = _least_alike(yardstick)
        length = block_length(yardstick, samples)
        window = window_length(yardstick, length) * samples.interval
        generator = torch.Generator().manual_seed(0)

        def side(own: Samples, rates: Exponents | None) -> Side:
            points = own.values[..., variables].flatten(0, 1)
            chosen = torch.randperm(len(points), generator=generator, device="cpu")[:_SHOWN_POINTS]
            stretch = own.values[-_SHOWN_CYCLES * max(yardstick.cycle, 2) :, 0, variables[0]]
            power = None
            if yardstick.moves:
                power = power_spectra(own, yardstick, length).mean((0, 1, 2)) * window
            return Side(points[chosen], stretch.clone(), power, rates)

        model = side(samples, own_exponents) if len(samples.members) else None
        reference = side(yardstick.samples, exponents)
        return cls(model, reference, variables, samples.interval, 1 / window, forecasts)


def _least_alike(yardstick: Yardstick) -> list[int]:
    """The first variable that moves, and the one that is least correlated with it."""
    size = len(yardstick.units)
    moving = yardstick.moving_variables
    if len(moving) < 2:
        return list(dict.fromkeys([*moving.tolist(), *range(min(size, 2))]))[:2]
    points = yardstick.samples.values.flatten(0, 1)
    likeness = points[evenly(len(points), _SHOWN_POINTS)][:, moving].T.corrcoef()[0, 1:].abs()
    return [int(moving[0]), int(moving[1 + likeness.nan_to_num(1).argmin()])]
