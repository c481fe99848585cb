"""What a run shows, as tests with thresholds. None has a unit of time or of state."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.equilibria import creeps_to_rest
from torchcdm.analysis.diagnosis.survey import PARTS, Samples, Survey
from torchcdm.analysis.run import Run
from torchcdm.analysis.statistics import standard_error
from torchcdm.audit.signs import late_growth

FEWEST_BLOCKS = 16
_SIGMAS, _DRIFT_SIGMAS = 3.0, 5.0
_E_FOLDS = 3.0  # Of growth or decay over the run, below which an exponent has no sign.
_LATE_E_FOLDS = 1.5  # The same for its second half, in which t² grows by less.
_SHARP = 0.04
_ESCAPE = 1e8  # Steady growth by this factor counts as divergence, and decay by it as rest.


@dataclass(frozen=True)
class Signs:
    """Which exponents (B, k) differ from zero, and which were still changing."""

    margin: Tensor  # What the estimate of a zero exponent could reach.
    positive: Tensor
    negative: Tensor
    rising: Tensor  # Above its error bar, and still growing at the end, however little.
    regular: Tensor  # No more growth than shear gives.
    sharp: Tensor  # The margin is small beside the orbit's frequency.
    fading: Tensor  # It shrinks in the later part of the run, whatever came before.
    damped: Tensor  # It shrinks, but by no more than the solver's own error could explain.
    drift: Tensor  # The late rate less the earlier one, where that is furthest beyond chance.
    drift_limit: Tensor
    ended: Tensor  # Its growth stopped before the end of the run.


@dataclass(frozen=True)
class Motion:
    """What became of each member's speed, (B,)."""

    still: Tensor  # It is down to numerical error, or has fallen 10⁸-fold and still falls.
    slowing: Tensor  # In every variable, it is that or falls exponentially.
    creeping: Tensor  # It falls as a power of time, on the way to an equilibrium.
    growing: Tensor  # In some variable it grows exponentially, as fast as tangent vectors do.
    unstable: Tensor  # An equilibrium at the last state would repel.
    escaped: Tensor  # And the state has grown beyond all proportion.


def read_signs(times: Tensor, history: Tensor, rate: Tensor, error: Tensor) -> Signs:
    """From the running estimates (H, B, k) at `times` (H + 1,), which begin with 0.

    `rate` (B,) is each member's frequency, and `error` (B,) its `numerical_error`.
    """
    whole, exponents = float(times[-1]), history[-1]
    sums = torch.cat([torch.zeros_like(history[:1]), history * times[1:, None, None]])
    stderr = standard_error(times, sums)
    error, shear = error[:, None], _E_FOLDS + (rate[:, None] * whole).log1p() / 2
    noise = _SIGMAS * stderr + error
    margin = noise + shear / whole

    def cut(fraction: float) -> int:
        return min(int(torch.searchsorted(times, whole * (1 - fraction - 1e-9))), len(times) - 2)

    late, last = sums[-1] - sums[cut(1 / 2)], sums[-1] - sums[cut(1 / PARTS)]
    drift, limit = torch.zeros_like(margin), torch.full_like(margin, math.inf)
    ended = torch.zeros_like(margin, dtype=torch.bool)
    for i in sorted({cut(2.0**-j) for j in range(1, 7)} if len(times) > FEWEST_BLOCKS else ()):
        head, tail = float(times[i]), whole - float(times[i])
        before, after = sums[i] / head, (sums[-1] - sums[i]) / tail
        chance = standard_error(times[: i + 1], sums[: i + 1]) * math.sqrt(whole / tail)
        # Growth that is bounded but uneven, as on a cycle, weighs more in a shorter tail.
        swing = (sums[: i + 1].diff(dim=0) - times[: i + 1].diff()[:, None, None] * before).abs()
        allowed = _DRIFT_SIGMAS * chance + (shear + swing.amax(0)) / tail + error
        worse = (after - before).abs() / allowed >= drift.abs() / limit
        drift, limit = (after - before).where(worse, drift), allowed.where(worse, limit)
        ended |= (before - after > allowed) & (after < before / 4) & (before > 0)
    steady = late_growth(sums) > _LATE_E_FOLDS if len(sums) >= 4 else late > 0
    singular = exponents.isneginf()
    return Signs(
        margin.where(~singular, 0),
        positive=(exponents > margin) & (late > _LATE_E_FOLDS) & steady & ~ended,
        negative=(-exponents > noise + _E_FOLDS / whole) & (-late > _LATE_E_FOLDS) | singular,
        rising=(exponents > noise) & (last > 0) | (last > shear),
        regular=exponents < error + (2 * shear - _E_FOLDS / 2) / whole,
        sharp=margin < _SHARP * rate[:, None],
        fading=(-late > _LATE_E_FOLDS) & (last < 0),
        damped=(-late > _LATE_E_FOLDS) & (-late < error * whole / 2),
        drift=drift.where(~singular, 0),
        drift_limit=limit,
        ended=ended,
    )


