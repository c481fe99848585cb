"""The worst-case finite-time exponent over a set of points."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.sizing import members_that_fit
from torchcdm.audit import RecordingEngine, audit_path
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.tangent import log_operator_norm, part_of
from torchcdm.errors import held_warnings, number, warn
from torchcdm.fields import bind, own_modes
from torchcdm.fields.binding import recheck
from torchcdm.fields.layout import State, as_tensor, home
from torchcdm.methods import Solver


@torch.no_grad()
@own_modes()
def ftle_field(
    field: Any,
    points: Any,
    duration: float,
    *,
    t0: float = 0.0,
    progress: bool | None = None,
    **solver: Any,
) -> Tensor:
    """ln σ_max(M)/|duration|, where M is the Jacobian of the flow from each point.

    M is held as directions and logarithms, so no duration overflows. Where an orbit fails, the
    value is NaN.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        points: states (..., n), such as a grid (H, W, n). The result has shape (...).
        duration: negative to follow a flow backwards in time.
        t0: the time at which the orbits leave the points.
        progress: whether to show a bar. By default, only a long run does.
        solver: `method`, `dt`, `rtol`, `atol` and `engine`.

    >>> saddle = lambda x: x * torch.tensor([1.0, -3.0])
    >>> [round(ftle_field(saddle, [0.0, 0.0], span).item(), 5) for span in (2, -2)]
    [1.0, 3.0]
    """
    options, t0, duration = Solver.parse(solver), number("t0", t0), number("duration", duration)
    if duration == 0:
        raise ValueError("duration must not be zero. A negative one runs backwards in time.")
    batch, shape = _as_batch(points, field)
    system, x = bind(field, batch, t0, name="points")
    system.problem.require_direction(duration)
    if len(x) != shape.numel():
        raise ValueError(f"the Map has inputs for {len(x)} members, so it needs as many points.")
    system.span("duration", abs(duration))
    require_memory(8 * system.n**2 * x.element_size(), x[:1], system.n)
    identity = torch.eye(system.n, dtype=x.dtype, device=x.device)
    size = members_that_fit(system, x, t0, system.n)
    logs, ends = x.new_empty(len(x)), torch.empty_like(x)
    doubts: list[str] = []

    with progress_bar(progress, "FTLE field") as show:
        for first in range(0, len(x), size):
            rows = slice(first, first + size)
            state = Tangent.start(x[rows], identity, identity)
            engine = select_engine(system.select(rows), Task(), options, state, t0, duration)
            options = replace(options, engine=engine.name)
            tick = part_of(show, first / len(x), len(state.x) / len(x))
            recorder = RecordingEngine(engine, state, [(t0, duration)])
            state, growth = recorder.advance(state, t0, duration, tick)
            if not doubts:  # One warning covers the call.
                with held_warnings() as doubts:
                    audit_path(recorder.record)
            logs[rows], ends[rows] = log_operator_norm(state.coefficients, growth.scales), state.x
            tick(1)

    failed, last = int(logs.isnan().sum()), system.problem.last_call(t0 + duration)
    if failed:
        warn(
            f"{failed} of {len(x)} points have NaN exponents: their orbits blew up, left the "
            "domain of the field, or stalled. Try a shorter duration."
        )
    if failed < len(x):
        recheck(system, last, ends)
    for message in doubts:
        warn(message)
    return (logs / abs(duration)).view(shape)


def _as_batch(points: Any, field: Any) -> tuple[State, torch.Size]:
    """The points as (B, n), or as a tuple state of such parts, and their leading shape."""
    is_tuple = isinstance(points, tuple) and any(isinstance(part, Tensor) for part in points)
    device = home(field, torch.device("cpu"))
    parts = [as_tensor("points", part, device) for part in (points if is_tuple else [points])]
    shape = parts[0].shape[:-1]
    if any(part.shape[:-1] != shape or not part.numel() for part in parts):
        found = " and ".join(str(tuple(part.shape)) for part in parts)
        raise ValueError(f"points must be one or more states, of shape (..., n), but got {found}.")
    flat = tuple(part.reshape(shape.numel(), -1) for part in parts)
    return flat if is_tuple else flat[0], shape
