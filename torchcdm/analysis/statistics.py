"""From sums of log growth to exponents' errors, and to a dimension."""

import math

import torch
from torch import Tensor

_WINDOW = 0.1  # Of the run. Shorter windows miss slow correlations; longer ones are too few.

# Until the frame lines up, lengths differ from pure exponentials by a power of time: about ±½ among
# crowded exponents, and 1 under shear. Two standard errors should cover these.
_POWER = 0.6
_LINED_UP = 4.0  # E-folds by which a column outgrew the next in the transient.
# Such a power also makes the running mean drift, which gives batch means of over a quarter of it.
_HIDDEN_BY = 4.0


def standard_error(times: Tensor, sums: Tensor) -> Tensor:
    """The standard error of sums[-1]/times[-1], for running sums (H, ...) from 0 at time 0.

    It comes from overlapping batch means, so it allows for correlation in time, and it grows
    if the mean drifts. It is NaN for fewer than two intervals.
    """
    whole = float(times[-1])
    ends = torch.searchsorted(times, times + _WINDOW * whole)
    starts = (ends < len(times)).nonzero()[:, 0]
    mean, variance = sums[-1] / whole, torch.zeros_like(sums[-1])
    for start, end in zip(starts.tolist(), ends[starts].tolist(), strict=True):
        span = float(times[end] - times[start])
        weight = 1 / (span * (whole - span)) if span < whole else torch.nan
        excess = (sums[end] - sums[start]).sub_(mean, alpha=span)
        variance.addcmul_(excess, excess, value=weight)
    return (variance / len(starts)).sqrt()


def alignment_error(
    exponents: Tensor, stderr: Tensor, n: int, transient: float, duration: float
) -> Tensor:
    """How far a frame that has not lined up may shift the falling exponents (B, k).

    The shift is a bias of order 1/T, which `standard_error` mostly misses.
    """
    beyond = math.inf if exponents.shape[1] == n else 0.0  # The gap to a further one is unknown.
    gaps = torch.nn.functional.pad(-exponents.diff(dim=1), (0, 1), value=beyond)
    below = gaps * transient < _LINED_UP
    crowded = below | torch.nn.functional.pad(below[:, :-1], (1, 0))
    e_folds = _POWER * math.log1p(duration / max(transient, duration / 1000))
    bias = (_HIDDEN_BY * stderr).clamp(max=max(e_folds, _POWER) / duration)
    return bias.where(crowded, 0)


def kaplan_yorke(exponents: Tensor, stderr: Tensor, n: int) -> Tensor:
    """j + (λ₁ + … + λⱼ)/|λⱼ₊₁|, for the last j at which the sum is not negative.

    A leading exponent within two standard errors of zero counts as neutral, so that a cycle has
    dimension 1 on whichever side of zero its estimate falls. NaN if k exponents cannot tell.
    """
    k = exponents.shape[-1]
    sums = exponents.cumsum(-1)
    j = ((sums >= 0) | (exponents >= -2 * stderr)).cumprod(-1).sum(-1, keepdim=True)
    excess = torch.nn.functional.pad(sums, (1, 0)).gather(-1, j).clamp(min=0)
    dimension = j + excess / exponents.gather(-1, j.clamp(max=k - 1)).abs()
    dimension = dimension.where(j < k, n if k == n else torch.nan)[..., 0]
    return dimension.where(~exponents.isnan().any(-1), torch.nan)
