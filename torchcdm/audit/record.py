"""Where a run went: its states at a bounded number of times, and replays from them."""

import bisect
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchcdm.audit.replay import evenly, only, walk
from torchcdm.engines import Engine, Tangent
from torchcdm.engines.orthonormal import factor
from torchcdm.fields.facts import Operations
from torchcdm.fields.operations import Phases, read_operations, read_phases
from torchcdm.fields.radius import spectral_radius
from torchcdm.fields.scattered import Points, ScatteredField
from torchcdm.status import Status

# Enough to interpolate an orbit between its samples.
SAMPLES_PER_TURN = 32
# A field with no rate of its own can still turn, so a run has at least so many samples.
_FEWEST_SAMPLES = 256
# Up to so many entries a frame is kept whole. Of a larger one, one column, to bound the memory.
_SMALL_FRAME = 64
# The field is examined at as many points as make this much arithmetic, which is little beside a
# run. There are limits both ways, and a field that takes a point at a time gets the fewest.
_AFFORDABLE_ARITHMETIC = 2**15
_FEWEST_POINTS = 40
_MOST_POINTS = 1024
# Of the power method. They give a spectral radius well enough to compare with a threshold.
_ROUGH_ITERATIONS = 12
# Beside a compiled run, a large field can afford only these. A mode that stands out still shows.
_FEWEST_ITERATIONS = 6
# A span that falls short of a whole number of samples by this much does so by round-off.
_SLIVER = 1e-9


