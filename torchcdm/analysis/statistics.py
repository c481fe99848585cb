"""From sums of log growth to exponents' errors, and to a dimension."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

# The fraction of the run in a batch. Shorter ones miss slow correlations; longer ones are too few.
_BATCH_FRACTION = 0.1
_SUMS_AT_ONCE = 2**14  # They stay in the cache.

# Until the frame lines up, lengths differ from pure exponentials by a power of time: about ±½ among
# crowded exponents, and 1 under shear. Two standard errors should cover these.
_POWER_OF_TIME = 0.6
# The power is counted from the end of the transient, or else from 1/1000 of the duration.
_LONGEST_RATIO_OF_TIMES = 1000
# A column has lined up if it outgrew the next by so many e-folds in the transient.
_E_FOLDS_TO_LINE_UP = 4.0
# Such a power also makes the running mean drift, which gives batch means of over a quarter of it.
_MOST_BIAS_IN_ERRORS = 4.0

# A gap between runs with two lengths of step may be chance, up to so many standard errors.
_CHANCE_GAP = 3

# An exponent within so many standard errors of zero may be zero.
_NEUTRAL_WITHIN_ERRORS = 2


def standard_error(times: Tensor, sums: Tensor) -> Tensor:
    """The standard error of sums[-1]/times[-1], for running sums (H, ...) from 0 at time 0.

    It comes from overlapping batch means, so it allows for correlation in time, and it grows
    if the mean drifts. It is NaN for fewer than two intervals.
    """
    whole = float(times[-1])
    mean = sums[-1] / whole
    ends = torch.searchsorted(times, times + _BATCH_FRACTION * whole)
    starts = (ends < len(times)).nonzero()[:, 0]
    spans = (times[ends[starts]] - times[starts]).view(-1, *[1] * mean.ndim)
    weights = (1 / (spans * (whole - spans))).where(spans < whole, torch.nan)
    variance = torch.zeros_like(mean)
    for part in torch.arange(len(starts), device="cpu").split(1 + _SUMS_AT_ONCE // mean.numel()):
        first = starts[part]
        excess = sums[ends[first]] - sums[first] - spans[part] * mean
        for term in excess.square_().mul_(weights[part]):
            variance += term  # In order, so that a member's bits do not depend on its batch.
    return (variance / len(starts)).sqrt()


def alignment_error(
    exponents: Tensor, stderr: Tensor, n: int, transient: float, duration: float
) -> Tensor:
    """How far a frame that has not lined up may shift the falling exponents (B, k).

    The shift is a bias of order 1/T, which `standard_error` mostly misses.
    """
    last_gap = math.inf if exponents.shape[1] == n else 0.0  # That to a further one is unknown.
    gaps = pad(-exponents.diff(dim=1), (0, 1), value=last_gap)
    close_to_next = gaps * transient < _E_FOLDS_TO_LINE_UP
    close_to_previous = pad(close_to_next[:, :-1], (1, 0))

    began = max(transient, duration / _LONGEST_RATIO_OF_TIMES)
    e_folds = _POWER_OF_TIME * max(math.log1p(duration / began), 1)
    bias = (_MOST_BIAS_IN_ERRORS * stderr).clamp(max=e_folds / duration)
    return bias.where(close_to_next | close_to_previous, 0)


def step_bias(gap: Tensor, duration: float) -> Tensor:
    """The part of a `Run.step_gap` that chance does not explain, as a rate (B, k). 0 if unknown."""
    total, variance = gap
    excess = total.square() - _CHANCE_GAP**2 * variance
    return excess.nan_to_num(0, 0).clamp(min=0).sqrt() / duration


def kaplan_yorke(exponents: Tensor, stderr: Tensor, n: int) -> Tensor:
    """j + (λ₁ + … + λⱼ)/|λⱼ₊₁|, for the last j at which the sum is not negative.

    A leading exponent that may be zero counts as neutral, so that a cycle has dimension 1 on
    whichever side of zero its estimate falls. NaN if k exponents cannot tell.
    """
    k = exponents.shape[-1]
    sums = exponents.cumsum(-1)
    not_contracting = (sums >= 0) | (exponents >= -_NEUTRAL_WITHIN_ERRORS * stderr)
    j = not_contracting.cumprod(-1).sum(-1, keepdim=True)

    sum_up_to_j = pad(sums, (1, 0)).gather(-1, j).clamp(min=0)
    next_exponent = exponents.gather(-1, j.clamp(max=k - 1))
    dimension = j + sum_up_to_j / next_exponent.abs()

    if_none_contracts = n if k == n else torch.nan
    dimension = dimension.where(j < k, if_none_contracts)[..., 0]
    return dimension.masked_fill(exponents.isnan().any(-1), torch.nan)