def _blur(run: Run, survey: Survey, samples: Samples, top: Tensor, attracts: Tensor) -> Tensor:
    """The speed (B, n) that numerical error alone could keep up at an equilibrium."""
    size, dtype = samples.size[-2:].amax(0), run.state.x.dtype
    limits = torch.finfo(dtype)
    rounding = 16 * (limits.eps * size.amax(1, keepdim=True) + limits.tiny)
    if survey.system.discrete:
        # Round-off is passed on to the other variables, and lingers while the map remembers it.
        cancellation = 4 * samples.rounding.amax(1, keepdim=True)
        memory = (-1 / top).where(attracts, 1).clamp(1, limits.eps**-0.25)
        return (rounding + cancellation) * memory[:, None]
    rate = survey.frequency.maximum(top.abs()).clamp(min=1 / survey.duration)
    tolerance = 0 if run.solver.fixed else run.solver.tolerance(dtype)
    displacement = 4 * rounding + tolerance * size + (run.solver.atol or 0)
    return rate[:, None] * displacement + 4 * samples.rounding


def read_motion(
    run: Run, survey: Survey, samples: Samples, exponents: Tensor, signs: Signs
) -> Motion:
    """From the greatest speed of each variable in each part of the run."""
    speed, size = samples.speed, samples.size.amax(2)
    blur = _blur(run, survey, samples, exponents[:, 0], signs.negative[:, 0])
    if survey.autonomous and not survey.system.discrete:
        # With every exponent negative such a flow has no cycle to hide in its smaller variables.
        pooled = signs.negative[:, :1]
        speed, blur = (v.amax(-1, keepdim=True).where(pooled, v) for v in (speed, blur))
    still = speed[-2:].amax(0) <= blur
    logs, quarter = speed.log(), survey.duration / 4
    fall = (-exponents[:, :1] * quarter / 2).where(signs.negative[:, :1], math.inf)
    fall = fall.clamp(max=_E_FOLDS)
    falling = (logs[-1] - logs[-3] < -fall) & (logs[-1] - logs[-5] < -2 * fall)
    slowest = exponents.where(signs.positive, math.inf).amin(1, keepdim=True)
    rise = (slowest.nan_to_num(0, 0) * quarter).clamp(_LATE_E_FOLDS, math.log(_ESCAPE))
    growing = (logs[-5:].diff(dim=0) > 0).all(0) & (logs[-1] - logs[-5] > rise) & ~still
    growing &= logs[-1] - logs[-3] > rise / 2
    doubt = torch.finfo(run.state.x.dtype).eps ** 0.5 * survey.frequency  # Of a double eigenvalue.
    return Motion(
        still=(still | falling & (speed[-1] * _ESCAPE < speed[0])).all(1),
        slowing=(falling | (speed[-1] <= blur)).all(1),
        creeping=creeps_to_rest(survey, samples, exponents.shape[1]),
        growing=growing.any(1),
        unstable=survey.instability(exponents.shape[1]) > _E_FOLDS / survey.duration + doubt,
        escaped=(size[-5:].diff(dim=0) > 0).all(0) & (size[-1] > _ESCAPE * size[0]),
    )
