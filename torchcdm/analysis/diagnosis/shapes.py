"""Follow each orbit beyond the run, for as long as it takes to know its shape.

Exponents cannot tell a torus from a closed orbit with a conserved quantity, nor a map's fixed
point from its cycles. The shape of the orbit can.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.averages import averages_converge
from torchcdm.analysis.diagnosis.charts import charts
from torchcdm.analysis.diagnosis.exponents import Exponents
from torchcdm.analysis.diagnosis.motion import Motion
from torchcdm.analysis.diagnosis.recurrence import SHORTEST_PATH, Closure
from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.analysis.diagnosis.samples import Samples
from torchcdm.analysis.diagnosis.stretches import follow, groups, kept_variables, late_stretch
from torchcdm.audit.precision import Refinement, error_rate, refine
from torchcdm.audit.record import SAMPLES_PER_TURN
from torchcdm.audit.signs import late_growth

# An orbit that turns by fewer radians in the whole run cannot be seen to return.
_FEWEST_RADIANS = 4
# Ever longer stretches, as (stride, samples). The first finds short cycles cheaply, and is all that
# a chaotic orbit gets. Prime strides stay out of step with a cycle.
_SAMPLES = 2048
_PASSES = ((1, 512), (1, _SAMPLES), (5, _SAMPLES), (29, _SAMPLES), (211, _SAMPLES))

# Near a resonance a torus is filled slowly. The compiled engine follows an orbit that is regular
# but still of unknown shape for up to so many turns, within these multiples of the run's length.
_LONG_TURNS = 8000
_LEAST_LONGER = 2
_MOST_LONGER = 32
_LONG_SAMPLES = 8192
# A run of fewer turns says too little to be worth that.
_FEWEST_TURNS = 10
# Turns times the numbers in one derivative: a few seconds.
_AFFORDABLE = 3e7
# A field that computes more numbers would take minutes, several times as long as its run.
_LARGEST_FIELD = 2**13
# This share of the run's error keeps the drift small over so many turns.
_ERROR_SHARE = {torch.float32: 1e-3, torch.float64: 1e-1}
# Late in such a stretch, shear adds at most so many e-folds.
_MOST_SHEAR = 1.7
# An orbit that is still closing in on a cycle, even at a bifurcation, loses more than so many.
_LEAST_APPROACH = 0.5


@dataclass
class Shape:
    """What is known of one member's orbit."""

    period: float | None = None
    open_for: float = 0.0  # For so long it did not close, nor come any nearer to closing.
    averages_converge: bool = False  # As fast as only a regular orbit's do.
    neutral_for: float = 0.0  # Beyond the run, for so long neighbours neither fled nor closed in.

    @property
    def is_torus(self) -> bool:
        return self.averages_converge and self.open_for > 0


def find_shapes(
    replays: Replays, samples: Samples, exponents: Exponents, motion: Motion, sound: Tensor
) -> list[Shape]:
    """Of the members in the mask `sound`, as far as their verdicts could depend on it."""
    leading = exponents[:, 0]
    wanted = sound & _may_recur(replays, leading, motion)
    may_be_regular = leading.is_within_shear | leading.has_stopped_growing
    search = _Search(replays, _sizes(replays, samples), _attraction(replays, exponents))
    search.follow_in_passes(wanted, wanted & may_be_regular)

    record = replays.record
    is_cheap = record.engine.name == "fused" and record.operations.size <= _LARGEST_FIELD
    if replays.autonomous and is_cheap:
        unknown = [not (shape.period or shape.is_torus) for shape in search.shapes]
        is_neutral = leading.is_within_shear & ~leading.is_negative
        is_long = replays.radians > math.tau * _FEWEST_TURNS
        search.follow_far(wanted & wanted.new_tensor(unknown) & is_neutral & is_long)
    return search.shapes


def _may_recur(replays: Replays, leading: Exponents, motion: Motion) -> Tensor:
    """Which members have no verdict from their speed, or from following a drive."""
    settles = motion.dies_out if replays.autonomous else leading.is_negative
    keeps_moving = ~(motion.has_stopped | motion.grows_exponentially | settles)
    may_linger = replays.kind.may_linger(motion.last_state_repels & leading.is_within_shear)
    return (keeps_moving | may_linger) & (replays.radians > _FEWEST_RADIANS)


def _attraction(replays: Replays, exponents: Exponents) -> Tensor:
    """The rate (B,) at which a cycle would attract, or 0 if none is known to."""
    across = replays.neutral_directions  # The first exponent that is not along the orbit.
    if not replays.autonomous or across >= replays.record.columns:
        return torch.zeros_like(replays.frequency)
    transverse = exponents[:, across]
    attracts = transverse.is_negative & ~exponents[:, 0].is_still_growing
    return -transverse.value.where(attracts, 0)


def _sizes(replays: Replays, samples: Samples) -> Tensor:
    """Of each variable, (B, n). A floor keeps one that is only round-off from being magnified."""
    limits = torch.finfo(replays.record.dtype)
    sizes = samples.size.amax(0)
    return sizes + limits.eps**0.5 * sizes.amax(1, keepdim=True) + limits.tiny


