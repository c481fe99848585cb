"""The worst-case finite-time exponent over a set of points."""

from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, StateLike
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.sizing import members_that_fit
from torchcdm.audit import ChunkWarnings, RecordingEngine, audit_path, warn_if_stiff
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.tangent import Tick, log_operator_norm, part_of
from torchcdm.errors import checked_keywords, held_warnings, number, warn
from torchcdm.fields import System, bind, own_modes
from torchcdm.fields.binding import recheck
from torchcdm.fields.layout import State, as_tensor, home
from torchcdm.methods import Solver, SolverOptions

# Even one point needs about so many n × n matrices: its frame, its coefficients and their stages.
_MATRICES_PER_POINT = 8


@checked_keywords
@torch.no_grad()
@own_modes()
def ftle_field(
    field: FieldLike,
    points: StateLike,
    duration: float,
    *,
    t0: float = 0.0,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Tensor:
    """The largest finite-time Lyapunov exponent from each point.

        FTLE = ln σ_max(M) / |duration|,

    where M is the Jacobian of the flow from that point, as in Haller (2001). M comes from the
    tangent equation Ṁ = AM. It is held as directions and logarithms, so no duration overflows.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        points: states (..., n), such as a grid (H, W, n).
        duration: the time, or the number of steps. A negative one follows a flow backwards.
        t0: the time at which the orbits leave the points.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, as in `SolverOptions`.

    Returns:
        A tensor of shape (...), such as (H, W). It is NaN where an orbit fails.

    Example:
        >>> saddle = lambda x: x * torch.tensor([1.0, -3.0])
        >>> [round(ftle_field(saddle, [0.0, 0.0], span).item(), 5) for span in (2, -2)]
        [1.0, 3.0]
    """
    options = Solver.parse(solver)
    t0 = number("t0", t0)
    duration = number("duration", duration)
    if duration == 0:
        raise ValueError("duration must not be zero. A negative one runs backwards in time.")
    batch, shape = _as_batch(points, field)
    system, x = bind(field, batch, t0, name="points")
    system.problem.require_direction(duration)
    if len(x) != shape.numel():
        raise ValueError(f"the Map has inputs for {len(x)} members, so it needs as many points.")
    system.span("duration", abs(duration))
    require_memory(_MATRICES_PER_POINT * system.n**2 * x.element_size(), x[:1], system.n)

    doubts = ChunkWarnings(shape)
    with progress_bar(progress, "FTLE field") as tick:
        logs, ends = _stretch_in_chunks(system, x, options, t0, duration, tick, doubts)

    failed = int(logs.isnan().sum())
    if failed:
        warn(
            f"{failed} of {len(x)} points have NaN exponents: their orbits blew up, left the "
            "domain of the field, or stalled. Try a shorter duration."
        )
    if failed < len(x):
        recheck(system, system.problem.last_call(t0 + duration), ends)
    for message in doubts.messages():
        warn(message)
    return (logs / abs(duration)).view(shape)


def _stretch_in_chunks(
    system: System,
    x: Tensor,
    solver: Solver,
    t0: float,
    duration: float,
    tick: Tick,
    doubts: ChunkWarnings,
) -> tuple[Tensor, Tensor]:
    """ln σ_max(M) from each state, and where its orbit ends. The audit adds to `doubts`."""
    identity = torch.eye(system.n, dtype=x.dtype, device=x.device)
    chunk_size = members_that_fit(system, x, t0, system.n)
    logs = x.new_empty(len(x))
    ends = torch.empty_like(x)
    for first in range(0, len(x), chunk_size):
        rows = slice(first, first + chunk_size)
        state = Tangent.start(x[rows], identity, identity)
        engine = select_engine(system.select(rows), Task(), solver, state, t0, duration)
        solver = replace(solver, engine=engine.name)  # The first chunk's engine serves them all.
        if not first:
            warn_if_stiff(engine, t0, state, duration)

        tick_of_chunk = part_of(tick, first / len(x), len(state.x) / len(x))
        recording = RecordingEngine(engine, state, [(t0, duration)])
        state, growth = recording.advance(state, t0, duration, tick_of_chunk)
        if not doubts.messages():  # One warning covers the call.
            with held_warnings() as messages:
                audit_path(recording.record)
            doubts.add(messages, first)
        logs[rows] = log_operator_norm(state.coefficients, growth.scales)
        ends[rows] = state.x
        tick_of_chunk(1)
    return logs, ends


def _as_batch(points: StateLike, field: FieldLike) -> tuple[State, torch.Size]:
    """The points as (B, n), or as a tuple state of such parts, and their leading shape."""
    device = home(field, torch.device("cpu"))
    if isinstance(points, tuple) and any(isinstance(part, Tensor) for part in points):
        parts = [as_tensor("points", part, device) for part in points]
        shape = _leading_shape(parts)
        return tuple(part.reshape(shape.numel(), -1) for part in parts), shape
    whole = as_tensor("points", points, device)
    shape = _leading_shape([whole])
    return whole.reshape(shape.numel(), -1), shape


def _leading_shape(parts: list[Tensor]) -> torch.Size:
    shape = parts[0].shape[:-1]
    if any(part.shape[:-1] != shape or part.numel() == 0 for part in parts):
        found = " and ".join(str(tuple(part.shape)) for part in parts)
        raise ValueError(f"points must be one or more states, of shape (..., n), but got {found}.")
    return shape
