"""A second look at a finished run: replays of its orbit, and local quantities along them."""

import math
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.engines import Growth, Solver, Tangent, Task, select_engine
from torchcdm.engines.tangent import Tick
from torchcdm.errors import held_warnings
from torchcdm.fields import Stability, System
from torchcdm.fields.pointwise import Sample
from torchcdm.fields.probes import noise
from torchcdm.status import Status

PARTS = 8  # The run is cut into so many, to see whether its motion grows or dies.
_PER_TURN = 32
_SMALL_FRAME = 64  # Up to so many entries, a replay reuses the run's kernel. Beyond, one column.
_DENSE_UP_TO, _ENTRIES_AT_ONCE = 128, 2**22
_PROBES = 8
_DRAWN_MEMBERS, _DRAWN_POINTS = 4, 1500


class Log:
    """An observer that keeps the ends of a run's blocks, of which there are a bounded number."""

    def __init__(self) -> None:
        self.times: list[float] = []
        self.states: list[Tangent] = []
        self.growths: list[Growth] = []

    def __call__(self, t: float, state: Tangent, growth: Growth) -> None:
        if state.frame[0].numel() > _SMALL_FRAME:
            frame = state.frame[..., :1].clone()
            state = replace(state, frame=frame, coefficients=state.coefficients[:, :1])
        self.times.append(t)
        self.states.append(state)
        self.growths.append(growth)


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
    volume: Tensor  # (blocks, B), the mean of Tr A, or of ln|det A| for a map. NaN if unknown.
    bounds: Tensor  # (blocks, B, k), the mean sums of the largest symmetric rates. NaN if unknown.


