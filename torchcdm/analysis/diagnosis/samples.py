"""Local quantities at random times of a run. Even times could fall in step with the orbit."""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.evaluation import Snapshot, can_form_matrix, evaluate
from torchcdm.analysis.diagnosis.kinds import PROBES
from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.fields import Stability
from torchcdm.fields.operations import rounding_error

EIGHTHS = 8  # The run is cut into so many parts, to see whether its motion grows or dies.

# A block gets so many samples in place of one, if its orbits turn by over a radian in it and a
# sample has no more entries than this.
_SAMPLES_PER_BLOCK = 4
_CHEAP_ENTRIES = 2**16
# An autonomous orbit has shown all its phases within these radians, which are four turns.
_SAMPLED_RADIANS = 25


@dataclass(frozen=True)
class Samples:
    """In float64 on the CPU. NaN stands for a rate that is not known."""

    speed: Tensor  # (EIGHTHS, B, n), the greatest displacement in a unit of time in each eighth.
    size: Tensor  # (EIGHTHS, B, n), the greatest |x|.
    rounding: Tensor  # (B, n), the round-off in f at the last state.
    volume: Tensor  # (blocks, B), the mean rate at which volume grows.
    bounds: Tensor  # (blocks, B, k), the mean sums of the largest symmetric rates.


def take_samples(replays: Replays) -> Samples:
    record = replays.record
    width = record.system.n if can_form_matrix(record) else PROBES
    is_cheap = record.size * record.system.n * width <= _CHEAP_ENTRIES
    turns_within_blocks = replays.radians.max() > len(replays.times)
    count = _SAMPLES_PER_BLOCK if is_cheap and turns_within_blocks else 1

    def summarise(blocks: list[int]) -> tuple[Tensor, ...]:
        snapshots = [snapshot for block in blocks for snapshot in _after(replays, block, count)]
        speed, size, volume, bounds = evaluate(record, snapshots, partial(_local, replays), width)
        speed = torch.stack(
            [_limited(replays, *pair) for pair in zip(snapshots, speed, strict=True)]
        )
        return (
            speed.amax(0, keepdim=True),
            size.amax(0, keepdim=True),
            volume.unflatten(0, (-1, count)).mean(1),
            bounds.unflatten(0, (-1, count)).mean(1),
        )

    blocks = torch.arange(max(len(replays.times) - 1, 1), device="cpu")
    parts = [summarise(part.tolist()) for part in blocks.tensor_split(min(EIGHTHS, len(blocks)))]
    while len(parts) < EIGHTHS:  # The run has fewer blocks than that.
        parts.append(parts[-1])
    speed, size, volume, bounds = map(torch.cat, zip(*parts, strict=True))

    last = replays.states[-1].x.nan_to_num(1)
    rounding = rounding_error(record.system, record.last_time, last).cpu().double()
    return Samples(speed, size, rounding, volume, bounds)


def _after(replays: Replays, block: int, count: int) -> Iterator[Snapshot]:
    """States at random times in the first turns after the end of a block."""
    problem, times = replays.record.problem, replays.times
    span = times[min(block + 1, len(times) - 1)] - times[block]
    turning = replays.frequency[replays.frequency > 0]
    if replays.autonomous and len(turning):
        span = min(span, _SAMPLED_RADIANS / float(turning.min()))

    draws = random.Random(block)
    t, state = times[block], replays.states[block]
    for index in range(count):
        target = problem.round_down(times[block] + span * (index + draws.random()) / count)
        if target > t:
            state, _ = replays.engine.advance(state, t, target - t)
            t = target
            replays.tick()
        yield min(t, replays.record.last_time), state


def _limited(replays: Replays, snapshot: Snapshot, speed: Tensor) -> Tensor:
    """The speed (B, n) at a snapshot, where the field's value may overstate it."""
    span = min(float(replays.spacings.min()), replays.times[-1] - snapshot[0])
    limit = replays.kind.speed_limit(replays.engine, snapshot, span) if span > 0 else None
    return speed if limit is None else speed.minimum(limit.cpu().double())


def _local(replays: Replays, stability: Stability, x: Tensor, _: Tensor) -> tuple[Tensor, ...]:
    """The speed, the size, the volume's rate and the bounds at one batch of states."""
    record = replays.record
    speed = record.problem.displacement(stability.value, x).abs()
    if not can_form_matrix(record):
        volume = replays.kind.probed_volume_rate(stability, x)
        return speed, x.abs(), volume, x.new_full((len(x), record.columns), math.nan)
    known = stability.matrix().isfinite().all(2).all(1)
    matrix = stability.matrix().where(known[:, None, None], 0)
    volume = replays.kind.volume_rate(record.problem, matrix).where(known, math.nan)
    bounds = replays.kind.bounds(matrix, record.columns).where(known[:, None], math.nan)
    return speed, x.abs(), volume, bounds
