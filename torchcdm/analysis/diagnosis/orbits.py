"""Stretches of the orbits, for a report's plots."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.analysis.diagnosis.selection import shown_members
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
    is_delayed: bool = False  # Whether the second column is the past of the first.


def plotted_orbits(replays: Replays, verdicts: list[str]) -> tuple[Orbit, ...]:
    """For a few members that finished, some turns from the middle of the run."""
    finished = replays.record.finished.nonzero()[:, 0].tolist()
    shown = shown_members({member: verdicts[member] for member in finished}, _MEMBERS)
    if not shown:
        return ()
    members = torch.tensor(shown, device="cpu")
    spacings, variables = replays.spacings[members], _most_varied(replays, members)
    found: list[Orbit] = []
    for spacing in spacings.unique().tolist():
        found += _from_the_middle(replays, members[spacings == spacing], spacing, variables)
    return tuple(sorted(found, key=lambda orbit: orbit.member))


def _most_varied(replays: Replays, members: Tensor) -> Tensor:
    """Over all these members together, so that their plots can share axes."""
    system, later_half = replays.system, replays.states[(len(replays.times) - 1) // 2 :]
    if system.variables == 1 < system.n:  # A lone variable goes against the end of its history.
        return torch.tensor([0, system.n - 1], device="cpu")
    x = torch.cat([state.x[members, : system.variables] for state in later_half]).cpu()
    extent = x.amax(0) - x.amin(0)
    return extent.topk(min(_PLOTTED_VARIABLES, system.variables)).indices.sort().values


def _from_the_middle(
    replays: Replays, members: Tensor, spacing: float, variables: Tensor
) -> Iterator[Orbit]:
    block = (len(replays.times) - 1) // 2
    start = replays.times[block]
    count = min(_POINTS, int((replays.times[-1] - start) / spacing))
    if not count:
        return

    def plotted(x: Tensor) -> Tensor:
        return x[:, members].cpu()[..., variables]

    state = only(replays.states[block], members)
    states, logs = [plotted(state.x[None])], []
    for path, growth in walk(replays.engine, state, start, spacing, count):
        states.append(plotted(path.x))
        logs.append(growth.logs[:, members, 0].cpu())
        replays.tick()
    t = start + spacing * torch.arange(count, dtype=torch.float64, device="cpu")
    x = torch.cat(states)[:-1]  # Each state goes with the growth that follows it.
    stretching = torch.cat(logs) / spacing
    is_delayed = int(variables[-1]) >= replays.system.variables
    for i, member in enumerate(members.tolist()):
        yield Orbit(member, variables.tolist(), t, x[:, i], stretching[:, i], is_delayed)
