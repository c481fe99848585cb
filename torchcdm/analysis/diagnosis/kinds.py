"""How a diagnosis measures each kind of problem."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcdm import eigen
from torchcdm.analysis.diagnosis.charts import wrapped
from torchcdm.analysis.diagnosis.drive import drive_repeats
from torchcdm.analysis.diagnosis.evaluation import Snapshot, evaluate
from torchcdm.analysis.diagnosis.exponents import Exponents
from torchcdm.analysis.diagnosis.recurrence import Closure, flow_closure, map_closure
from torchcdm.audit import RecordedRun
from torchcdm.audit.histories import radians_per_step
from torchcdm.audit.noisy import drift_rates
from torchcdm.audit.record import SAMPLES_PER_TURN
from torchcdm.engines import Engine
from torchcdm.fields import Stability
from torchcdm.fields.probes import noise
from torchcdm.problems import Delayed, Problem

PROBES = 8  # Random vectors that estimate Tr A, where A is too large to form.

# Integrating Tr A costs n columns. That is done up to this n, or so many times k.
_SMALL_TRACE = 16
_TRACE_OVER_FRAME = 2
# However slowly an orbit turns, its run has about so many samples.
_FEWEST_SAMPLES = 64
# Jumps are counted in this last share of a run.
_SHARE_FOR_JUMPS = 1 / 16
# Only so many surfaces count, or the samples of a network would never cover its period.
_MOST_SURFACES = 4
# A return is sought so many samples clear of any jump, since later samples fall a little aside.
_BERTH = 2

# The round-off of a state, in units of the last place of its largest variable.
_STATE_ROUNDING = 16
# Estimates of round-off are rough, so a speed within this factor of them may be nothing else.
_SAFETY = 4


@dataclass(frozen=True)
class LastStates:
    """What bounds the accuracy of an equilibrium at the end of a run, (B, n) each."""

    size: Tensor  # Of each variable.
    field_rounding: Tensor  # The round-off in f.


class Kind(ABC):
    """The measurements that differ between problems. `verdicts` has the rules that do."""

    rests_at_equilibria = True  # If so, A at a state of rest says whether neighbours leave it.

    @abstractmethod
    def integrates_trace(self, n: int, k: int) -> bool:
        """Whether the run should integrate Tr A beside its k exponents."""

    @abstractmethod
    def frequencies(
        self, record: RecordedRun, snapshots: list[Snapshot], angular_speed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """How fast each orbit turns, and how fast its leading tangent vector does, (B,) each."""

    def speed_limit(self, engine: Engine, snapshot: Snapshot, span: float) -> Tensor | None:
        """A bound (B, n) on the speed, from a short `span` of the orbit, if |f| may exceed it."""
        return None

    @abstractmethod
    def sample_spacings(self, frequency: Tensor, duration: float) -> Tensor:
        """For each member, a time between samples that resolves its turns. There are few values."""

    @abstractmethod
    def bounds(self, matrix: Tensor, k: int) -> Tensor:
        """From A, local rates (B, k) whose means bound the sums of 1, ..., k exponents, or NaN."""

    def volume_rate(self, problem: Problem, matrix: Tensor) -> Tensor:
        """From A, a local rate (B,) whose mean is the sum of the exponents, or NaN."""
        return problem.volume_rate(matrix)

    @abstractmethod
    def probed_volume_rate(self, stability: Stability, x: Tensor) -> Tensor:
        """An unbiased estimate (B,) of the volume's rate of growth that needs no matrix, or NaN."""

    @abstractmethod
    def noise_speed(self, record: RecordedRun, last: LastStates, leading: Exponents) -> Tensor:
        """The speed (B, n) that numerical error alone could keep up at an equilibrium."""

    @abstractmethod
    def may_linger(self, beside_saddle: Tensor) -> Tensor:
        """Of the members in a mask, those whose sampled speeds may hide a cycle."""

    @abstractmethod
    def without_whole_turns(self, change: Tensor, periods: Tensor) -> Tensor:
        """A change of the displacement, less what makes no difference to angles."""

    @abstractmethod
    def shows_returns(self, stride: int) -> bool:
        """Whether a path of every `stride`-th sample can show that the orbit closes."""

    @abstractmethod
    def closure(self, y: np.ndarray, pull: float, error: float, autonomous: bool) -> Closure:
        """What the returns of the path y (T, n) show. The rates are per sample."""

    @abstractmethod
    def drive_allows(self, record: RecordedRun, member: int, states: Tensor, period: float) -> bool:
        """Whether a driven orbit through these states, which has closed, can go on repeating."""


