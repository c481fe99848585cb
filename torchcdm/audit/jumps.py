"""Jumps in the field that an orbit crosses, and that the engine did not locate.

A neighbour reaches the surface at another time, which autograd does not see. Unless the field is
continuous there, the tangent vectors lack a factor, the saltation matrix.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.audit.crossings import PIECES, Crossings, locate
from torchcdm.audit.doubt import Doubt
from torchcdm.audit.record import RecordedRun
from torchcdm.fields.jumps import Places
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points

# Of the range of that component on the orbit. A smaller jump changes little.
_LEAST_JUMP = 1e-4
# In units of the last place: what round-off alone can put between two values.
_ROUNDING = 256

# The chords searched along one stretch of an orbit: 64 turns, or four for a costly field.
_MOST_CHORDS = 2048
_FEWEST_CHORDS = 128
ENTRIES_AT_ONCE = 2**22  # It bounds the memory of a search.
# The slow engine replays only this share of a run in which no jump has shown itself.
_UNSUSPECTED_SHARE = 1 / 8
# So many more stretches are replayed where jumps have, unless the first covers this share.
_SUSPECT_STRETCHES = 3
_NEARLY_ALL = 0.99

# States on either side of a crossing are tried at so many times its own length.
_REACH = 16
# In random directions, and once much further, since a surface that moves may outrun the state.
_REACH_FACTORS = (1, 1, 64)


@dataclass(frozen=True)
class ValueScales:
    """For each variable of the field's value, along some members' paths: (members, n) each."""

    members: Tensor
    extent: Tensor  # Its range.
    least_jump: Tensor

    def rows(self, crossings: Crossings) -> Tensor:
        """The row of each crossing's member."""
        return torch.searchsorted(self.members, crossings.before.member)


class _Stretch(NamedTuple):
    start: int  # The index of a recorded state.
    spacing: float
    samples: int


