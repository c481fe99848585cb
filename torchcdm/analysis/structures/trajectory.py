"""Orbits, with no tangent vectors."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike, Params, StartLike
from torchcdm.analysis.progress import progress_bar
from torchcdm.audit import RecordedRun, audit_steps, require_countable_step, warn_if_stiff
from torchcdm.audit.replay import evenly
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.memory import available_bytes
from torchcdm.engines.tangent import Tick
from torchcdm.errors import checked_keywords, integer
from torchcdm.fields import System, own_modes
from torchcdm.fields.grids import bind_run, users_layout
from torchcdm.fields.layout import State, read_time_grid
from torchcdm.methods import Solver, SolverOptions
from torchcdm.status import warn_of_failures

# At so many of the output times, the steps are compared with the field's rates.
_AUDITED_TIMES = 32
_ALWAYS_FITS = 2**26  # In bytes. A smaller result does not repay a look at the free memory.


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """What `trajectory` returns. For one start there is no batch axis B.

    Attributes:
        t: the times, (T,).
        x: the states, (T, B, n), or with the shape of each state in place of n.
        status: a `Status` for each member, (B,). From a failure on, its states are NaN.

    >>> trajectory(lambda x: -x, [[1.0], [2.0]], [0, 0.5, 1])
    Trajectory(3 times from 0 to 1; x (3, 2, 1); 0 of 2 members failed)
    """

    t: Tensor
    x: State
    status: Tensor

    def __repr__(self) -> str:
        parts = self.x if isinstance(self.x, tuple) else (self.x,)
        shapes = " and ".join(str(tuple(part.shape)) for part in parts)
        times = f"{len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}"
        failures = f"{int(self.status.bool().sum())} of {self.status.numel()} members failed"
        return f"Trajectory({times}; x {shapes}; {failures})"


@checked_keywords
@torch.no_grad()
@own_modes()
def trajectory(
    field: FieldLike,
    x0: StartLike,
    t: ArrayLike,
    *,
    params: Params | None = None,
    seed: int = 0,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Trajectory:
    """The orbit from each start, at the times t.

    The solver takes its own steps from t[0] to t[-1], and the states come from the polynomial that
    belongs to each step. So close times cost little, and do not change the orbit. The result
    carries no gradient: `FrameEvolution` gives one that does.

    Args:
        field: a function or module f(t, x) or f(x), a `Map`, a `Hybrid`, an `SDE` or a `Delay`.
        x0: one state (n,), or a batch (B, n), or a `Delay`'s history as a function of t.
        t: the times (T,), which begin with that of `x0`, and rise or fall. A map's are whole steps.
        params: a value for each member, of a module's attribute or of a function's keyword.
        seed: of the noise of an `SDE`.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, as in `SolverOptions`.

    Returns:
        A `Trajectory`, with `x` (T, B, n) and `status` (B,).

    Example:
        >>> path = trajectory(lambda x: -x, [1.0], [0, 1, 2])
        >>> [round(value, 4) for value in path.x[:, 0].tolist()]
        [1.0, 0.3679, 0.1353]
    """
    options = Solver.parse(solver)
    times = read_time_grid(t)
    system, x = bind_run(field, x0, float(times[0]), params, options, integer("seed", seed, 0))
    system.problem.require_times("t", times.tolist())
    system.problem.require_direction(float(times[-1] - times[0]))
    with progress_bar(progress, "Trajectory") as tick:
        states, end = sample_orbits(system, options, x, times, tick)
    warn_of_failures(end.status, end.stalls)
    layout = users_layout(system)
    return Trajectory(times.to(x), layout.restore(states), layout.squeeze(end.status))


def sample_orbits(
    system: System, solver: Solver, x: Tensor, times: Tensor, tick: Tick | None = None
) -> tuple[Tensor, Tangent]:
    """The states (T, B, n) from x at times[0], and how the run ended. The steps are audited."""
    start = Tangent.of_states(x.detach())
    t, span = float(times[0]), float(times[-1] - times[0])
    if not span:
        system.problem.method(solver)  # It refuses options that have no meaning for the problem.
        return start.x[None, :, : system.variables].clone(), start
    _require_room(len(times), x[:, : system.variables])
    require_countable_step(system, solver, t, x, span)
    engine = select_engine(system, Task(), solver, start, t, span, dense_output=True)
    warn_if_stiff(engine, t, start, span)
    end, states = engine.sample(start, t, times, tick)

    record = RecordedRun(engine, t, start, [span])
    if system.variables == system.n:  # Otherwise they are not the whole state.
        for index in evenly(len(times), _AUDITED_TIMES)[1:-1].tolist():
            record.add(float(times[index]), Tangent.of_states(states[index]))
    record.add(t + span, end)
    audit_steps(record)
    return states, end


def _require_room(count: int, x: Tensor) -> None:
    needed = count * x.nbytes
    if needed > _ALWAYS_FITS and needed > (available := available_bytes(x.device)):
        raise ValueError(
            f"{count:,} times of states of shape {tuple(x.shape)} need {needed / 2**30:,.1f} GiB, "
            f"but {available / 2**30:,.1f} GiB is available. Ask for fewer times or fewer members."
        )