class FlowKind(Kind):
    def integrates_trace(self, n: int, k: int) -> bool:
        return n <= max(_SMALL_TRACE, _TRACE_OVER_FRAME * k)

    def frequencies(
        self, record: RecordedRun, snapshots: list[Snapshot], angular_speed: Tensor
    ) -> tuple[Tensor, Tensor]:
        local = evaluate(record, snapshots, _local_frequencies, width=2)
        of_orbit, of_tangent = (rates.nanmedian(0).values.nan_to_num(0, 0) for rates in local)
        return of_orbit.maximum(angular_speed), of_tangent

    def sample_spacings(self, frequency: Tensor, duration: float) -> Tensor:
        wanted = (math.tau / SAMPLES_PER_TURN / frequency).clamp(max=duration / _FEWEST_SAMPLES)
        unit = duration / math.e  # No round fraction of the run, so none of a forcing period.
        return unit * 2 ** (wanted / unit).log2().round()

    def bounds(self, matrix: Tensor, k: int) -> Tensor:
        """The sums of the largest eigenvalues of A's symmetric part."""
        falling = eigen.eigvalsh((matrix + matrix.mT) / 2).flip(1)
        return falling[:, :k].cumsum(1)

    def probed_volume_rate(self, stability: Stability, x: Tensor) -> Tensor:
        """Hutchinson's estimate of Tr A, with new signs for every state."""
        seed = hash(float(x.nan_to_num(0, 0, 0).sum())) % 2**31
        signs = noise(x, seed, PROBES).sign()
        return (signs * stability.apply(signs)).sum(1).mean(1)

    def noise_speed(self, record: RecordedRun, last: LastStates, leading: Exponents) -> Tensor:
        """Errors hold the state some way from the equilibrium, where the field has a speed."""
        solver = record.engine.loosest_solver
        tolerance = 0 if solver.fixed else solver.tolerance(record.dtype)
        rounding = _SAFETY * _state_rounding(record, last)
        distance = rounding + tolerance * last.size + (solver.atol or 0)
        rate = leading.frequency.maximum(leading.value.abs()).clamp(min=1 / record.duration)
        return rate[:, None] * distance + _SAFETY * last.field_rounding

    def may_linger(self, beside_saddle: Tensor) -> Tensor:
        """A cycle can spend nearly all its time there, and so seem to rest or to grow."""
        return beside_saddle

    def without_whole_turns(self, change: Tensor, periods: Tensor) -> Tensor:
        return change

    def shows_returns(self, stride: int) -> bool:
        return True

    def closure(self, y: np.ndarray, pull: float, error: float, autonomous: bool) -> Closure:
        return flow_closure(y, pull, error)

    def drive_allows(self, record: RecordedRun, member: int, states: Tensor, period: float) -> bool:
        """It must meet the same field again."""
        return drive_repeats(record, member, states, period)