class _Search:
    """Fills in `shapes`, one for each member."""

    def __init__(self, replays: Replays, sizes: Tensor, attraction: Tensor) -> None:
        self.shapes = [Shape() for _ in sizes]
        self._replays = replays
        self._sizes = sizes
        self._attraction = attraction

    def follow_in_passes(self, wanted: Tensor, persistent: Tensor) -> None:
        """One pass for the members of the first mask, and more for those of the second."""
        replays = self._replays
        errors = error_rate(replays.record.engine, replays.frequency).tolist()
        for stride, count in _PASSES:
            # Averages can converge on a long cycle too, so a torus needs every unit stride.
            known = [bool(s.period) or (s.is_torus and stride > 1) for s in self.shapes]
            for members, spacing in groups(replays, wanted & ~wanted.new_tensor(known), count):
                stretch = late_stretch(replays, members, spacing * stride, count)
                for member, x in zip(members.tolist(), stretch.x.unbind(1), strict=True):
                    if len(x) >= SHORTEST_PATH and x.isfinite().all():
                        self._read_pass(member, x, spacing * stride, stride, errors[member])
            wanted = persistent & (replays.spacings * stride * count < replays.duration)

    def _read_pass(self, member: int, x: Tensor, spacing: float, stride: int, error: float) -> None:
        shape = self.shapes[member]
        shape.averages_converge |= self._averages_converge(member, x, spacing, error)
        if not self._replays.kind.shows_returns(stride):
            return
        closure = self._closure(member, x, spacing, error)
        shape.period = closure.period(spacing)
        if closure.is_open and closure.misses_steadily:
            shape.open_for = _longest_period_sought(x, spacing)
        elif stride == 1:  # Coarser samples cannot refute what finer ones showed.
            shape.open_for = 0.0

    def follow_far(self, wanted: Tensor) -> None:
        """Far longer and more accurately, for the members of a mask."""
        if not wanted.any():
            return
        record = self._replays.record
        share = _ERROR_SHARE[record.dtype]
        refined = refine(record, wanted.nonzero()[:, 0], record.duration, share)
        numbers = int(wanted.sum()) * record.operations.size * (record.columns + 1)
        for members, spacing in groups(self._replays, wanted, _LONG_SAMPLES):
            span = _long_span(record.duration, spacing * SAMPLES_PER_TURN, numbers)
            self._follow_group_far(refined, members, spacing, span)

    def _follow_group_far(
        self, refined: Refinement, members: Tensor, spacing: float, span: float
    ) -> None:
        """A long stretch for the averages and the tangent vectors, then a short one for returns."""
        replays, engine, rows = self._replays, refined.engine, refined.rows(members)
        count = min(_LONG_SAMPLES, int(span / spacing))
        odd_stride = int(span / spacing / count) | 1  # It stays out of step with a short cycle.
        coarse = spacing * odd_stride
        start = refined.start(replays.last_state(members), members)
        long = follow(replays, engine, start, rows, replays.times[-1], coarse, count)
        short = follow(replays, engine, long.end, rows, replays.times[-1], spacing, _SAMPLES)

        errors = error_rate(engine, replays.frequency).tolist()
        growths = late_growth(long.growth)
        for i, member in enumerate(members.tolist()):
            far, near, error = long.x[:, i], short.x[:, i], errors[member]
            only_shears = growths[i, 0] < _MOST_SHEAR
            if not (only_shears and far.isfinite().all() and near.isfinite().all()):
                continue
            closure = self._closure(member, near, spacing, error)
            stays_open = closure.is_open and self._nears_no_cycle(growths[i], closure)
            self.shapes[member] = Shape(
                period=closure.period(spacing),
                open_for=_longest_period_sought(near, spacing) if stays_open else 0.0,
                averages_converge=self._averages_converge(member, far, coarse, error),
                neutral_for=coarse * count,
            )

    def _nears_no_cycle(self, late_growths: Tensor, closure: Closure) -> bool:
        """By a tangent vector across the orbit. Without one, only a steady gap can tell."""
        across = self._replays.neutral_directions
        if across >= len(late_growths):
            return closure.misses_steadily
        return bool(late_growths[across] > -_LEAST_APPROACH)

    def _averages_converge(self, member: int, x: Tensor, spacing: float, error: float) -> bool:
        return any(averages_converge(y, error * spacing) for y in self._charts(member, x))

    def _closure(self, member: int, x: Tensor, spacing: float, error: float) -> Closure:
        """From the first chart in which the path closes, or clearly does not."""
        replays = self._replays
        pull = float(self._attraction[member]) * spacing
        for y in self._charts(member, x):
            closure = replays.kind.closure(y, pull, error * spacing, replays.autonomous)
            period = closure.period(spacing)
            if closure.is_open or (period and self._can_repeat(member, period)):
                return closure
        return Closure()

    def _can_repeat(self, member: int, period: float) -> bool:
        replays = self._replays
        if replays.autonomous:
            return True
        later_half = replays.states[len(replays.states) // 2 :]
        states = torch.stack([state.x[member] for state in later_half])
        return replays.kind.drive_allows(replays.record, member, states, period)

    def _charts(self, member: int, x: Tensor) -> list[np.ndarray]:
        kept = kept_variables(self._replays)
        periods = self._replays.angles.periods[member, kept]
        return charts(x.numpy(), periods.numpy(), self._sizes[member, kept].numpy())


def _longest_period_sought(x: Tensor, spacing: float) -> float:
    """A period must show twice."""
    return spacing * len(x) / 2


def _long_span(duration: float, turn: float, numbers: int) -> float:
    """For orbits that take the time `turn` to go round, with so many numbers in a derivative."""
    affordable = min(_MOST_LONGER * duration, _AFFORDABLE / numbers * turn)
    return min(max(affordable, _LEAST_LONGER * duration), _LONG_TURNS * turn)
