"""A second look at a finished run: replays of its orbit, and local quantities along them."""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.angles import find_angles
from torchcdm.audit.record import SAMPLES_PER_TURN, RecordedRun, only, walk
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.tangent import Tick
from torchcdm.errors import held_warnings
from torchcdm.fields import Stability
from torchcdm.fields.operations import rounding_error
from torchcdm.fields.pointwise import Sample
from torchcdm.fields.probes import noise

PARTS = 8  # The run is cut into so many, to see whether its motion grows or dies.
_DENSE_UP_TO, _ENTRIES_AT_ONCE = 128, 2**22
_PROBES = 8
_DRAWN_MEMBERS, _DRAWN_POINTS = 4, 1500


class Orbit(NamedTuple):
    """A stretch of one member's orbit, and the growth rate of its leading tangent vector."""

    member: int
    variables: list[int]  # The two that vary most, which are the columns of x.
    t: Tensor
    x: Tensor
    stretching: Tensor


@dataclass(frozen=True)
class Samples:
    """Local quantities at random times of the run, in float64 on the CPU."""

    speed: Tensor  # (PARTS, B, n), the greatest |f|, or |f − x| for a map, in each part.
    size: Tensor  # (PARTS, B, n), the greatest |x|.
    rounding: Tensor  # (B, n), the round-off in f at the last state.
    volume: Tensor  # (blocks, B), the mean of Tr A, or of ln|det A| for a map. NaN if unknown.
    bounds: Tensor  # (blocks, B, k), the mean sums of the largest symmetric rates. NaN if unknown.


