"""Confirm a positive exponent with a more accurate solver.

Errors of size σ on a shearing orbit give an exponent of order σ^(2/3), with a tight error bar. A
true exponent stays put when the solver is tightened, and a false one falls.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.precision import refine, relative_error
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.replay import walk
from torchcdm.engines import Engine, Tangent
from torchcdm.methods import Solver

QUARTERS = 4  # `late_growth` needs a running sum in each.

# An exponent claims no sign unless it adds up to so many e-folds over the run, and so many late in
# it. Shear alone gives less.
_LEAST_GROWTH = 5.0
_LEAST_LATE_GROWTH = 2.0

# The largest false exponent of a map, in units of eps^(2/3).
_FROM_ROUND_OFF = 30
# That of a flow, in units of its rate: so many times σ^(1/3) where there may be shear, and so many
# times σ where there is none.
_FROM_SHEAR = 3.0
_FROM_BIAS = 300.0
# An orbit whose fastest rate is so many times its usual one, as near a collision, magnifies errors
# without bound.
_UNEVEN_RATES = 3.0
# A negative exponent within this factor of −λ may be the mirror image of λ.
_MIRROR_FACTOR = 4
# Over a run of more e-folds, confirming λ₁ costs under 3%, so it is always done.
_ALWAYS_CONFIRMED = 400

# A quick test lasts for so many e-folds, and at least so many turns.
_QUICK_GROWTH = 3.0
_QUICK_TURNS = 2.0
_QUICK_INTERVALS = 4
# Its two runs differ by this factor in their tolerance, as halving RK4's step would.
_QUICK_TIGHTENING = 16
# Where the dtype allows no tighter tolerance, a looser one serves.
_QUICK_LOOSENING = 4
# In e-folds. Growth that errors feed differs by more.
_AGREEMENT = 0.05
# Chaos may end within a run, and no replay finds its way to the same end. So the test is also made
# at these shares of the run, where such growth must be at least as fast as the mean.
_EARLIER_PLACES = (5 / 8, 3 / 8, 1 / 4)

# A slow test lasts for so many e-folds. Chaos may pause, so it is tried at several places.
_SLOW_GROWTH = 32.0
_SLOW_INTERVALS = 64
_SLOW_TRIES = 4
# Its error, beside the run's. That divides a false exponent by 100 or more.
_SLOW_ERROR_SHARE = 1e-4
# A true exponent keeps at least this share of its growth on some stretch.
_SURVIVING_SHARE = 1 / 4

# Shear makes a regular orbit's tangent vectors grow as t, which is 0.85 e-folds from the middle of
# the second quarter of a stretch to that of the last.
_BEYOND_SHEAR = 1.2


_NOT_DYNAMICS = "not from the dynamics: it does not survive a more accurate run."
_MAY_BE_TRANSIENT = (
    "is no lasting rate: the growth stopped within the run, and a more accurate run does not "
    "repeat it. Chaos that ends does this, and needs a longer transient. So does numerical error."
)


def late_growth(sums: Tensor) -> Tensor:
    """The growth from the second quarter of running sums (H, ...) to the last.

    It takes medians, since a tangent vector's length can swing widely within one turn.
    """
    _, second, _, last = sums.tensor_split(QUARTERS)
    return last.median(0).values - second.median(0).values


class SignTest(ABC):
    """Finds the exponents that are positive only by error."""

    def find_false(
        self, record: RecordedRun, sums: Tensor, members: Tensor, column: int
    ) -> list[Doubt]:
        """Of the members in a mask, those whose exponent in this column is such.

        `sums` (H, B, k) is the log growth up to the end of each block, by falling exponent.
        """
        if len(sums) < QUARTERS:
            return []
        claimed = members & _claims_growth(sums[..., column])
        if not claimed.any():
            return []
        exponents = sums[-1] / record.duration
        doubted = claimed & self._could_be_error(record, exponents, column)

        rate = exponents[:, column]
        false = torch.zeros_like(doubted)
        octaves = rate.log2().floor()  # Members with similar exponents are tested together.
        for octave in octaves[doubted].unique().tolist():
            group = (doubted & (octaves == octave)).nonzero()[:, 0]
            group = self._left_by_quick_test(record, group, rate, column)
            if len(group):
                false[group] = ~self._survives_slow_test(record, group, rate, column)
        remedy = record.problem.accuracy_remedy(record.solver, record.dtype)
        has_ended = _has_stopped_growing(sums[..., column])
        causes = [
            (false & ~has_ended, f"comes from numerical error, {_NOT_DYNAMICS} {remedy}"),
            (false & has_ended, f"{_MAY_BE_TRANSIENT} {remedy}"),
        ]
        return [
            Doubt(which, f"λ{column + 1} = {rate[which][0]:.3g} {cause}")
            for which, cause in causes
            if which.any()
        ]

    @abstractmethod
    def _could_be_error(self, record: RecordedRun, exponents: Tensor, column: int) -> Tensor:
        """Which members (B,) need their exponent confirmed."""

    @abstractmethod
    def _left_by_quick_test(
        self, record: RecordedRun, members: Tensor, rate: Tensor, column: int
    ) -> Tensor:
        """Those of these members that no cheap test confirms."""

    @abstractmethod
    def _slow_intervals(self, span: float) -> int:
        """Into how many intervals a slow test of this span is cut."""

    def _survives_slow_test(
        self, record: RecordedRun, members: Tensor, rate: Tensor, column: int
    ) -> Tensor:
        """Whether some stretch still grows exponentially under the most accurate solver."""
        span = min(_SLOW_GROWTH / float(rate[members].min()), record.duration)
        count = self._slow_intervals(span)
        spacing = record.problem.round_down(span / count)
        expected = rate[members] * span / 2  # Late growth covers half of a stretch.
        needed = (_SURVIVING_SHARE * expected).clamp(_BEYOND_SHEAR, _SURVIVING_SHARE * _SLOW_GROWTH)

        refined = refine(record, members, span, _SLOW_ERROR_SHARE)
        survives = torch.zeros_like(members, dtype=torch.bool)
        for index in record.spread_starts(span, _SLOW_TRIES):
            pending = (~survives).nonzero()[:, 0]
            if not len(pending):
                break
            start = refined.start(record.restart(index, members), members[pending])
            growth = _growth(refined.engine, start, record.times[index], spacing, count, column)
            late = late_growth(growth)[refined.rows(members[pending])]
            fell = late < needed[pending]  # A replay that failed, with NaN, refutes nothing.
            survives[pending] = ~fell
        return survives


class MapSignTest(SignTest):
    """A map's only error is round-off, so only a wider dtype can test it."""

    def _could_be_error(self, record: RecordedRun, exponents: Tensor, column: int) -> Tensor:
        largest_false = _FROM_ROUND_OFF * torch.finfo(record.dtype).eps ** (2 / 3)
        has_wider_dtype = record.dtype != torch.float64
        return (exponents[:, column] < largest_false) & has_wider_dtype

    def _left_by_quick_test(
        self, record: RecordedRun, members: Tensor, rate: Tensor, column: int
    ) -> Tensor:
        return members

    def _slow_intervals(self, span: float) -> int:
        return min(_SLOW_INTERVALS, int(span))