class Survey:
    """Replays from the states in a `Log`."""

    def __init__(
        self, system: System, task: Task, solver: Solver, log: Log, duration: float, tick: Tick
    ) -> None:
        self.system, self.log, self.duration = system, log, duration
        self._tick, self._calls = tick, 0
        first, t = log.states[-1], log.times[0] - system.discrete
        self.autonomous = system.autonomous(t, first.x[: system.plan.size or None].nan_to_num(1))
        task = task if first.frame.shape[2] == log.growths[0].k else Task()
        with held_warnings():  # The run itself has said why its engine is slow.
            span = log.times[-1] - t
            stops = 16 * len(log.times)
            self._engine = select_engine(system, task, solver, first, t, span, stops=stops)
        # How fast the orbit turns, and how fast the leading tangent vector changes: (B,) each.
        self.frequency = self.pace = torch.ones(len(first.x), dtype=torch.float64, device="cpu")
        if not system.discrete:
            late = list(zip(log.times, log.states, strict=True))[len(log.times) // 2 :]
            found = self._at(late, _frequencies, 2)
            self.frequency, self.pace = (v.nanmedian(0).values.nan_to_num(0, 0) for v in found)

    def steps(self) -> Tensor:
        """For each member, a time between samples that resolves its turns. There are few values."""
        if self.system.discrete:
            return self.frequency
        wanted = (2 * math.pi / _PER_TURN / self.frequency).clamp(max=self.duration / 64)
        unit = self.duration / math.e  # No round fraction of the run, so none of a forcing period.
        return unit * 2 ** (wanted / unit).log2().round()

    def sample(self, k: int) -> Samples:
        """A few states from each block. Even times could fall in step with the orbit."""
        size, n = self.log.states[0].x.shape
        dense = self._dense(k)
        cheap = size * n * (n if dense else _PROBES) <= 2**16
        count = 4 if cheap and self.frequency.max() * self.duration > len(self.log.times) else 1
        local = partial(_local, self.system.discrete, k, dense)
        blocks = max(len(self.log.times) - 1, 1)
        parts = []
        for part in torch.arange(blocks, device="cpu").tensor_split(min(PARTS, blocks)):
            points = [point for block in part.tolist() for point in self._within(block, count)]
            speed, extent, *rates = self._at(points, local, n if dense else _PROBES)
            means = [rate.unflatten(0, (-1, count)).mean(1) for rate in rates]
            parts.append((speed.amax(0, keepdim=True), extent.amax(0, keepdim=True), *means))
        parts += parts[-1:] * (PARTS - len(parts))
        return Samples(*map(torch.cat, zip(*parts, strict=True)))

    def instability(self, k: int) -> Tensor:
        """The growth rate (B,) of A's leading eigenvalue at the last state. NaN if A is large."""
        if not (self.autonomous and self._dense(k)):
            return self.frequency * math.nan

        def leading(stability: Stability, *_: Tensor) -> tuple[Tensor]:
            values = torch.linalg.eigvals(stability.matrix().nan_to_num(0, 0, 0).cpu().double())
            rates = values.abs().log() if self.system.discrete else values.real
            return (rates.amax(1).to(stability.value),)

        return self._at([(self.log.times[-1], self.log.states[-1])], leading, self.system.n)[0][0]

    def stretch(self, rows: Tensor, step: float, count: int, columns: slice) -> Tensor:
        """Up to `count` evenly spaced states (T, rows, columns), and no more than a run's length.

        They follow the run. The drive may be unknown there, so a driven run's end is replayed.
        """
        times, block = self.log.times, -1
        if not self.autonomous:
            fitting = [i for i, t in enumerate(times) if t + step * count <= times[-1]]
            block = max([len(times) // 4, *fitting])
        span = self.duration if self.autonomous else times[-1] - times[block]
        walk = self._walk(rows, block, step, max(1, min(count, int(span / step))))
        return torch.stack([x[:, columns].cpu() for x, _ in walk]).double()

    def orbits(self) -> tuple[Orbit, ...]:
        """For the first few members that finished, some turns from the middle of the run."""
        rows = (self.log.states[-1].status.cpu() == Status.OK).nonzero()[:_DRAWN_MEMBERS, 0]
        block = (len(self.log.times) - 1) // 2
        start, steps, found = self.log.times[block], self.steps()[rows], []
        for step in steps.unique().tolist():
            group = rows[steps == step]
            count = min(_DRAWN_POINTS, int((self.log.times[-1] - start) / step))
            if not count:
                continue
            spread = torch.stack([s.x[group] for s in self.log.states[block:]]).cpu()
            spread = spread.amax(0) - spread.amin(0)
            shown = spread.topk(min(2, self.system.n)).indices.sort().values
            walk = self._walk(group, block, step, count)
            x, logs = zip(*((x.cpu().gather(1, shown), g.cpu()) for x, g in walk), strict=True)
            t = start + step * torch.arange(count, dtype=torch.float64, device="cpu")
            paths, rates = torch.stack(x, 1), torch.stack(logs, 1) / step
            for i, row in enumerate(group.tolist()):
                found.append(Orbit(row, shown[i].tolist(), t, paths[i], rates[i]))
        return tuple(sorted(found, key=lambda orbit: orbit.member))

    def _dense(self, k: int) -> bool:
        """Whether A may be formed."""
        size, n = self.log.states[0].x.shape
        return n <= 4 * k or (n <= _DENSE_UP_TO and size * n * n <= 8 * _ENTRIES_AT_ONCE)

    def _advance(self, state: Tangent, t: float, span: float) -> tuple[Tangent, Growth]:
        self._calls += 1  # How many there will be depends on what is found: approach the end.
        self._tick(self._calls / (self._calls + 2 * len(self.log.times)))
        return self._engine.advance(state, t, span)

    def _walk(
        self, rows: Tensor, block: int, step: float, count: int
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """States of some members, each with the leading vector's log growth in the next step."""
        state, t = self.log.states[block], self.log.times[block]
        rows = rows.to(state.x.device)
        idle = torch.full_like(state.status, Status.STALLED).index_fill(0, rows, Status.OK)
        state = replace(state, status=idle)
        for index in range(count):
            x = state.x[rows]
            state, growth = self._advance(state, t + index * step, step)
            yield x, growth.logs[rows, 0]

    def _within(self, block: int, count: int) -> Iterator[tuple[float, Tangent]]:
        """States at random times in the first turns after the end of a block."""
        times, state = self.log.times, self.log.states[block]
        t, end = times[block], times[min(block + 1, len(times) - 1)]
        slowest = float(self.frequency.where(self.frequency > 0, math.inf).min())
        span, draw = end - t, random.Random(block)
        if self.autonomous and slowest < math.inf:
            span = min(span, 25 / slowest)
        for index in range(count):
            target = times[block] + span * (index + draw.random()) / count
            target = math.floor(target) if self.system.discrete else target
            if target > t:
                state, t = self._advance(state, t, target - t)[0], target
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
