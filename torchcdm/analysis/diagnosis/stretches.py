"""Evenly sampled stretches of orbits, replayed or followed beyond the run in bounded memory."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.audit.replay import only, walk
from torchcdm.engines import Engine, Tangent

# Of a larger state, so many evenly spread variables are kept. They close if it does.
_MOST_VARIABLES = 1024
_ENTRIES_AT_ONCE = 2**23
# The growth of so many tangent vectors is kept: one along the orbit, and one across it.
_COLUMNS = 2


@dataclass(frozen=True)
class Stretch:
    """In float64 on the CPU, but for its end."""

    x: Tensor  # (T, members, kept variables)
    growth: Tensor  # (T, members, columns), of the tangent vectors since the first state.
    end: Tangent


def kept_variables(replays: Replays) -> slice:
    return slice(None, None, math.ceil(replays.system.n / _MOST_VARIABLES))


def groups(replays: Replays, wanted: Tensor, samples: int) -> Iterator[tuple[Tensor, float]]:
    """The members of a mask that share a time between samples, as many as memory allows."""
    at_once = max(1, _ENTRIES_AT_ONCE // samples // min(replays.system.n, _MOST_VARIABLES))
    for spacing in replays.spacings[wanted].unique().tolist():
        sharing = (wanted & (replays.spacings == spacing)).nonzero()[:, 0]
        for members in sharing.split(at_once):
            yield members, spacing


def late_stretch(replays: Replays, members: Tensor, spacing: float, most: int) -> Stretch:
    """Up to so many samples, in no more than a run's length.

    It goes on from the end. A drive may be unknown there, so a driven run is replayed instead,
    though never its first quarter.
    """
    times = replays.times
    block, span = len(times) - 1, replays.duration
    if not replays.autonomous:
        fitting = [index for index, t in enumerate(times) if t + spacing * most <= times[-1]]
        block = max([len(times) // 4, *fitting])
        span = times[-1] - times[block]
    count = max(1, min(most, int(span / spacing)))
    state = only(replays.states[block], members)
    return follow(replays, replays.engine, state, members, times[block], spacing, count)


def follow(
    replays: Replays,
    engine: Engine,
    state: Tangent,
    rows: Tensor,
    t: float,
    spacing: float,
    count: int,
) -> Stretch:
    """So many samples of these rows of the engine's batch, from the state at t on."""
    variables = kept_variables(replays)
    x = [state.x[None, rows, variables].cpu()]
    logs = [x[0].new_zeros(1, len(rows), min(_COLUMNS, state.frame.shape[2]))]
    for path, growth in walk(engine, state, t, spacing, count - 1):
        x.append(path.x[:, rows, variables].cpu())
        logs.append(growth.logs[:, rows, :_COLUMNS].cpu())
        state = path.at(-1)
        replays.tick()
    return Stretch(torch.cat(x).double(), torch.cat(logs).double().cumsum(0), state)