class FlowSignTest(SignTest):
    """A flow can also be run again with other steps."""

    def _could_be_error(self, record: RecordedRun, exponents: Tensor, column: int) -> Tensor:
        _, rates = record.local_rates
        fastest = float(rates.max())
        error = relative_error(record.engine, record.median_rate)
        from_bias = _FROM_BIAS * error * fastest
        from_shear = _FROM_SHEAR * error ** (1 / 3) * fastest
        if fastest > _UNEVEN_RATES * record.median_rate:
            from_shear = math.inf
        may_shear = _may_have_mirror_image(exponents, column, record.system.n)

        rate = exponents[:, column]
        within_reach = rate < torch.where(may_shear, from_shear, from_bias)
        if column > 0:
            return within_reach
        return within_reach | (rate * record.duration > _ALWAYS_CONFIRMED)

    def _left_by_quick_test(
        self, record: RecordedRun, members: Tensor, rate: Tensor, column: int
    ) -> Tensor:
        if column > 0:  # Two runs would part at the rate λ₁ before a smaller exponent showed.
            return members
        span = _quick_span(record, rate[members])
        latest = record.latest_start(span)
        members = members[~_agrees_pathwise(record, members, latest, span, _BEYOND_SHEAR)]
        for share in _EARLIER_PLACES:
            index = record.before(record.times[record.counted] + share * record.duration)
            if len(members) and index < latest:
                least = rate[members] * span
                members = members[~_agrees_pathwise(record, members, index, span, least)]
        return members

    def _slow_intervals(self, span: float) -> int:
        return _SLOW_INTERVALS


