"""Where a run went: its states at a bounded number of times, and replays from them."""

import bisect
import math
from collections.abc import Iterable, Iterator
from dataclasses import fields, replace
from functools import cached_property

import torch
from torch import Tensor

from torchcdm.engines import Engine, Growth, Tangent
from torchcdm.engines.orthonormal import factor
from torchcdm.engines.rates import spectral_radius
from torchcdm.engines.tangent import Leg
from torchcdm.fields.facts import Operations
from torchcdm.fields.operations import Phases, read_operations, read_phases
from torchcdm.fields.scattered import Points, ScatteredField
from torchcdm.status import Status

SAMPLES_PER_TURN = 32
_SMALL_FRAME = 64  # Up to so many entries a frame is kept whole. Of a larger one, one column.
_ENTRIES_AT_ONCE = 2**21
# The field is examined at about so many points: as many as make this much arithmetic, within these
# bounds. One that takes a point at a time gets the fewest.
_ARITHMETIC, _FEWEST_POINTS, _MOST_POINTS = 2**15, 40, 1024


class RecordedRun:
    """The states of a run in the order of time, from its start on."""

    def __init__(self, engine: Engine, t: float, start: Tangent, spans: Iterable[float]) -> None:
        """`spans` are those that fixed steps divide evenly."""
        self.engine, self.system, self.solver = engine, engine.system, engine.solver
        self.times: list[float] = []
        self.states: list[Tangent] = []
        self.counted = 0  # The index of the state at which the transient ends.
        self.began = t  # A resumed run began earlier.
        counts = {abs(span): self.system.problem.steps(self.solver, span) for span in set(spans)}
        self.step = max((span / count for span, count in counts.items() if count), default=0.0)
        self.add(t, start)

    def add(self, t: float, state: Tangent) -> None:
        self._last = state = state.detach()
        if not self.keeps_whole_frames:
            frame = state.frame[..., :1].clone()
            state = replace(state, frame=frame, coefficients=state.coefficients[:, :1].clone())
        self.times.append(t)
        self.states.append(state)

    @property
    def size(self) -> int:
        return len(self._last.x)

    @property
    def keeps_whole_frames(self) -> bool:
        return self._last.frame[0].numel() <= _SMALL_FRAME

    @property
    def columns(self) -> int:
        return self._last.frame.shape[2]

    @property
    def dtype(self) -> torch.dtype:
        return self._last.x.dtype

    @property
    def duration(self) -> float:
        """Of the part that counts. It is negative for a run backwards in time."""
        return self.times[-1] - self.times[self.counted]

    @property
    def last_time(self) -> float:
        """The last at which the field was called. A map's inputs may end there."""
        return self.times[-1] - self.system.discrete

    @cached_property
    def finished(self) -> Tensor:
        """Which members did not fail, (B,) on the CPU."""
        return self._last.status.cpu() == Status.OK

    def spread(self, most: int) -> Tensor:
        """Up to so many of the members that finished, with the first and the last among them."""
        members = self.finished.nonzero()[:, 0]
        return members[evenly(len(members), most)]

    @cached_property
    def field(self) -> ScatteredField:
        return ScatteredField(self.system, self.times[0], self.states[0].x.nan_to_num(1))

    @cached_property
    def operations(self) -> Operations:
        """Those of a call at the largest of the last states."""
        return read_operations(self.system, self.last_time, *self._largest_last_state())

    @cached_property
    def phases(self) -> Phases:
        """Those of the same call."""
        return read_phases(self.system, self.last_time, *self._largest_last_state())

    def _largest_last_state(self) -> tuple[Tensor, int]:
        """The last states, and the member whose state is the largest."""
        x = self._last.x.nan_to_num(0)
        return x, int(x.abs().amax(1).cpu().where(self.finished, -1).argmax())

    @cached_property
    def capacity(self) -> int:
        """At how many points the Jacobian can be examined, for little beside the run's cost."""
        affordable = _ARITHMETIC // max(self.operations.size, 1) if self.field.vectorised else 0
        return min(max(affordable, _FEWEST_POINTS), _MOST_POINTS)

    def paths(self, members: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
        """The times (T,) from the state `first` on, and these members' states (T, members, n)."""
        times = torch.tensor(self.times[first:], dtype=torch.float64, device="cpu")
        return times, torch.stack([state.x[members] for state in self.states[first:]])

    def points(self, times: Tensor, members: Tensor, x: Tensor) -> Points:
        """Paths (T, members, n) as points at which the field may be called."""
        return Points.along(times.clamp(max=max(self.times[0], self.last_time)), members, x)

    @cached_property
    def local_rates(self) -> tuple[Points, Tensor]:
        """A sample of the recorded states, and the spectral radius of A at each."""
        members = self.spread(math.ceil(self.capacity / len(self.times)))
        times, x = self.paths(members)
        kept = evenly(len(times), self.capacity)
        points = self.points(times[kept], members, x[kept])
        return points, self.rates_at(points)

    def rates_at(self, points: Points, iterations: int = 12) -> Tensor:
        """The spectral radius of A, (M,) in float64 on the CPU."""
        return spectral_radius(self.field.stability(points), points.x, iterations).cpu().double()

    @cached_property
    def sample_spacing(self) -> float:
        """A time between samples that follows the orbits' turns. It is a whole number of steps."""
        if self.system.discrete:
            return 1
        rate = float(self.local_rates[1].median())
        spacing = abs(self.duration) / 256  # A field with no rate of its own can still turn.
        if rate > 0:
            spacing = min(spacing, math.tau / rate / SAMPLES_PER_TURN)
        return math.copysign(self.whole_steps(spacing), self.duration)

    def whole_steps(self, span: float) -> float:
        """The nearest span that fixed steps cover, of at least one step."""
        step = 1 if self.system.discrete else self.solver.dt if self.solver.fixed else None
        return math.copysign(max(1, round(abs(span) / step)) * step, span) if step else span

    def before(self, t: float) -> int:
        """The index of the last state that does not come after t."""
        sign = math.copysign(1, self.times[-1] - self.times[0])
        return max(0, bisect.bisect(self.times, sign * t, key=lambda time: sign * time) - 1)

    def restart(self, index: int, members: Tensor) -> Tangent:
        """A recorded state as the engine takes it, with all the other members idle."""
        state = self.states[index]
        if not self.keeps_whole_frames:
            others = self._last.frame[..., 1:].nan_to_num(1)
            frame, _ = factor(torch.cat([state.frame.nan_to_num(1), others], 2))
            state = replace(state, frame=frame, coefficients=self._last.coefficients)
        return only(state, members)

    def retrace(
        self, index: int, members: Tensor, spacing: float, most: int
    ) -> tuple[Tensor, Tensor]:
        """Like `paths`, but at up to `most` evenly spaced times from one state on."""
        start, state = self.times[index], self.restart(index, members)
        count = min(most, int((self.times[-1] - start) / spacing + 1e-9))
        parts = [state.x[None, members]]
        for path, _ in walk(self.engine, state, start, spacing, count):
            parts.append(path.x[:, members])
        times = start + spacing * torch.arange(count + 1, dtype=torch.float64, device="cpu")
        return times, torch.cat(parts)


def evenly(length: int, most: int) -> Tensor:
    """Up to `most` evenly spread indices, from the first to the last."""
    places = torch.linspace(0, length - 1, min(most, length), dtype=torch.float64, device="cpu")
    return places.round().long()


def only(state: Tangent, members: Tensor) -> Tangent:
    """The state with all but these members marked as failed, so that an engine skips them."""
    idle = torch.full_like(state.status, Status.STALLED)
    rows = members.to(idle.device)
    return replace(state, status=idle.index_put((rows,), state.status[rows]))


def walk(
    engine: Engine, state: Tangent, t: float, spacing: float, count: int
) -> Iterator[tuple[Tangent, Growth]]:
    """The states after `count` equal legs, with the growth in each, in pieces of bounded size."""
    entries = sum(getattr(state, part.name).numel() for part in fields(Tangent))
    at_once = max(1, _ENTRIES_AT_ONCE // entries)
    for first in range(0, count, at_once):
        indices = range(first, min(first + at_once, count))
        legs: list[Leg] = [(t + index * spacing, spacing) for index in indices]
        path, growth = engine.follow(state, legs, keep=True)
        yield path, growth
        state = path.at(-1)
