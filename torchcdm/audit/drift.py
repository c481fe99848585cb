"""Errors that add up over a long run: in a conserved quantity, and in an angle that grows."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.precision import relative_error
from torchcdm.audit.record import RecordedRun, evenly, only
from torchcdm.audit.signs import remedy
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.errors import held_warnings
from torchcdm.fields.operations import read_phases

# The change in the volume of phase space, in e-folds for each variable. A Hamiltonian orbit's
# energy changes by about the same fraction.
_MOST_DRIFT = 0.05
_CONSERVATIVE = 0.05  # The mean of Tr A, in units of the field's rate, below which none is pulled.
_DOMINATED = 0.1  # Beside true damping, an error of less than this share changes nothing.
_LARGEST_FRAME = 256  # Variables. Measuring the drift takes a whole frame.
_STRETCHES, _STRETCH_SAMPLES = 8, 256

_COARSE_ANGLE = 2e-3  # Radians between two floats.
_GROWN = 8


def find_drift(record: RecordedRun, members: Tensor) -> list[Doubt]:
    """Members of a conservative flow that the solver has moved to another energy.

    Nothing pulls such an orbit back. The energy is unknown, but the solver's errors change the
    volume too, and Liouville's theorem says what that should do.
    """
    if record.system.discrete or record.system.n > _LARGEST_FRAME:
        return []
    elapsed = record.times[-1] - record.began
    rate = float(record.local_rates[1].mean())
    if relative_error(record.solver, record.dtype, rate) * rate * elapsed < _MOST_DRIFT:
        return []
    members = members[_is_conservative(record, members, rate)]
    if not len(members):
        return []
    error, divergence = _volume_rates(record, members)
    drift = error * elapsed / record.system.n
    drifted = (drift.abs() > _MOST_DRIFT) & (error.abs() > _DOMINATED * divergence.abs())
    if not drifted.any():
        return []
    reason = (
        "The flow keeps volume, but over so long a run the solver's errors add up: its energy and "
        f"other conserved quantities drift by roughly {-(-drift[drifted][0].abs()).expm1():.0%}, "
        f"so the exponents are not those of the orbit that was started. {remedy(record)}"
    )
    return Doubt.about(members[drifted], record.size, reason)


def _is_conservative(record: RecordedRun, members: Tensor, rate: float) -> Tensor:
    """Whether the mean of Tr A may be zero."""
    times, x = record.paths(members, record.counted)
    kept = evenly(len(times), max(8, record.capacity // record.system.n // len(members)))
    points = record.points(times[kept], members, x[kept])
    traces = record.field.stability(points).trace().view(len(kept), -1).cpu().double()
    chance = 3 * traces.std(0) / len(kept) ** 0.5
    return traces.mean(0).abs() < _CONSERVATIVE * rate + chance


def _volume_rates(record: RecordedRun, members: Tensor) -> tuple[Tensor, Tensor]:
    """The rate at which the solver's errors change volume, and the mean of Tr A."""
    first = record.states[record.counted]
    identity = torch.eye(record.system.n, dtype=first.x.dtype, device=first.x.device)
    rows = torch.arange(record.size, device="cpu") if record.system.plan.size else members
    places = torch.searchsorted(rows, members)
    span = record.sample_spacing * _STRETCH_SAMPLES
    span = record.whole_steps(min(span, record.duration / _STRETCHES))
    latest = max(record.counted, record.before(record.times[-1] - span))
    indices = (record.counted + evenly(latest - record.counted + 1, _STRETCHES)).tolist()

    def start(index: int) -> Tangent:
        state = record.states[index]
        fresh = Tangent.start(state.x[rows], identity)
        return only(replace(fresh, control=state.control[rows]), places)

    system, t = record.system.select(rows), record.times[indices[0]]
    with held_warnings():
        task, whole = Task(trace=True), len(indices) * span
        engine = select_engine(system, task, record.solver, start(indices[0]), t, whole)
    growths = [engine.advance(start(i), record.times[i], span)[1] for i in indices]
    volume = torch.stack([growth.logs for growth in growths]).cpu().double().sum((0, 2)) / whole
    divergence = torch.stack([growth.trace for growth in growths]).cpu().double().sum(0) / whole
    return (volume - divergence)[places], divergence[places]


def find_coarse_angles(record: RecordedRun) -> list[Doubt]:
    """Members in which an angle has grown so large that the dtype no longer resolves it."""
    spacing = record.phases.coarsest
    if spacing < _COARSE_ANGLE:
        return []
    first, last = record.states[0].x.nan_to_num(0), record.states[-1].x.nan_to_num(0)
    sizes = last.abs().amax(1).cpu().double()
    at_start = read_phases(record.system, record.times[0], first, int(sizes.argmax()))
    if spacing < _GROWN * at_start.coarsest:
        return []
    grown = sizes > _GROWN * first.abs().amax(1).cpu()
    coarse = grown & (spacing * sizes / sizes.max() >= _COARSE_ANGLE)
    reason = (
        f"An angle has grown so large that {record.dtype} holds it only to {spacing:.1g} radians, "
        "which changes its speed and adds noise. Use "
        f"{'' if record.dtype == torch.float64 else 'float64, or '}its cosine and sine as "
        "variables."
    )
    return Doubt.about(coarse.nonzero()[:, 0], record.size, reason)