def _claims_growth(sums: Tensor) -> Tensor:
    return (sums[-1] > _LEAST_GROWTH) & (late_growth(sums) > _LEAST_LATE_GROWTH)


def _has_stopped_growing(sums: Tensor) -> Tensor:
    """Whether the last quarter of the run has far less than its share of the growth."""
    in_last_quarter = sums[-1] - sums[-1 - len(sums) // QUARTERS]
    return in_last_quarter < _SURVIVING_SHARE * sums[-1] / QUARTERS


def _may_have_mirror_image(exponents: Tensor, column: int, n: int) -> Tensor:
    """Shear keeps areas, so an exponent λ that it gives comes with one near −λ."""
    ratios = exponents / -exponents[:, column, None]
    is_seen = ((ratios > 1 / _MIRROR_FACTOR) & (ratios < _MIRROR_FACTOR)).any(1)
    if exponents.shape[1] == n:
        return is_seen
    may_be_unmeasured = ratios[:, -1] < _MIRROR_FACTOR
    return is_seen | may_be_unmeasured


def _quick_span(record: RecordedRun, rates: Tensor) -> float:
    span = _QUICK_GROWTH / float(rates.min())
    if record.median_rate:
        span = max(span, _QUICK_TURNS * math.tau / record.median_rate)
    return min(span, record.duration)


def _agrees_pathwise(
    record: RecordedRun, members: Tensor, index: int, span: float, least: Tensor | float
) -> Tensor:
    """Whether a short stretch gives the same growth, above `least`, under two discretisations.

    Growth that errors feed differs between them at once. That of chaos differs only much later.
    """
    start = record.restart(index, members)
    spacing = record.whole_steps(span / _QUICK_INTERVALS)

    def growth(engine: Engine) -> Tensor:
        return _growth(engine, start, record.times[index], spacing, _QUICK_INTERVALS, 0)[:, members]

    own = growth(record.engine)
    other = growth(record.engine.with_solver(_with_other_steps(record.solver, record.dtype)))
    agrees = ((own - other).abs() < _AGREEMENT).all(0)
    return agrees & (other[-1] > least)


def _with_other_steps(solver: Solver, dtype: torch.dtype) -> Solver:
    """The same method, since the engine is reused."""
    solver = solver.pinned()
    if solver.fixed and solver.dt:
        return replace(solver, dt=solver.dt / 2)
    tolerance = solver.tolerance(dtype)
    tighter = replace(solver, rtol=tolerance / _QUICK_TIGHTENING)
    if tighter.tolerance(dtype) <= tolerance / 2:
        return tighter
    return replace(solver, rtol=tolerance * _QUICK_LOOSENING)


def _growth(
    engine: Engine, start: Tangent, t: float, spacing: float, count: int, column: int
) -> Tensor:
    """The log growth of one column up to the end of each interval, (count, B)."""
    logs = [growth.logs[..., column] for _, growth in walk(engine, start, t, spacing, count)]
    return torch.cat(logs).cpu().double().cumsum(0)