class JumpingKind(FlowKind):
    """A flow with switches. A alone no longer says how volumes or lengths change."""

    rests_at_equilibria = False  # It may stick, where f is not zero on either side.

    def frequencies(
        self, record: RecordedRun, snapshots: list[Snapshot], angular_speed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The time from one jump to the next counts as a turn, so that samples fall between."""
        of_orbit, of_tangent = super().frequencies(record, snapshots, angular_speed)
        first = record.latest_start(_SHARE_FOR_JUMPS * record.duration)
        t, members = record.times[first], record.finished.nonzero()[:, 0]
        span = record.times[-1] - t
        _, found = record.engine.cross(record.restart(first, members), t, span)
        counts = torch.zeros(record.size, len(record.engine.task.directions), device="cpu")
        counts.index_put_((found.member.cpu(), found.event.cpu()), counts.new_ones(1), True)
        # One that slides enters its surface once at the start of any span.
        jumps = counts.sum(1).minimum(_MOST_SURFACES * counts.amax(1)) - 1
        return of_orbit.maximum(math.tau * jumps / span), of_tangent

    def closure(self, y: np.ndarray, pull: float, error: float, autonomous: bool) -> Closure:
        return flow_closure(y, pull, error, _BERTH)

    def speed_limit(self, engine: Engine, snapshot: Snapshot, span: float) -> Tensor:
        t, state = snapshot
        later, _ = engine.advance(state, t, span)
        return (later.x - state.x).abs() / span

    def bounds(self, matrix: Tensor, k: int) -> Tensor:
        return matrix.new_full((len(matrix), k), math.nan)

    def volume_rate(self, problem: Problem, matrix: Tensor) -> Tensor:
        return matrix.new_full((len(matrix),), math.nan)

    def probed_volume_rate(self, stability: Stability, x: Tensor) -> Tensor:
        return x.new_full((len(x),), math.nan)


class HybridKind(JumpingKind):
    def integrates_trace(self, n: int, k: int) -> bool:
        """A reset's change of volume needs a whole frame, and n³ operations."""
        return k == n <= _SMALL_TRACE


class MapKind(Kind):
    def integrates_trace(self, n: int, k: int) -> bool:
        return False

    def frequencies(
        self, record: RecordedRun, snapshots: list[Snapshot], angular_speed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Anything can change in one step."""
        return torch.ones_like(angular_speed), torch.ones_like(angular_speed)

    def sample_spacings(self, frequency: Tensor, duration: float) -> Tensor:
        return torch.ones_like(frequency)

    def bounds(self, matrix: Tensor, k: int) -> Tensor:
        return matrix.new_full((len(matrix), k), math.nan)

    def probed_volume_rate(self, stability: Stability, x: Tensor) -> Tensor:
        return x.new_full((len(x),), math.nan)

    def noise_speed(self, record: RecordedRun, last: LastStates, leading: Exponents) -> Tensor:
        """Round-off is passed on to the other variables, and adds up while the map remembers it."""
        cancellation = _SAFETY * last.field_rounding.amax(1, keepdim=True)
        longest_memory = torch.finfo(record.dtype).eps ** -0.25  # Keeps 3/4 of the digits.
        memory = (-1 / leading.value).where(leading.is_negative, 1).clamp(1, longest_memory)
        return (_state_rounding(record, last) + cancellation) * memory[:, None]

    def may_linger(self, beside_saddle: Tensor) -> Tensor:
        return torch.zeros_like(beside_saddle)

    def without_whole_turns(self, change: Tensor, periods: Tensor) -> Tensor:
        """A map may wrap its angles, or add one to another."""
        return wrapped(change, periods)

    def shows_returns(self, stride: int) -> bool:
        """There is nothing to interpolate between a map's steps."""
        return stride == 1

    def closure(self, y: np.ndarray, pull: float, error: float, autonomous: bool) -> Closure:
        return map_closure(y, pull, error, autonomous)

    def drive_allows(self, record: RecordedRun, member: int, states: Tensor, period: float) -> bool:
        """Its closure has been tested at every step."""
        return True


class NoisyKind(FlowKind):
    """Its samples and its motion are read in `noisy`, and it has no shape."""

    def integrates_trace(self, n: int, k: int) -> bool:
        return False

    def frequencies(
        self, record: RecordedRun, snapshots: list[Snapshot], angular_speed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The usual rate of the drift. Noise itself has no frequency."""
        rate = drift_rates(record).median() if record.finished.any() else angular_speed
        frequency = angular_speed.maximum(rate)
        return frequency, frequency


class DelayKind(FlowKind):
    """Its orbits are those of a flow, but its field is the map of one step, and has no trace."""

    bounds = MapKind.bounds
    probed_volume_rate = MapKind.probed_volume_rate

    def integrates_trace(self, n: int, k: int) -> bool:
        return False

    def frequencies(
        self, record: RecordedRun, snapshots: list[Snapshot], angular_speed: Tensor
    ) -> tuple[Tensor, Tensor]:
        """From the histories themselves. An orbit at rest has that of its tangent vector."""
        grid = record.problem
        assert isinstance(grid, Delayed)
        x = torch.stack([state.x for _, state in snapshots])
        leading = torch.stack([state.frame[..., 0] for _, state in snapshots])
        of_orbit, of_tangent = (radians_per_step(grid, each) / grid.step for each in (x, leading))
        return of_orbit.where(of_orbit > 0, of_tangent).maximum(angular_speed), of_tangent

    def noise_speed(self, record: RecordedRun, last: LastStates, leading: Exponents) -> Tensor:
        rounding = _state_rounding(record, last) + last.field_rounding
        return _SAFETY * rounding / record.step


_KINDS: dict[str, Kind] = {
    "flow": FlowKind(),
    "hybrid": HybridKind(),
    "map": MapKind(),
    "SDE": NoisyKind(),
    "delay equation": DelayKind(),
}


def kind_of(problem: Problem) -> Kind:
    return _KINDS[problem.name]


def kind_of_run(record: RecordedRun) -> Kind:
    """Only a run shows whether a flow has switches."""
    kind = kind_of(record.problem)
    return kind if record.jumps is None or isinstance(kind, JumpingKind) else JumpingKind()


def _state_rounding(record: RecordedRun, last: LastStates) -> Tensor:
    limits = torch.finfo(record.dtype)
    return _STATE_ROUNDING * (limits.eps * last.size.amax(1, keepdim=True) + limits.tiny)


def _local_frequencies(stability: Stability, x: Tensor, leading: Tensor) -> tuple[Tensor, ...]:
    """√(‖A²v‖/‖v‖) for v = f and the leading vector: an oscillator's ω, in any units of state."""
    v = torch.stack([stability.value, leading], -1)
    rates = x.new_ones(len(x), 2)
    for _ in range(2):
        v = stability.apply(v / v.abs().amax(1, keepdim=True))
        rates = rates * v.abs().amax(1).sqrt()
    return rates.unbind(1)
