"""Confirm a positive exponent with a more accurate solver.

Errors of size σ on a shearing orbit give an exponent of order σ^(2/3), with a tight error bar. A
true exponent stays put when the solver is tightened, and a false one falls.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.precision import relative_error, sharpen
from torchcdm.audit.record import RecordedRun, evenly, walk
from torchcdm.engines import Engine, Tangent

# An exponent claims no sign unless it adds up to so many e-folds over the run, and so many late in
# it. Shear alone gives less.
_LEAST_GROWTH, _LEAST_LATE_GROWTH = 5.0, 2.0

# The largest false exponent, in units of the field's rate, is taken as the first of these times
# σ^(1/3) where there may be shear, and as the second times σ where there is none.
_FROM_SHEAR, _FROM_BIAS = 3.0, 300.0
# An orbit whose fastest rate is so many times its usual one, as near a collision, magnifies errors
# without bound.
_UNEVEN = 3.0
_FREE = 400  # E-folds. Over a run with more, confirming costs under 3%, so it is always done.

_QUICK_GROWTH, _QUICK_TURNS = 3.0, 2.0  # A quick test lasts for so many e-folds, and turns.
_QUICK_LEGS = 4
_AGREEMENT = 0.05  # In e-folds.

_SLOW_GROWTH = 32.0  # A slow test lasts for so many e-folds.
_SLOW_LEGS, _SLOW_TRIES = 64, 4
_GAIN = 1e-4  # Its error, beside the run's. That divides a false exponent by 100 or more.
# Shear makes a regular orbit's tangent vectors grow as t, which is 0.85 e-folds from the middle of
# the second quarter of a stretch to that of the last.
_LATE_GROWTH = 1.2
_SURVIVING_SHARE = 1 / 4


def find_false_signs(
    record: RecordedRun, sums: Tensor, members: Tensor, column: int
) -> list[Doubt]:
    """Of the members in a mask, those whose exponent in this column is positive only by error.

    `sums` (H, B, k) is the log growth up to the end of each block, by falling exponent.
    """
    exponents = sums[-1] / record.duration
    rate = exponents[:, column]
    claimed = members & (sums[-1, :, column] > _LEAST_GROWTH)
    if len(sums) < 4:
        return []
    claimed &= late_growth(sums[..., column]) > _LEAST_LATE_GROWTH
    if not claimed.any():
        return []
    doubted = claimed & _could_be_error(record, exponents, column)
    false = torch.zeros_like(doubted)
    octaves = rate.log2().floor()  # Members with similar exponents are tested together.
    for octave in octaves[doubted].unique().tolist():
        members = (doubted & (octaves == octave)).nonzero()[:, 0]
        if column == 0 and not record.system.discrete:
            members = members[~_agrees_pathwise(record, members, rate)]
        if len(members):
            false[members] = ~_survives(record, members, rate, column)
    if not false.any():
        return []
    reason = (
        f"λ{column + 1} = {rate[false][0]:.3g} comes from numerical error, not from the dynamics: "
        f"it does not survive a more accurate run. {remedy(record)}"
    )
    return [Doubt(false, reason)]


def late_growth(sums: Tensor) -> Tensor:
    """The growth from the second quarter of running sums (H, ...) to the last.

    It takes medians, since a tangent vector's length can swing widely within one turn.
    """
    _, second, _, last = sums.tensor_split(4)
    return last.median(0).values - second.median(0).values


def remedy(record: RecordedRun) -> str:
    """How to make the solver's error smaller."""
    if record.system.discrete:
        return "Use float64."
    option = "dt" if record.solver.fixed else "rtol"
    return f"Use a smaller {option}{'' if record.dtype == torch.float64 else ', or float64'}."


def _could_be_error(record: RecordedRun, exponents: Tensor, column: int) -> Tensor:
    rate = exponents[:, column]
    if record.system.discrete:  # Its only error is round-off.
        blurred = rate < 30 * torch.finfo(record.dtype).eps ** (2 / 3)
        return blurred & (record.dtype != torch.float64)
    rates = record.local_rates[1]
    usual, fastest = float(rates.median()), float(rates.max())
    error = relative_error(record.solver, record.dtype, usual)
    from_shear = math.inf if fastest > _UNEVEN * usual else _FROM_SHEAR * error ** (1 / 3) * fastest
    # Shear keeps areas, so the exponent that it gives has a mirror image among the negative ones.
    ratios = exponents / -rate[:, None]
    unseen = ratios[:, -1] < 4 if exponents.shape[1] < record.system.n else False
    mirrored = ((ratios > 1 / 4) & (ratios < 4)).any(1) | unseen
    reachable = rate < torch.where(mirrored, from_shear, _FROM_BIAS * error * fastest)
    return reachable | (rate * record.duration > _FREE) & (column == 0)


def _agrees_pathwise(record: RecordedRun, members: Tensor, rate: Tensor) -> Tensor:
    """Whether a short stretch gives the same growth under two different discretisations.

    Growth that errors feed differs between them at once. That of chaos differs only much later.
    """
    usual = float(record.local_rates[1].median())
    span = _QUICK_GROWTH / float(rate[members].min())
    span = min(max(span, _QUICK_TURNS * math.tau / usual if usual else 0), record.duration)
    index = max(record.counted, record.before(record.times[-1] - span))
    start, spacing = record.restart(index, members), record.whole_steps(span / _QUICK_LEGS)
    solver = record.solver.pinned()
    if solver.fixed and solver.dt:
        other = replace(solver, dt=solver.dt / 2)
    else:
        other = replace(solver, rtol=solver.tolerance(record.dtype) / 16)
        if other.tolerance(record.dtype) > solver.tolerance(record.dtype) / 2:
            other = replace(solver, rtol=solver.tolerance(record.dtype) * 4)  # None is tighter.
    own, again = (
        _growth(engine, start, record.times[index], spacing, _QUICK_LEGS, 0)[:, members]
        for engine in (record.engine, record.engine.with_solver(other))
    )
    return ((own - again).abs() < _AGREEMENT).all(0) & (again[-1] > _LATE_GROWTH)


def _survives(record: RecordedRun, members: Tensor, rate: Tensor, column: int) -> Tensor:
    """Whether some stretch of the run still grows exponentially under the most accurate solver."""
    span = min(_SLOW_GROWTH / float(rate[members].min()), record.duration)
    latest = max(record.counted, record.before(record.times[-1] - span))
    legs = min(_SLOW_LEGS, int(span)) if record.system.discrete else _SLOW_LEGS
    spacing = span // legs if record.system.discrete else span / legs
    needed = (_SURVIVING_SHARE * rate[members] * span / 2).clamp(_LATE_GROWTH, _SLOW_GROWTH / 4)
    sharper = sharpen(record, members, span, _GAIN)
    survives = torch.zeros_like(members, dtype=torch.bool)
    for index in (record.counted + evenly(latest - record.counted + 1, _SLOW_TRIES)).tolist():
        pending = (~survives).nonzero()[:, 0]
        if not len(pending):
            break
        start = sharper.start(record.restart(index, members), members[pending])
        growth = _growth(sharper.engine, start, record.times[index], spacing, legs, column)
        late = late_growth(growth)[sharper.rows(members[pending])]
        survives[pending] = ~(late < needed[pending])
    return survives


def _growth(
    engine: Engine, start: Tangent, t: float, spacing: float, legs: int, column: int
) -> Tensor:
    """The log growth of one column up to the end of each leg, (legs, B)."""
    logs = [growth.logs[..., column] for _, growth in walk(engine, start, t, spacing, legs)]
    return torch.cat(logs).cpu().double().cumsum(0)
