"""A conserved quantity that the solver's errors change over a long run.

Nothing pulls such an orbit back. The energy is unknown, but the errors change the volume of phase
space too, and Liouville's theorem says what that should do.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.precision import error_rate
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.replay import evenly, only
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.errors import held_warnings

# The change in volume that is allowed, in e-folds for each variable. A Hamiltonian orbit's energy
# changes by about the same fraction.
_MOST_DRIFT = 0.05
# Beside true damping, an error of less than this share changes nothing.
_LEAST_SHARE_OF_DAMPING = 0.1
# Measuring the drift takes a whole frame, which costs too much beyond so many variables.
_MOST_VARIABLES = 256

# A flow may keep volume if the mean of Tr A is below this share of its rate, give or take so many
# standard errors. Those need at least a few states.
_CONSERVATIVE_TRACE = 0.05
_TRACE_SIGMAS = 3
_FEWEST_TRACES = 8

# The drift is averaged over so many stretches of the run, each of about eight turns.
_STRETCHES = 8
_SAMPLES_IN_STRETCH = 256


def find_drift(record: RecordedRun, members: Tensor) -> list[Doubt]:
    """Members of a conservative flow that the solver has moved to another energy."""
    if record.system.n > _MOST_VARIABLES:
        return []
    elapsed = record.times[-1] - record.began
    _, rates = record.local_rates
    rate = float(rates.mean())
    if error_rate(record.engine, rate) * elapsed < _MOST_DRIFT:
        return []
    members = members[_may_keep_volume(record, members, rate)]
    if not len(members):
        return []

    error, divergence = _volume_rates(record, members)
    drift = (error * elapsed / record.system.n).abs()
    matters = error.abs() > _LEAST_SHARE_OF_DAMPING * divergence.abs()
    drifted = (drift > _MOST_DRIFT) & matters
    if not drifted.any():
        return []
    fraction = 1 - (-drift[drifted][0]).exp()
    reason = (
        "The flow keeps volume, but over so long a run the solver's errors add up: its energy and "
        f"other conserved quantities drift by roughly {fraction:.0%}, so the exponents are not "
        "those of the orbit that was started. "
        + record.problem.accuracy_remedy(record.solver, record.dtype)
    )
    return Doubt.about(members[drifted], record.size, reason)


def _may_keep_volume(record: RecordedRun, members: Tensor, rate: float) -> Tensor:
    """Whether the mean of Tr A may be zero."""
    times, x = record.paths(members, record.counted)
    affordable = record.capacity // record.system.n // len(members)
    kept = evenly(len(times), max(_FEWEST_TRACES, affordable))
    points = record.points(times[kept], members, x[kept])
    traces = record.field.stability(points).trace().view(len(kept), -1).cpu().double()
    chance = _TRACE_SIGMAS * traces.std(0) / len(kept) ** 0.5
    return traces.mean(0).abs() < _CONSERVATIVE_TRACE * rate + chance


def _volume_rates(record: RecordedRun, members: Tensor) -> tuple[Tensor, Tensor]:
    """The rate at which the solver's errors change volume, and the mean of Tr A."""
    x = record.states[record.counted].x
    identity = torch.eye(record.system.n, dtype=x.dtype, device=x.device)
    rows = torch.arange(record.size, device="cpu") if record.system.plan.size else members
    places = torch.searchsorted(rows, members)

    def start(index: int) -> Tangent:
        state = record.states[index]
        fresh = Tangent.start(state.x[rows], identity)
        return only(replace(fresh, control=state.control[rows]), places)

    span = min(record.sample_spacing * _SAMPLES_IN_STRETCH, record.duration / _STRETCHES)
    span = record.whole_steps(span)
    indices = record.spread_starts(span, _STRETCHES)
    whole = len(indices) * span
    system = record.system.select(rows)
    first = indices[0]
    with held_warnings():
        engine = select_engine(
            system, Task(trace=True), record.solver, start(first), record.times[first], whole
        )
    growths = [engine.advance(start(i), record.times[i], span)[1] for i in indices]
    volume = torch.stack([growth.logs for growth in growths]).cpu().double().sum((0, 2)) / whole
    divergence = torch.stack([growth.trace for growth in growths]).cpu().double().sum(0) / whole
    return (volume - divergence)[places], divergence[places]
