"""Run an engine again over part of a run, for some of its members."""

from collections.abc import Iterator
from dataclasses import fields, replace

import torch
from torch import Tensor

from torchcdm.engines import Engine, Growth, Tangent
from torchcdm.engines.tangent import Interval
from torchcdm.status import Status

# Of the states that one call of the engine returns. It bounds the memory of a replay.
_ENTRIES_AT_ONCE = 2**21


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
    """The states after `count` equal intervals, and the growth in each, a bounded few at once."""
    entries = sum(getattr(state, part.name).numel() for part in fields(Tangent))
    at_once = max(1, _ENTRIES_AT_ONCE // entries)
    for first in range(0, count, at_once):
        indices = range(first, min(first + at_once, count))
        intervals: list[Interval] = [(t + index * spacing, spacing) for index in indices]
        path, growth = engine.follow(state, intervals, keep=True)
        yield path, growth
        state = path.at(-1)