class Survey:
    """Replays from the ends of a run's blocks, with their angles wrapped."""

    def __init__(self, record: RecordedRun, tick: Tick) -> None:
        self.record, self.system, self.duration = record, record.system, record.duration
        self.autonomous = record.field.autonomous
        self.angles = find_angles(record)
        self.times = record.times[record.counted + 1 :]
        self.states = [self.angles.wrap(state) for state in record.states[record.counted + 1 :]]
        self._tick, self._calls = tick, 0
        self.engine, system, first = record.engine, record.system, self.states[-1]
        if not record.keeps_whole_frames:  # A replay needs only the leading column.
            fused = record.engine.name == "fused"
            solver = replace(record.solver, engine="fused") if fused else record.solver
            t, stops = record.times[record.counted], 16 * len(self.times)
            with held_warnings():  # The run itself has said why its engine is slow.
                self.engine = select_engine(
                    system, Task(), solver, first, t, self.duration, stops=stops
                )
        # How fast the orbit turns, and how fast the leading tangent vector changes: (B,) each.
        self.frequency = self.pace = torch.ones(len(first.x), dtype=torch.float64, device="cpu")
        if not system.discrete:
            late = list(zip(self.times, self.states, strict=True))[len(self.times) // 2 :]
            found = self._at(late, _frequencies, 2)
            self.frequency, self.pace = (v.nanmedian(0).values.nan_to_num(0, 0) for v in found)
            self.frequency = self.frequency.maximum(self.angles.speed)

    def tick(self) -> None:
        """Count a replay. How many there will be depends on what is found: approach the end."""
        self._calls += 1
        self._tick(self._calls / (self._calls + 2 * len(self.times)))

    def restart(self, block: int, members: Tensor) -> Tangent:
        """The end of a block, with the whole frame that the run's own engine takes."""
        return self.angles.wrap(self.record.restart(self.record.counted + 1 + block, members))

    def steps(self) -> Tensor:
        """For each member, a time between samples that resolves its turns. There are few values."""
        if self.system.discrete:
            return self.frequency
        wanted = (2 * math.pi / SAMPLES_PER_TURN / self.frequency).clamp(max=self.duration / 64)
        unit = self.duration / math.e  # No round fraction of the run, so none of a forcing period.
        return unit * 2 ** (wanted / unit).log2().round()

    def sample(self, k: int) -> Samples:
        """A few states from each block. Even times could fall in step with the orbit."""
        size, n = self.states[0].x.shape
        dense = self.can_form_matrix(k)
        cheap = size * n * (n if dense else _PROBES) <= 2**16
        count = 4 if cheap and self.frequency.max() * self.duration > len(self.times) else 1
        local = partial(_local, self.system.discrete, k, dense)
        blocks = max(len(self.times) - 1, 1)
        parts = []
        for part in torch.arange(blocks, device="cpu").tensor_split(min(PARTS, blocks)):
            points = [point for block in part.tolist() for point in self._within(block, count)]
            speed, extent, *rates = self._at(points, local, n if dense else _PROBES)
            means = [rate.unflatten(0, (-1, count)).mean(1) for rate in rates]
            parts.append((speed.amax(0, keepdim=True), extent.amax(0, keepdim=True), *means))
        parts += parts[-1:] * (PARTS - len(parts))
        speed, extent, volume, bounds = map(torch.cat, zip(*parts, strict=True))
        last = self.states[-1].x.nan_to_num(1)
        rounding = rounding_error(self.system, self.record.last_time, last).cpu().double()
        return Samples(speed, extent, rounding, volume, bounds)

    def instability(self, k: int) -> Tensor:
        """The growth rate (B,) of A's leading eigenvalue at the last state. NaN if A is large."""
        if not (self.autonomous and self.can_form_matrix(k)):
            return self.frequency * math.nan

        def leading(stability: Stability, *_: Tensor) -> tuple[Tensor]:
            return (leading_rate(stability, self.system.discrete),)

        return self._at([(self.times[-1], self.states[-1])], leading, self.system.n)[0][0]

    def orbits(self) -> tuple[Orbit, ...]:
        """For the first few members that finished, some turns from the middle of the run."""
        rows = self.record.finished.nonzero()[:_DRAWN_MEMBERS, 0]
        block = (len(self.times) - 1) // 2
        start, steps, found = self.times[block], self.steps()[rows], []
        for step in steps.unique().tolist():
            group = rows[steps == step]
            count = min(_DRAWN_POINTS, int((self.times[-1] - start) / step))
            if not count:
                continue
            spread = torch.stack([s.x[group] for s in self.states[block:]]).cpu()
            spread = spread.amax(0) - spread.amin(0)
            shown = spread.topk(min(2, self.system.n)).indices.sort().values
            x, logs = self._path(group, shown, block, step, count)
            t = start + step * torch.arange(count, dtype=torch.float64, device="cpu")
            paths, rates = x.transpose(0, 1), logs.T / step
            for i, row in enumerate(group.tolist()):
                found.append(Orbit(row, shown[i].tolist(), t, paths[i], rates[i]))
        return tuple(sorted(found, key=lambda orbit: orbit.member))

    def can_form_matrix(self, k: int) -> bool:
        """Whether A may be formed."""
        size, n = self.states[0].x.shape
        return n <= 4 * k or (n <= _DENSE_UP_TO and size * n * n <= 8 * _ENTRIES_AT_ONCE)

    def _path(
        self, members: Tensor, shown: Tensor, block: int, step: float, count: int
    ) -> tuple[Tensor, Tensor]:
        """The variables `shown` (members, 2), and the leading vector's growth in the next step."""
        state = only(self.states[block], members)
        x, logs = [state.x[None, members].cpu()], []
        for path, growth in walk(self.engine, state, self.times[block], step, count):
            x.append(path.x[:, members].cpu())
            logs.append(growth.logs[:, members, 0].cpu())
            self.tick()
        kept = [part.gather(2, shown.expand(len(part), -1, -1)) for part in x]
        return torch.cat(kept)[:-1], torch.cat(logs)

    def _within(self, block: int, count: int) -> Iterator[tuple[float, Tangent]]:
        """States at random times in the first turns after the end of a block."""
        times, state = self.times, self.states[block]
        t, end = times[block], times[min(block + 1, len(times) - 1)]
        slowest = float(self.frequency.where(self.frequency > 0, math.inf).min())
        span, draw = end - t, random.Random(block)
        if self.autonomous and slowest < math.inf:
            span = min(span, 25 / slowest)
        for index in range(count):
            target = times[block] + span * (index + draw.random()) / count
            target = math.floor(target) if self.system.discrete else target
            if target > t:
                state, t = self.engine.advance(state, t, target - t)[0], target
                self.tick()
            yield min(t, times[-1] - self.system.discrete), state

    def _at(
        self,
        points: list[tuple[float, Tangent]],
        function: Callable[[Stability, Tensor, Tensor], tuple[Tensor, ...]],
        width: int,
    ) -> list[Tensor]:
        """`function(stability, x, leading vector)` as (points, B, ...), with `width` columns."""
        size, n = points[0][1].x.shape
        together = self.autonomous and not self.system.plan.size and not self.system.params
        group = max(1, _ENTRIES_AT_ONCE // (size * n * width)) if together else 1
        found = []
        for i in range(0, len(points), group):
            x = torch.cat([state.x for _, state in points[i : i + group]])
            v = torch.cat([state.frame[..., 0] for _, state in points[i : i + group]])
            values = Sample(self.system, [(points[i][0], x)], (len(x),)).map(function, x, v)
            found.append([v.cpu().double().unflatten(0, (-1, size)) for v in values])
        return [torch.cat(pieces) for pieces in zip(*found, strict=True)]


def leading_rate(stability: Stability, discrete: bool) -> Tensor:
    """The rate (B,) at which neighbours would leave an equilibrium that has this A."""
    values = torch.linalg.eigvals(stability.matrix().nan_to_num(0, 0, 0).cpu().double())
    rates = values.abs().log() if discrete else values.real
    return rates.amax(1).to(stability.value)


def _frequencies(stability: Stability, x: Tensor, leading: Tensor) -> tuple[Tensor, ...]:
    """√(‖A²v‖/‖v‖) for v = f and the leading vector: an oscillator's ω, in any units of state."""
    v, rates = torch.stack([stability.value, leading], -1), x.new_ones(len(x), 2)
    for _ in range(2):
        v = stability.apply(v / v.abs().amax(1, keepdim=True))
        rates = rates * v.abs().amax(1).sqrt()
    return rates.unbind(1)


def _local(
    discrete: bool, k: int, dense: bool, stability: Stability, x: Tensor, _: Tensor
) -> tuple[Tensor, ...]:
    """The fields of `Samples` at one batch of states. Without `dense`, A is not formed."""
    speed = (stability.value - x if discrete else stability.value).abs()
    volume, bounds = x.new_full((len(x),), math.nan), x.new_full((len(x), k), math.nan)
    if dense:
        known = stability.matrix().isfinite().all(2).all(1)
        A = stability.matrix().where(known[:, None, None], 0)
        if discrete:
            volume = torch.linalg.slogdet(A).logabsdet.where(known, volume)
        else:
            volume = A.diagonal(0, 1, 2).sum(1).where(known, volume)
            rates = torch.linalg.eigvalsh((A + A.mT) / 2).flip(1)[:, :k]
            bounds = rates.cumsum(1).where(known[:, None], bounds)
    elif not discrete:  # Hutchinson's estimate, with new signs for every state.
        seed = hash(float(x.nan_to_num(0, 0, 0).sum())) % 2**31
        signs = noise(x, seed, _PROBES).sign()
        volume = (signs * stability.apply(signs)).sum(1).mean(1)
    return speed, x.abs(), volume, bounds
