"""Poincaré sections: where orbits pass through a surface."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Unpack

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, Params, StateLike
from torchcdm.analysis.lyapunov import default_transient
from torchcdm.analysis.progress import progress_bar
from torchcdm.audit import RecordedRun, audit_steps, require_countable_step, warn_if_stiff
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.events import Crossings, Events
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.errors import checked_keywords, number, positive
from torchcdm.fields import System, bind, own_modes
from torchcdm.fields.layout import State
from torchcdm.fields.observable import Observable
from torchcdm.methods import Solver, SolverOptions
from torchcdm.status import warn_of_failures

# The run is made in so many blocks. Each learns from the last how much room its crossings need.
_BLOCKS = 16


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class Section:
    """What `poincare_section` returns: m points, by member and then by time.

    Attributes:
        t: the time of each point, (m,), in float64.
        x: the points, (m, n), or with the shape of each state in place of n.
        member: the index of the start that each came from, (m,).
        status: a `Status` for each member, (B,). One that fails keeps its earlier points.
        params: the values (B, ...) of each parameter that was varied.

    >>> poincare_section(lambda x: 1 + 0 * x, [[0.0], [1.0]], 3, lambda x: x - 2, transient=0)
    Section(2 points of 2 members, with 1 to 1 each; 0 failed)
    """

    t: Tensor
    x: State
    member: Tensor
    status: Tensor
    params: dict[str, Tensor]

    def __repr__(self) -> str:
        size, failed = self.status.numel(), int(self.status.bool().sum())
        if not self.status.ndim:
            return f"Section({len(self.t)} points{'; the orbit failed' if failed else ''})"
        counts = self.member.bincount(minlength=size)
        each = f"with {int(counts.min())} to {int(counts.max())} each"
        return f"Section({len(self.t)} points of {size} members, {each}; {failed} failed)"


@checked_keywords
@torch.no_grad()
@own_modes()
def poincare_section(
    field: FieldLike,
    x0: StateLike,
    duration: float,
    surface: FieldLike,
    *,
    direction: int = 1,
    transient: float | None = None,
    params: Params | None = None,
    t0: float = 0.0,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Section:
    """The points at which each orbit passes through the surface g = 0.

    A step over which g changes sign is taken again, shorter, until it ends on the surface to
    round-off. So a point is as accurate as the orbit. Adaptive steps are kept short enough that two
    crossings cannot hide in one. A start on the surface is no crossing, nor is a jump of g across
    zero, as of an angle that wraps. A map gives its first state on or beyond the surface.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        x0: one state (n,), or a batch (B, n).
        duration: the time, or the number of steps, over which to collect points.
        surface: g(x) or g(t, x), with one number for each state. It is given any of the `params`
            that it has a keyword for.
        direction: 1 for the points at which g rises, −1 for those at which it falls, 0 for both.
        transient: the time that comes first and gives no points. A tenth of `duration` by default.
        params: a value for each member, of a module's attribute or of a function's keyword.
        t0: the time of `x0`.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, as in `SolverOptions`.

    Returns:
        A `Section`, with `t` (m,), `x` (m, n) and `member` (m,).

    Example:
        >>> turn = lambda x: torch.stack([-x[1], x[0]])
        >>> section = poincare_section(turn, [1.0, 0.0], 13, lambda x: x[1], transient=0)
        >>> [round(t, 4) for t in section.t.tolist()]
        [6.2832, 12.5664]
    """
    options = Solver.parse(solver)
    duration, t0 = positive("duration", duration), number("t0", t0)
    if isinstance(direction, bool) or direction not in (1, -1, 0):
        raise ValueError(
            f"direction must be 1 for upwards, -1 for downwards or 0 for both, not {direction!r}."
        )
    system, x = bind(field, x0, t0, params=params)
    duration = system.span("duration", duration)
    transient = default_transient(system, transient, duration)
    g = Observable("surface", surface, system, t0, x)
    if g.size != 1:
        raise ValueError(
            f"surface must give one number for each state, as x[..., 0] - 1 does, not {g.size}."
        )

    task = Task(events=Events(g, (int(direction),)))
    with progress_bar(progress, "Poincaré section") as tick:
        found, end = _collect(system, task, options, x, t0, transient, duration, tick)
    warn_of_failures(end.status, end.stalls)
    found = found[found.x.isfinite().all(1)]
    return Section(
        t=found.t,
        x=system.layout.unflatten(found.x),
        member=found.member,
        status=system.layout.squeeze(end.status),
        params={name: values.detach().clone() for name, values in system.params.items()},
    )


def _collect(
    system: System,
    task: Task,
    solver: Solver,
    x: Tensor,
    t: float,
    transient: float,
    duration: float,
    tick: Tick,
) -> tuple[Crossings, Tangent]:
    """The crossings after the transient, and the last state."""
    state, whole = Tangent.of_states(x.detach()), transient + duration
    require_countable_step(system, solver, t, x, whole)
    engine = select_engine(
        system, task, solver, state, t, whole, stops=_BLOCKS, transient=transient
    )
    warn_if_stiff(engine, t, state, whole)
    record = RecordedRun(engine, t, state, [transient, duration])
    if transient:
        state, _ = engine.advance(state, t, transient, part_of(tick, 0, transient / whole))
        t += transient
        record.add(t, state)

    steps = system.problem.steps(solver, duration) or _BLOCKS
    edges = sorted({block * steps // _BLOCKS * duration / steps for block in range(_BLOCKS + 1)})
    parts = []
    for start, end in pairwise(edges):
        tick_of_block = part_of(tick, (transient + start) / whole, (end - start) / whole)
        state, crossings = engine.cross(state, t, end - start, tick_of_block)
        t += end - start
        parts.append(crossings[crossings.event == 0])  # The others are the system's own.
        record.add(t, state)
        tick_of_block(1)
    audit_steps(record)
    return Crossings.joined(parts), state
