"""How accurate a run's solver is, and a far more accurate one for some of its members."""

import math
from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchcdm.audit.record import RecordedRun, only
from torchcdm.engines import Engine, Tangent, Task, select_engine
from torchcdm.errors import held_warnings
from torchcdm.fields import System
from torchcdm.fields.binding import widened
from torchcdm.methods import Solver

_ROUNDING = 16  # Units of the last place, in one step.
_FINEST_TOLERANCE = 1e-14
_MOST_SUBSTEPS = 16

Rate = TypeVar("Rate", float, Tensor)


def relative_error(solver: Solver, dtype: torch.dtype, rate: Rate) -> Rate:
    """A generous bound on the error that a flow's solver makes in 1/`rate` of time."""
    rounding = _ROUNDING * torch.finfo(dtype).eps
    if solver.fixed and solver.dt:
        order = solver.scheme.order
        return rounding + (rate * solver.dt) ** order / math.factorial(order)
    return 0 * rate + rounding + 4 * solver.tolerance(dtype)


def numerical_error(solver: Solver, dtype: torch.dtype, rate: Tensor, discrete: bool) -> Tensor:
    """A generous rate (B,) at which errors could change the size of orbits that turn at `rate`."""
    if discrete:
        return rate * _ROUNDING * torch.finfo(dtype).eps
    return rate * relative_error(solver, dtype, rate)


@dataclass(frozen=True)
class Sharper:
    """An engine in the widest dtype and with a tighter solver, for some members of a run."""

    engine: Engine
    members: Tensor  # Their indices in the run, rising.

    def rows(self, members: Tensor) -> Tensor:
        """The places of these members in the engine's batch."""
        return torch.searchsorted(self.members, members)

    def start(self, state: Tangent, members: Tensor) -> Tangent:
        """From a state of the whole run, with only these members active."""
        return only(_converted(state, self.members, self.engine.system), self.rows(members))


def sharpen(record: RecordedRun, members: Tensor, span: float, gain: float) -> Sharper:
    """For stretches of about this span, with about the fraction `gain` of the run's error."""
    if record.system.plan.size:
        members = torch.arange(record.size, device="cpu")
    t, state = record.times[record.counted], record.restart(record.counted, members)
    with held_warnings():  # The run has said it all already.
        system = widened(record.system, t, state.x).select(members)
        solver = record.solver
        if not system.discrete:
            solver = _tightened(solver, record.dtype, gain)
        solver = replace(solver, engine=record.engine.name)
        start = _converted(state, members, system)
        try:
            engine = select_engine(system, Task(), solver, start, t, span)
        except ValueError:  # It compiles in one dtype only.
            engine = select_engine(system, Task(), replace(solver, engine="auto"), start, t, span)
    return Sharper(engine, members)


def _converted(state: Tangent, members: Tensor, system: System) -> Tangent:
    x, frame = (part[members].to(system.model.dtype) for part in (state.x, state.frame))
    return replace(Tangent.start(x, frame), status=state.status[members])


def _tightened(solver: Solver, dtype: torch.dtype, gain: float) -> Solver:
    if solver.fixed and solver.dt:
        substeps = min(math.ceil(gain ** (-1 / solver.scheme.order)), _MOST_SUBSTEPS)
        return replace(solver, dt=solver.dt / substeps)
    rtol = max(gain * solver.tolerance(dtype), _FINEST_TOLERANCE)
    return replace(solver, rtol=rtol, atol=solver.atol and gain * solver.atol)
