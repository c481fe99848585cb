"""What became of each member's speed. No threshold has a unit of time or of state.

The tests read the greatest speed of each variable in each eighth of the run.
"""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.equilibria import approaches_as_a_power, last_state_repels
from torchcdm.analysis.diagnosis.exponents import BOUNDED_GROWTH, MIN_LATE_GROWTH, Exponents
from torchcdm.analysis.diagnosis.kinds import LastStates
from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.analysis.diagnosis.samples import Samples

# Places among the eighths: the last, and those a quarter and a half of the run before it.
_END = -1
_QUARTER_BACK = -3
_HALF_BACK = -5
_LAST_QUARTER = slice(-2, None)

# Steady growth by this factor counts as divergence, and decay by it as rest. It is beyond the
# digits of float32, and beyond the swings of nearly any attractor.
VAST_FACTOR = 1e8


@dataclass(frozen=True)
class Motion:
    """The outcome of the test of the same name, (B,) each. Indexing gives that of one member."""

    has_stopped: Tensor
    decays_exponentially: Tensor
    approaches_as_a_power: Tensor
    grows_exponentially: Tensor
    has_grown_vastly: Tensor
    last_state_repels: Tensor

    def __getitem__(self, member: int) -> "Motion":
        return Motion(*(getattr(self, field.name)[member] for field in fields(self)))

    @property
    def dies_out(self) -> Tensor:
        return self.decays_exponentially | self.approaches_as_a_power


def read_motion(replays: Replays, samples: Samples, exponents: Exponents) -> Motion:
    leading = exponents[:, 0]
    last = LastStates(samples.size[_LAST_QUARTER].amax(0), samples.rounding)
    speed = samples.speed
    noise = replays.kind.noise_speed(replays.record, last, leading)
    if replays.neutral_directions:
        # A cycle would have a zero exponent. Without one, none can hide in the smaller variables.
        speed = _largest_variable(speed, where=leading.is_negative)
        noise = _largest_variable(noise, where=leading.is_negative)
    return Motion(
        has_stopped=_has_stopped(speed, noise, leading),
        decays_exponentially=_decays_exponentially(speed, noise, leading),
        approaches_as_a_power=approaches_as_a_power(replays, samples),
        grows_exponentially=_grows_exponentially(speed, noise, exponents),
        has_grown_vastly=_has_grown_vastly(samples.size.amax(2)),
        last_state_repels=last_state_repels(replays),
    )


def _has_stopped(speed: Tensor, noise: Tensor, leading: Exponents) -> Tensor:
    """Every variable's speed is down to numerical error, or has fallen vastly and still falls."""
    has_fallen_vastly = speed[_END] * VAST_FACTOR < speed[0]
    return (_is_noise(speed, noise) | (has_fallen_vastly & _is_falling(speed, leading))).all(1)


def _decays_exponentially(speed: Tensor, noise: Tensor, leading: Exponents) -> Tensor:
    """Every variable's speed is falling, or has just reached numerical error."""
    return (_is_falling(speed, leading) | (speed[_END] <= noise)).all(1)


def _grows_exponentially(speed: Tensor, noise: Tensor, exponents: Exponents) -> Tensor:
    """Some variable's speed rises all through the second half of the run.

    It must rise at half the rate of the slowest positive exponent, and faster than t².
    """
    slowest = exponents.value.where(exponents.is_positive, math.inf).amin(1, keepdim=True)
    quarter = exponents.duration[:, :1] / 4
    needed = (slowest.nan_to_num(0, 0) * quarter).clamp(MIN_LATE_GROWTH, math.log(VAST_FACTOR))
    logs = speed.log()
    over_half = logs[_END] - logs[_HALF_BACK] > needed
    over_quarter = logs[_END] - logs[_QUARTER_BACK] > needed / 2
    return (_keeps_rising(logs) & over_half & over_quarter & ~_is_noise(speed, noise)).any(1)


def _has_grown_vastly(size: Tensor) -> Tensor:
    """The state has, and it was still growing at the end."""
    return _keeps_rising(size) & (size[_END] > VAST_FACTOR * size[0])


def _is_noise(speed: Tensor, noise: Tensor) -> Tensor:
    return speed[_LAST_QUARTER].amax(0) <= noise


def _is_falling(speed: Tensor, leading: Exponents) -> Tensor:
    """In the last two quarters: by more than any swing, or at half the rate of a negative λ₁."""
    at_half_the_rate = -leading.value * (leading.duration / 4) / 2
    needed = at_half_the_rate.where(leading.is_negative, math.inf).clamp(max=BOUNDED_GROWTH)
    logs = speed.log()
    over_quarter = logs[_QUARTER_BACK] - logs[_END] > needed[:, None]
    over_half = logs[_HALF_BACK] - logs[_END] > 2 * needed[:, None]
    return over_quarter & over_half


def _keeps_rising(values: Tensor) -> Tensor:
    return (values[_HALF_BACK:].diff(dim=0) > 0).all(0)


def _largest_variable(values: Tensor, where: Tensor) -> Tensor:
    """For the members in a mask (B,), the largest of values (..., B, n) in place of each."""
    return torch.where(where[:, None], values.amax(-1, keepdim=True), values)