class RecordedRun:
    """The states of a run in the order of time, from its start on."""

    def __init__(self, engine: Engine, t: float, start: Tangent, spans: Iterable[float]) -> None:
        """`spans` are those that fixed steps divide evenly."""
        self.engine = engine
        self.system = engine.system
        self.problem = engine.system.problem
        self.solver = engine.solver
        self.jumps = engine.task.jumps  # The surfaces at which the engine stops, if any.
        self.times: list[float] = []
        self.states: list[Tangent] = []
        self.counted = 0  # The index of the state at which the transient ends.
        self.began = t  # A resumed run began earlier.
        counts = {abs(span): self.problem.steps(self.solver, span) for span in set(spans)}
        self.step = max((span / count for span, count in counts.items() if count), default=0.0)
        self.add(t, start)

    def add(self, t: float, state: Tangent) -> None:
        self.last = state.detach()
        if len(self.times) <= self.counted:
            self.settled_frame = self.last.frame  # Whole, however large.
        self.times.append(t)
        self.states.append(self._kept_part(self.last))

    def add_path(self, times: list[float], path: Tangent) -> None:
        """Many states at once, along a leading axis."""
        path = path.detach()
        self.last = path.at(-1)
        self.times += times
        self.states += self._kept_part(path).unbind()

    def _kept_part(self, state: Tangent) -> Tangent:
        if self.keeps_whole_frames:
            return state
        frame, coefficients = state.frame[..., :1].clone(), state.coefficients[..., :1, :].clone()
        return replace(state, frame=frame, coefficients=coefficients)

    def restore(self, times: list[float], states: list[Tangent], last: Tangent) -> None:
        """Hold these in place of its own. They are as `add` left them, and `last` is whole."""
        self.times, self.states, self.last = list(times), list(states), last

    @property
    def settled(self) -> Tangent:
        """The state at the end of the transient."""
        state = self.states[self.counted]
        return replace(state, frame=self.settled_frame, coefficients=self.last.coefficients)

    @property
    def size(self) -> int:
        return len(self.last.x)

    @property
    def keeps_whole_frames(self) -> bool:
        return self.last.frame[0].numel() <= _SMALL_FRAME

    @property
    def columns(self) -> int:
        return self.last.frame.shape[2]

    @property
    def dtype(self) -> torch.dtype:
        return self.last.x.dtype

    @property
    def duration(self) -> float:
        """Of the part that counts. It is negative for a run backwards in time."""
        return self.times[-1] - self.times[self.counted]

    @property
    def span(self) -> float:
        """The same, with the transient."""
        return self.times[-1] - self.times[0]

    @property
    def last_time(self) -> float:
        """The last at which the field was called. A map's inputs may end there."""
        return self.problem.last_call(self.times[-1])

    @cached_property
    def finished(self) -> Tensor:
        """Which members did not fail, (B,) on the CPU."""
        return self.last.status.cpu() == Status.OK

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
        x = self.last.x.nan_to_num(0)
        return x, int(x.abs().amax(1).cpu().where(self.finished, -1).argmax())

    @cached_property
    def capacity(self) -> int:
        """At how many points the Jacobian can be examined, for little beside the run's cost."""
        if not self.field.vectorised:
            return _FEWEST_POINTS
        return min(max(self.affordable_points, _FEWEST_POINTS), _MOST_POINTS)

    @property
    def affordable_points(self) -> int:
        """At how many points one call of the field takes about a millisecond."""
        return _AFFORDABLE_ARITHMETIC // max(self.operations.size, 1)

    def paths(self, members: Tensor, first: int = 0) -> tuple[Tensor, Tensor]:
        """The times (T,) from the state `first` on, and these members' states (T, members, n)."""
        times = torch.tensor(self.times[first:], dtype=torch.float64, device="cpu")
        return times, torch.stack([state.x[members] for state in self.states[first:]])

    def points(self, times: Tensor, members: Tensor, x: Tensor) -> Points:
        """Paths (T, members, n) as points at which the field may be called."""
        return Points.along(times.clamp(max=max(self.times[0], self.last_time)), members, x)

    @cached_property
    def sampled_points(self) -> Points:
        """As many of the recorded states as can be examined."""
        members = self.spread(math.ceil(self.capacity / len(self.times)))
        times, x = self.paths(members)
        kept = evenly(len(times), self.capacity)
        return self.points(times[kept], members, x[kept])

    @cached_property
    def local_rates(self) -> tuple[Points, Tensor]:
        """Those, and the spectral radius of A at each."""
        return self.sampled_points, self.rates_at(self.sampled_points)

    def rates_at(self, points: Points, iterations: int | None = None) -> Tensor:
        """The spectral radius of A, (M,) in float64 on the CPU. By default it is rough."""
        is_costly = self.engine.name == "fused" and self.affordable_points < _FEWEST_POINTS
        iterations = iterations or (_FEWEST_ITERATIONS if is_costly else _ROUGH_ITERATIONS)
        return spectral_radius(self.field.stability(points), points.x, iterations).cpu().double()

    @property
    def median_rate(self) -> float:
        """The field's usual rate: the median of `local_rates`."""
        _, rates = self.local_rates
        return float(rates.median())

    @cached_property
    def sample_spacing(self) -> float:
        """A time between samples that follows the orbits. It is a whole number of steps."""
        return self.problem.sample_spacing(self._spacing_that_resolves_turns)

    def _spacing_that_resolves_turns(self) -> float:
        spacing = abs(self.duration) / _FEWEST_SAMPLES
        if self.median_rate > 0:
            spacing = min(spacing, math.tau / self.median_rate / SAMPLES_PER_TURN)
        return math.copysign(self.whole_steps(spacing), self.duration)

    def whole_steps(self, span: float) -> float:
        """The nearest span that fixed steps cover, of at least one step."""
        step = self.problem.fixed_step(self.solver)
        if step is None:
            return span
        count = max(1, round(abs(span) / step))
        return math.copysign(count * step, span)

    def latest_start(self, span: float) -> int:
        """The index of the last state after the transient that leaves `span` of the run."""
        return max(self.counted, self.before(self.times[-1] - span))

    def spread_starts(self, span: float, most: int) -> list[int]:
        """The indices of evenly spread states after the transient that leave `span` of the run."""
        available = self.latest_start(span) - self.counted + 1
        return (self.counted + evenly(available, most)).tolist()

    def before(self, t: float) -> int:
        """The index of the last state that does not come after t."""
        sign = math.copysign(1, self.span)
        return max(0, bisect.bisect(self.times, sign * t, key=lambda time: sign * time) - 1)

    def restart(self, index: int, members: Tensor) -> Tangent:
        """A recorded state as the engine takes it, with all the other members idle."""
        state = self.states[index]
        if not self.keeps_whole_frames:
            others = self.last.frame[..., 1:].nan_to_num(1)
            frame, _ = factor(torch.cat([state.frame.nan_to_num(1), others], 2))
            state = replace(state, frame=frame, coefficients=self.last.coefficients)
        return only(state, members)

    def retrace(
        self, index: int, members: Tensor, spacing: float, most: int
    ) -> tuple[Tensor, Tensor]:
        """Like `paths`, but at up to `most` evenly spaced times from one state on."""
        start, state = self.times[index], self.restart(index, members)
        count = min(most, int((self.times[-1] - start) / spacing + _SLIVER))
        parts = [state.x[None, members]]
        for path, _ in walk(self.engine, state, start, spacing, count):
            parts.append(path.x[:, members])
        times = start + spacing * torch.arange(count + 1, dtype=torch.float64, device="cpu")
        return times, torch.cat(parts)
