"""Stretches of the orbits, for a report's plots."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.audit.replay import only, walk

# As many as a page has room for, each with enough turns to show an attractor.
_MEMBERS = 4
_POINTS = 1500
_PLOTTED_VARIABLES = 2


class Orbit(NamedTuple):
    """A stretch of one member's orbit, and the growth rate of its leading tangent vector."""

    member: int
    variables: list[int]  # The two that vary most, which are the columns of x.
    t: Tensor
    x: Tensor
    stretching: Tensor


def plotted_orbits(replays: Replays) -> tuple[Orbit, ...]:
    """For the first few members that finished, some turns from the middle of the run."""
    members = replays.record.finished.nonzero()[:_MEMBERS, 0]
    spacings = replays.spacings[members]
    found: list[Orbit] = []
    for spacing in spacings.unique().tolist():
        found += _from_the_middle(replays, members[spacings == spacing], spacing)
    return tuple(sorted(found, key=lambda orbit: orbit.member))


def _from_the_middle(replays: Replays, members: Tensor, spacing: float) -> Iterator[Orbit]:
    block = (len(replays.times) - 1) // 2
    start = replays.times[block]
    count = min(_POINTS, int((replays.times[-1] - start) / spacing))
    if not count:
        return
    later = torch.stack([state.x[members] for state in replays.states[block:]]).cpu()
    extent = later.amax(0) - later.amin(0)
    variables = extent.topk(min(_PLOTTED_VARIABLES, replays.system.n)).indices.sort().values

    def plotted(x: Tensor) -> Tensor:
        return x[:, members].cpu().gather(2, variables.expand(len(x), -1, -1))

    state = only(replays.states[block], members)
    states, logs = [plotted(state.x[None])], []
    for path, growth in walk(replays.engine, state, start, spacing, count):
        states.append(plotted(path.x))
        logs.append(growth.logs[:, members, 0].cpu())
        replays.tick()
    t = start + spacing * torch.arange(count, dtype=torch.float64, device="cpu")
    x = torch.cat(states)[:-1]  # Each state goes with the growth that follows it.
    stretching = torch.cat(logs) / spacing
    for i, member in enumerate(members.tolist()):
        yield Orbit(member, variables[i].tolist(), t, x[:, i], stretching[:, i])
