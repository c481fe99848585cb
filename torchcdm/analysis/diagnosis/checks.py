"""The self-checks: identities that a run's exponents must satisfy."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.exponents import Exponents
from torchcdm.analysis.diagnosis.motion import Motion
from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.analysis.diagnosis.samples import Samples
from torchcdm.analysis.statistics import standard_error
from torchcdm.audit.precision import error_rate
from torchcdm.engines import Growth
from torchcdm.methods import Radau

# The sum may be off by this share of Σ|λ|, which is about what a verdict can bear.
_SUM_TOLERANCE = 0.01
# Each exponent may add the solver's own error to that, up to this share of the orbit's frequency.
# Beyond it, the solver is what the check is there to catch.
_FORGIVEN_ERROR = _SUM_TOLERANCE / 10
# A sampled mean has few samples and heavy tails, so it may be off by so many standard errors.
_SAMPLED_SIGMAS = 5


class Check(NamedTuple):
    """A value that should be zero, and how far off it may be. NaN where it does not apply."""

    value: Tensor
    limit: Tensor

    @property
    def failed(self) -> Tensor:
        return self.value.abs() > self.limit

    @property
    def outcome(self) -> Tensor:
        """0 for skipped, 1 for passed and 2 for failed."""
        return (self.value.isfinite() & self.limit.isfinite()) * (1 + self.failed)


class Estimate(NamedTuple):
    mean: Tensor
    stderr: Tensor

    @classmethod
    def of_samples(cls, samples: Tensor) -> "Estimate":
        """Of independent ones, on the first axis."""
        mean = samples.mean(0)
        variance = (samples - mean).square().mean(0) / (len(samples) - 1)
        return cls(mean, variance.sqrt())


def check_integrated_volume(
    replays: Replays, growth: Growth, exponents: Exponents
) -> tuple[Check, Estimate]:
    """The exponents' sum against the integral of Tr A along the same orbit, and that mean rate."""
    total = _time_average(replays, growth.logs.sum(2))
    trace = _time_average(replays, growth.trace)
    return _check_sum(replays, exponents, total.mean - trace.mean, chance=0), trace


def check_sampled_volume(
    replays: Replays, growth: Growth, exponents: Exponents, samples: Samples
) -> tuple[Check, Estimate]:
    """The same against samples of the volume's rate. A whole spectrum is the better estimate."""
    total = _time_average(replays, growth.logs.sum(2))
    sampled = Estimate.of_samples(samples.volume)
    chance = _SAMPLED_SIGMAS * sampled.stderr.hypot(total.stderr)
    check = _check_sum(replays, exponents, total.mean - sampled.mean, chance)
    if _is_partial(replays):
        return check, sampled
    return check, Estimate(exponents.value.sum(1), total.stderr)


def check_zero(replays: Replays, exponents: Exponents, motion: Motion) -> Check:
    """The exponent that is nearest zero, where the orbit's own direction must give one."""
    keeps_moving = ~(motion.has_stopped | motion.dies_out | motion.grows_exponentially)
    applies = keeps_moving & (replays.neutral_directions > 0)
    if _is_partial(replays):
        applies &= exponents.value[:, -1] < 0  # Otherwise the zero one may be among the rest.
    nearest = (exponents.value.abs() / exponents.margin).argmin(1, keepdim=True)
    value = exponents.value.gather(1, nearest)[:, 0]
    return Check(value.where(applies, math.nan), exponents.margin.gather(1, nearest)[:, 0])


def check_drift(exponents: Exponents) -> Check:
    """A late rate less the earlier one, for the exponent and the part where that is worst."""
    drift = torch.zeros_like(exponents.value)
    limit = torch.full_like(drift, math.inf)
    changes = exponents.rate_within - exponents.rate_before
    for change, allowed in zip(changes.unbind(2), exponents.allowed_drift.unbind(2), strict=True):
        is_worse = change.abs() / allowed >= drift.abs() / limit
        drift = change.where(is_worse, drift)
        limit = allowed.where(is_worse, limit)
    drift = drift.where(~exponents.is_singular, 0)
    worst = (drift.abs() / limit).argmax(1, keepdim=True)
    return Check(drift.gather(1, worst)[:, 0], limit.gather(1, worst)[:, 0])


def _check_sum(
    replays: Replays, exponents: Exponents, excess: Tensor, chance: Tensor | float
) -> Check:
    error = error_rate(replays.record.engine, replays.frequency)
    forgiven = replays.system.n * error.minimum(_FORGIVEN_ERROR * replays.frequency)
    scale = exponents.value.abs().sum(1) + 1 / replays.duration  # All of them may be zero.
    # An implicit method takes the last exponent from this very identity.
    is_a_test = not (_is_partial(replays) or isinstance(replays.record.solver.scheme, Radau))
    applies = exponents.value.isfinite().all(1) & is_a_test
    return Check(excess.where(applies, math.nan), _SUM_TOLERANCE * scale + forgiven + chance)


def _is_partial(replays: Replays) -> bool:
    return replays.record.columns < replays.system.n


def _time_average(replays: Replays, integrals: Tensor) -> Estimate:
    """From the integrals (blocks, B) of a rate over each block."""
    start = replays.times[-1] - replays.duration
    sums = torch.cat([torch.zeros_like(integrals[:1]), integrals]).cpu().double().cumsum(0)
    times = sums.new_tensor([start, *replays.times]) - start
    return Estimate(sums[-1] / replays.duration, standard_error(times, sums))
