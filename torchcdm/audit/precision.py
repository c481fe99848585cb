"""How accurate a run is, and a far more accurate engine for some of its members."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.audit.record import RecordedRun
from torchcdm.audit.replay import only
from torchcdm.engines import Engine, Tangent, Task, select_engine
from torchcdm.errors import held_warnings
from torchcdm.fields import System
from torchcdm.fields.binding import widened
from torchcdm.problems.problem import Value

# The round-off of one step, in units of the last place.
_ROUNDING = 16


def relative_error(engine: Engine, rate: Value) -> Value:
    """A generous bound on the error that the engine makes in 1/`rate` of time."""
    dtype = engine.system.model.dtype
    rounding = _ROUNDING * torch.finfo(dtype).eps
    return rounding + engine.system.problem.truncation_error(engine.loosest_solver, dtype, rate)


def error_rate(engine: Engine, frequency: Value) -> Value:
    """A generous rate at which errors could change the size of orbits that turn this fast."""
    return frequency * relative_error(engine, frequency)


@dataclass(frozen=True)
class Refinement:
    """An engine in the widest dtype and with a tighter solver, for some members of a run."""

    engine: Engine
    members: Tensor  # Their indices in the run, rising.

    def rows(self, members: Tensor) -> Tensor:
        """The places of these members in the engine's batch."""
        return torch.searchsorted(self.members, members)

    def start(self, state: Tangent, members: Tensor) -> Tangent:
        """From a state of the whole run, with only these members active."""
        return only(_converted(state, self.members, self.engine.system), self.rows(members))


def refine(record: RecordedRun, members: Tensor, span: float, share: float) -> Refinement:
    """For stretches of about this span, with about this share of the run's error."""
    if record.system.plan.size:
        members = torch.arange(record.size, device="cpu")
    t = record.times[record.counted]
    state = record.restart(record.counted, members)
    solver = record.problem.refined(record.solver, record.dtype, share)
    with held_warnings():  # The run has said it all already.
        system = widened(record.system, t, state.x).select(members)
        start = _converted(state, members, system)

        def engine_named(name: str) -> Engine:
            named = replace(solver, engine=name)
            return select_engine(system, Task(averaged=True), named, start, t, span)

        try:
            engine = engine_named(record.engine.name)
        except ValueError:  # It compiles in one dtype only.
            engine = engine_named("auto")
    return Refinement(engine, members)


def _converted(state: Tangent, members: Tensor, system: System) -> Tangent:
    x = state.x[members].to(system.model.dtype)
    frame = state.frame[members].to(system.model.dtype)
    return replace(Tangent.start(x, frame), status=state.status[members])