class JumpSearch(ABC):
    """Follows orbits closely, and searches the chords between their states."""

    def find(self, record: RecordedRun, members: Tensor) -> list[Doubt]:
        """Among these members, those whose tangent vectors miss a jump after the transient."""
        if not record.operations.may_jump:
            return []
        at_once = max(1, ENTRIES_AT_ONCE // (_MOST_CHORDS * record.system.n))
        found = [part for group in members.split(at_once) for part in self._search(record, group)]
        if not found:
            return []
        variable = int(found[0].jump[0].abs().argmax()) + 1
        reason = self._reason(variable, float(found[0].before.t[0]))
        crossing = torch.cat([part.before.member for part in found]).unique()
        return Doubt.about(crossing, record.size, reason)

    @abstractmethod
    def _reason(self, variable: int, t: float) -> str:
        """The cause and the remedy."""

    @abstractmethod
    def _samples(self, record: RecordedRun, members: Tensor, chords: int) -> int:
        """How many samples a stretch needs, if so many of its chords are searched."""

    @abstractmethod
    def _chord_starts(self, starts: Points, ends: Points) -> Points:
        """Where the chords from these samples to the next begin."""

    @abstractmethod
    def _is_harmful(self, record: RecordedRun, crossings: Crossings, scales: ValueScales) -> Tensor:
        """Which of these jumps make the tangent vectors wrong."""

    def _search(self, record: RecordedRun, members: Tensor) -> Iterator[Crossings]:
        """The recorded states give only hints: a long chord can cross what the orbit goes round."""
        times, x = record.paths(members, record.counted)
        hints = self._crossings(record, members, times, x, _MOST_CHORDS)
        chords = _affordable_chords(record)
        samples = self._samples(record, members, chords)
        for stretch in _stretches(record, hints.before.t, samples):
            times, x = record.retrace(stretch.start, members, stretch.spacing, stretch.samples)
            crossings = self._crossings(record, members, times, x, chords)
            if len(crossings):
                yield crossings
                members = members[~torch.isin(members, crossings.before.member)]
            if not len(members):
                return

    def _crossings(
        self, record: RecordedRun, members: Tensor, times: Tensor, x: Tensor, most: int
    ) -> Crossings:
        """The harmful jumps on the longest chords, up to `most`, of paths (T, members, n)."""
        lengths = (x.diff(dim=0).abs() / (x.amax(0) - x.amin(0))).nan_to_num(0).amax(2)
        longest = lengths.topk(min(most, len(lengths)), 0).indices.sort(0).values.cpu()
        rows = (longest * len(members) + torch.arange(len(members), device="cpu")).flatten()
        points = record.points(times, members, x)
        starts, ends = points[rows], points[rows + len(members)]

        values = record.field.value(starts + ends).view(-1, *x.shape[1:])
        scales = _value_scales(members, values.nan_to_num(0, 0, 0))
        least = scales.least_jump.repeat(len(longest), 1)
        crossings = locate(record.field, self._chord_starts(starts, ends), ends, least)
        if not len(crossings):
            return crossings
        return crossings[self._is_harmful(record, crossings, scales).cpu()]


class FlowJumps(JumpSearch):
    """Surfaces in state space on which a flow's velocity jumps."""

    def __init__(self, advice: str = "") -> None:
        """`advice` is a sentence on how to have such a jump located, if it can be."""
        self._advice = advice

    def _reason(self, variable: int, t: float) -> str:
        return (
            f"The orbit crosses a surface on which the field jumps, in variable {variable} near "
            f"t={t:.4g}. This run could not locate it, so the tangent vectors and their exponents "
            f"cannot be trusted. Smooth it, as with tanh(x / width) for sign(x).{self._advice}"
        )

    def _samples(self, record: RecordedRun, members: Tensor, chords: int) -> int:
        return chords

    def _chord_starts(self, starts: Points, ends: Points) -> Points:
        return starts

    def _is_harmful(self, record: RecordedRun, crossings: Crossings, scales: ValueScales) -> Tensor:
        """Whether the same jump lies between two nearby states, at one time.

        If it does not, it is a jump in time alone, and every neighbour meets it at once.
        """
        rows = scales.rows(crossings)
        is_clock = scales.extent[rows] == 0  # A variable of constant speed is only a time.
        component = crossings.jump.abs().argmax(1, keepdim=True)
        size = (crossings.jump * scales.least_jump[rows]).gather(1, component).abs()

        before, x = crossings.before, crossings.before.x
        limits = torch.finfo(x.dtype)
        length = (crossings.after.x - x).abs() + limits.eps * x.abs()
        reach = _REACH * length + limits.tiny

        value = _with_located_jumps_held(record, before)

        def difference(shift: Tensor) -> Tensor:
            return (value(x + shift) - value(x - shift)).gather(1, component).abs()

        found = torch.zeros_like(size, dtype=torch.bool)
        for seed, factor in enumerate(_REACH_FACTORS):
            shift = (factor * reach * noise(x, seed)).where(~is_clock, 0)
            across = difference(shift)
            is_as_large = across > size / 2
            is_no_slope = difference(4 * shift) < 2 * across  # A slope would give four times.
            found |= is_as_large & is_no_slope
        return found[:, 0]


def _with_located_jumps_held(record: RecordedRun, points: Points) -> Callable[[Tensor], Tensor]:
    """The field near these points, without the jumps that the engine has dealt with."""
    if record.jumps is None or not record.jumps.switch_count:
        return lambda x: record.field.value(points.moved(x))
    jumps, places = record.jumps, Places.of(record.system, points.t, points.member, points.x)
    levels = jumps.field.read(places)
    return lambda x: jumps.held_stability(places.moved(x), levels).value


def _value_scales(members: Tensor, values: Tensor) -> ValueScales:
    limits = torch.finfo(values.dtype)
    extent = values.amax(0) - values.amin(0)
    least = _LEAST_JUMP * extent + _ROUNDING * limits.eps * values.abs().amax(0)
    return ValueScales(members, extent, least.clamp(min=limits.tiny))


def _affordable_chords(record: RecordedRun) -> int:
    if not record.field.vectorised:
        return _FEWEST_CHORDS
    in_memory = ENTRIES_AT_ONCE // record.operations.size // PIECES
    return min(max(in_memory, _FEWEST_CHORDS), _MOST_CHORDS)


def _stretches(record: RecordedRun, hinted_times: Tensor, samples: int) -> Iterator[_Stretch]:
    """The end of the run, and then the gaps between recorded states that have the most hints."""
    span = record.duration
    if not len(hinted_times) and record.engine.name != "fused":
        span *= _UNSUSPECTED_SHARE
    spacing = record.sample_spacing
    count = max(1, min(samples, round(span / spacing)))
    yield _Stretch(record.latest_start(count * spacing), spacing, count)
    if count * spacing / record.duration > _NEARLY_ALL:
        return

    last_gap = len(record.times) - 2
    gaps = [min(record.before(t), last_gap) for t in hinted_times.tolist()]
    indices, hints = torch.tensor(gaps, device="cpu").unique(return_counts=True)
    by_hints = indices[hints.argsort(descending=True, stable=True)]
    for index in by_hints[:_SUSPECT_STRETCHES].tolist():
        span = record.times[index + 1] - record.times[index]
        coarser = max(spacing, record.whole_steps(span / samples), key=abs)
        yield _Stretch(index, coarser, math.ceil(span / coarser))
