"""What a run shows of the sign of each exponent. No threshold has a unit of time or of state."""

import math
from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchcdm.analysis.statistics import standard_error
from torchcdm.audit.signs import QUARTERS, late_growth

# With fewer blocks there are no error bars to speak of.
FEWEST_BLOCKS = 16

# An estimate differs from zero beyond chance at so many standard errors.
_SIGMAS = 3.0
# A tangent vector's length swings by up to so many e-folds along a regular orbit.
BOUNDED_GROWTH = 3.0
# Shear makes a regular orbit's tangent vectors grow as t or t², which is at most ln 4 = 1.39
# e-folds over the second half of a run.
MIN_LATE_GROWTH = 1.5

# The late rate is compared with the earlier one, for each of these last parts of the run.
_TAILS = (1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32, 1 / 64)
_FINAL_SHARE = 1 / 8
# Over so many comparisons, chance reaches further than it does in one.
_DRIFT_SIGMAS = 5.0
# Growth that has fallen to this share of its earlier rate has stopped, and not merely slowed.
_STOPPED_SHARE = 1 / 4
# The last eighth of a run must show some growth, if the estimate promises so many times what shear
# could hide there. This needs no error bar, which the end of the chaos would itself widen.
_PLAIN_GROWTH = 2
# The fraction of a run by which round-off may move the end of a block.
_SLIVER = 1e-9


@dataclass(frozen=True)
class Exponents:
    """Estimates of exponents, and the tests of their signs. Growth is in e-folds.

    The tensors are (B, k), and indexing gives those of one member or one exponent.
    """

    value: Tensor
    stderr: Tensor
    solver_error: Tensor  # The most that the solver may add to the value.
    frequency: Tensor  # Of the orbit.
    duration: Tensor
    late_growth: Tensor  # In the second half of the run.
    median_late_growth: Tensor  # The same between medians, which no one swing can move.
    final_growth: Tensor  # In the last eighth.
    # With a further axis, for each of the run's last parts:
    rate_before: Tensor
    rate_within: Tensor
    allowed_drift: Tensor  # How far apart chance and shear can put those two.

    def __getitem__(self, index: int | tuple[slice, int]) -> "Exponents":
        return Exponents(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def is_singular(self) -> Tensor:
        return self.value.isneginf()

    @property
    def uncertainty(self) -> Tensor:
        """How far chance and the solver can move the estimate."""
        return _SIGMAS * self.stderr + self.solver_error

    @property
    def shear_growth(self) -> Tensor:
        return _shear_growth(self.frequency, self.duration)

    @property
    def margin(self) -> Tensor:
        """What the estimate of a zero exponent could reach."""
        reach = self.uncertainty + self.shear_growth / self.duration
        return reach.where(~self.is_singular, 0)

    @property
    def is_positive(self) -> Tensor:
        """Beyond the margin, and growing faster than under shear to the end of the run."""
        grows_late = self.late_growth > MIN_LATE_GROWTH
        grows_steadily = self.median_late_growth > MIN_LATE_GROWTH
        return (self.value > self.margin) & grows_late & grows_steadily & ~self.has_stopped_growing

    @property
    def is_negative(self) -> Tensor:
        """Beyond a margin that leaves shear out, and still shrinking in the second half."""
        is_clear = -self.value > self.uncertainty + BOUNDED_GROWTH / self.duration
        return (is_clear & self.shrinks_late) | self.is_singular

    @property
    def shrinks_late(self) -> Tensor:
        """By more than shear can, in the second half of the run."""
        return -self.late_growth > MIN_LATE_GROWTH

    @property
    def is_still_growing(self) -> Tensor:
        """At the end of the run: however little if the estimate is clear, or else by much."""
        is_clear = self.value > self.uncertainty
        return (is_clear & (self.final_growth > 0)) | (self.final_growth > self.shear_growth)

    @property
    def is_within_shear(self) -> Tensor:
        """No more growth than ωt and its swings give, as on a regular orbit."""
        most = 2 * self.shear_growth - BOUNDED_GROWTH / 2
        return self.value < self.solver_error + most / self.duration

    @property
    def has_stopped_growing(self) -> Tensor:
        """Before the end of the run, as after transient chaos."""
        grew = self.rate_before > 0
        has_fallen = self.rate_before - self.rate_within > self.allowed_drift
        is_small = self.rate_within < _STOPPED_SHARE * self.rate_before
        promised = self.value * self.duration * _FINAL_SHARE
        is_missing = (promised > _PLAIN_GROWTH * self.shear_growth) & (self.final_growth <= 0)
        return (grew & has_fallen & is_small).any(-1) | is_missing


def read_exponents(
    times: Tensor, history: Tensor, frequency: Tensor, solver_error: Tensor
) -> Exponents:
    """From the running estimates (H, B, k) at `times` (H + 1,), which begin with 0.

    Each member has its own `frequency` and `solver_error`, (B,).
    """
    value = history[-1]
    sums = torch.cat([torch.zeros_like(history[:1]), history * times[1:, None, None]])
    frequency = frequency[:, None].expand_as(value)
    solver_error = solver_error[:, None].expand_as(value)
    duration = times[-1].expand_as(value)
    late = sums[-1] - sums[_start_of_tail(times, 1 / 2)]

    has_tails = len(times) > FEWEST_BLOCKS
    starts = sorted({_start_of_tail(times, tail) for tail in _TAILS}) if has_tails else []
    before, within, allowed = value.new_empty(3, *value.shape, len(starts))
    shear = _shear_growth(frequency, duration)
    for column, start in enumerate(starts):
        before[..., column] = sums[start] / times[start]
        within[..., column] = (sums[-1] - sums[start]) / (times[-1] - times[start])
        allowed[..., column] = _chance_drift(times, sums, start, shear) + solver_error

    return Exponents(
        value=value,
        stderr=standard_error(times, sums),
        solver_error=solver_error,
        frequency=frequency,
        duration=duration,
        late_growth=late,
        median_late_growth=late_growth(sums) if len(sums) >= QUARTERS else late,
        final_growth=sums[-1] - sums[_start_of_tail(times, _FINAL_SHARE)],
        rate_before=before,
        rate_within=within,
        allowed_drift=allowed,
    )


def _shear_growth(frequency: Tensor, duration: Tensor) -> Tensor:
    """The bounded swing, and half of the ln(1 + ωT) that shear can add to a zero exponent."""
    return BOUNDED_GROWTH + (frequency * duration).log1p() / 2


def _start_of_tail(times: Tensor, fraction: float) -> int:
    """The index of the time at which this last fraction of the run begins. It has a block."""
    start = float(times[-1]) * (1 - fraction - _SLIVER)
    return min(int(torch.searchsorted(times, start)), len(times) - 2)


def _chance_drift(times: Tensor, sums: Tensor, start: int, shear: Tensor) -> Tensor:
    """How far the rate after the index `start` may differ from that before it, with no trend."""
    whole = float(times[-1])
    tail = whole - float(times[start])
    head_times, head_sums = times[: start + 1], sums[: start + 1]
    stderr = standard_error(head_times, head_sums) * math.sqrt(whole / tail)
    # Growth that is bounded but uneven, as on a cycle, weighs more in a shorter tail.
    even_growth = head_times.diff()[:, None, None] * (sums[start] / times[start])
    swing = (head_sums.diff(dim=0) - even_growth).abs().amax(0)
    return _DRIFT_SIGMAS * stderr + (shear + swing) / tail
