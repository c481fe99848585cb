"""Find the variables in which a field is periodic, and treat them as angles."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.charts import wrapped
from torchcdm.analysis.diagnosis.kinds import Kind
from torchcdm.audit import RecordedRun
from torchcdm.audit.replay import evenly
from torchcdm.engines import Tangent
from torchcdm.fields.operations import read_phases
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points

# A period is confirmed at so many states of the orbit.
_TESTED_STATES = 6
# A variable drifts if it ends this far from its start, as a share of its whole range.
_STEADY_DRIFT = 0.5
# For one member, which bounds the cost. Variables that share a period take one between them.
_MOST_SEARCHES = 64
# The candidates are so many multiples of the periods of so many sines, since sin(θ/2) + sin(θ/3)
# needs twice the longer one. Periods within the last fraction are the same.
_MOST_MULTIPLES = 6
_MOST_HARMONICS = 4
_SAME_PERIOD = 1e-4

# A shift by this much of a period, which is no simple fraction, shows how the field can change.
_PART_TURN = 0.382
# A shift by about so many whole periods must change it by less than this share of that.
_WHOLE_TURNS = 4
_MISMATCH = 1e-5
# Beside round-off, in units of the last place: of the angle, and of the field's value.
_ANGLE_ROUNDING = 16
_VALUE_ROUNDING = 64


@dataclass(frozen=True)
class Angles:
    """The variables that go round and round."""

    periods: Tensor  # (B, n), in float64 on the CPU. Zero for any other variable.
    speed: Tensor  # (B,), the mean speed of the fastest, in radians.

    def wrap(self, state: Tangent) -> Tangent:
        """The same state, with each angle within half a turn of zero."""
        if not self.periods.any():
            return state
        x = wrapped(state.x, self.periods)
        size = x.abs().amax(1).nan_to_num(0).to(state.control)
        has_angles = self.periods.any(1).to(size.device)
        return replace(state, x=x).with_peak(size.where(has_angles, state.peak))


def find_angles(record: RecordedRun, kind: Kind) -> Angles:
    """The variables that drift by over a period of the field in the course of the run."""
    periods = torch.zeros(record.size, record.system.n, dtype=torch.float64, device="cpu")
    speed = periods.new_zeros(record.size)
    if not len(record.phases.turns):
        return Angles(periods, speed)
    guess = periods[0]  # Members usually share their periods, so each tries the last one's first.
    for member in record.finished.nonzero():
        times, x = record.paths(member, record.counted)
        kept = evenly(len(times), _TESTED_STATES)
        points = record.points(times[kept], member, x[kept])
        path = x[:, 0].cpu().double()
        travel = (path[-1] - path[0]).abs()
        extent = path.amax(0) - path.amin(0)
        drifts = (travel > _STEADY_DRIFT * extent) & _affects_motion(record, points)
        if not drifts.any():
            continue
        if not (torch.equal(guess > 0, drifts) and _is_periodic(record, kind, points, guess)):
            guess = _search(record, kind, points, travel.where(drifts, 0))
        turns = (travel / guess).where(guess > 0, 0)
        periods[member] = guess.where(turns > 1, 0)
        speed[member] = math.tau * turns.where(turns > 1, 0).max() / record.duration
    return Angles(periods, speed)


def _affects_motion(record: RecordedRun, points: Points) -> Tensor:
    """Whether the motion depends on each variable. One that it ignores has no period to find."""
    weights = noise(points.x, 0, 1)
    pulled = record.field.stability(points).pull(weights)
    return (record.problem.displacement(pulled, weights) != 0)[..., 0].any(0).cpu()


def _search(record: RecordedRun, kind: Kind, points: Points, travel: Tensor) -> Tensor:
    """The periods (n,) of the variables that travel, the furthest first."""
    periods = torch.zeros_like(travel)
    pending = travel > 0
    for _ in range(_MOST_SEARCHES):
        if not pending.any():
            break
        furthest = torch.arange(len(travel), device="cpu") == travel.where(pending, 0).argmax()
        candidates = _candidates(record, int(points.member[0]), travel * furthest)
        # All that are left may share its period, as coupled phases do.
        trials = (period * group for period in candidates for group in (pending, furthest))
        for trial in trials:
            if _is_periodic(record, kind, points, trial):
                periods += trial
                break
        pending = pending & ~furthest & (periods == 0)
    return periods


def _candidates(record: RecordedRun, member: int, shift: Tensor) -> list[Tensor]:
    """Periods in rising order, from how far a shift turns the field's sines and remainders."""
    t, x = record.times[0], record.states[0].x.nan_to_num(0)
    moved = x + shift.to(x)
    before, after = (read_phases(record.system, t, y, member).turns for y in (x, moved))
    if before.shape != after.shape:
        return []
    distance = (moved[member].cpu().double() - x[member].cpu().double()).abs().max()
    turns = (after - before).abs().nan_to_num(0, 0)
    turns = turns[turns > 1].sort().values
    is_new = turns.diff(prepend=turns[:1] * 0) > _SAME_PERIOD * turns
    distinct = turns[is_new][:_MOST_HARMONICS]
    periods = [m * distance / count for count in distinct for m in range(1, _MOST_MULTIPLES + 1)]
    return sorted(periods, key=float)


def _is_periodic(record: RecordedRun, kind: Kind, points: Points, periods: Tensor) -> bool:
    """Whether the field is the same at the states, once wrapped, and a few turns on from there."""
    x = points.x
    reduced = wrapped(x, periods)

    def displacement(y: Tensor) -> Tensor:
        value = record.field.value(points.moved(y))
        return record.problem.displacement(value.cpu().double(), y.cpu().double())

    here = displacement(reduced)

    def change(y: Tensor) -> Tensor:
        return kind.without_whole_turns(displacement(y) - here, periods).abs().amax(0)

    part_turns = (periods.to(x) * _PART_TURN * noise(x, seed) for seed in (2, 3))
    sensitivity = torch.stack([change(reduced + shift) for shift in part_turns]).amax(0)
    allowed = _allowed_change(record, x, periods, here, sensitivity)
    whole_turns = periods.to(x) * (noise(x, 1) * _WHOLE_TURNS).round()
    return all((change(y) <= allowed).all() for y in (x, reduced + whole_turns))


def _allowed_change(
    record: RecordedRun, x: Tensor, periods: Tensor, displacement: Tensor, sensitivity: Tensor
) -> Tensor:
    """How much whole turns may change each variable's displacement, given what part of one does."""
    eps = torch.finfo(x.dtype).eps
    size = x.abs().amax(0).cpu().double()
    most_turns = float((size / periods)[periods > 0].max() + _WHOLE_TURNS)
    angle_rounding = _ANGLE_ROUNDING * eps * math.tau * most_turns
    # Whatever part of the state a displacement subtracts brings its own round-off.
    shifted_size = size + _WHOLE_TURNS * periods
    subtracted = record.problem.displacement(torch.zeros_like(size), shifted_size).abs()
    value_rounding = _VALUE_ROUNDING * eps * (displacement.abs().amax(0) + subtracted)
    return (_MISMATCH + angle_rounding) * sensitivity + value_rounding
