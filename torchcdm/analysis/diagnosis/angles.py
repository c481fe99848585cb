"""Find the variables in which a field is periodic, and treat them as angles."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcdm.audit import RecordedRun
from torchcdm.audit.record import evenly
from torchcdm.engines import Tangent
from torchcdm.fields.operations import read_phases
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points

_TESTED_STATES = 6
_STEADY_DRIFT = 0.5  # A variable drifts if it ends this far from its start, beside its whole range.
_MOST_SEARCHES = 64  # For one member. Variables that share a period take one between them.
_MOST_HARMONICS, _MOST_MULTIPLES = 4, 6  # As sin(θ/2) + sin(θ/3) needs twice the longer period.
_PART_TURN = 0.382  # A shift by this much of a period shows how much the field can change.
_MISMATCH = 1e-5  # Of that change, beside round-off.


@dataclass(frozen=True)
class Angles:
    """The variables that go round and round."""

    periods: Tensor  # (B, n), in float64 on the CPU. Zero for any other variable.
    speed: Tensor  # (B,), the mean speed of the fastest, in radians.

    def wrap(self, state: Tangent) -> Tangent:
        """The same state, with each angle within half a turn of zero."""
        if not self.periods.any():
            return state
        x = _wrapped(state.x, self.periods)
        size = x.abs().amax(1).nan_to_num(0).to(state.control)
        wrapped = self.periods.any(1).to(size.device)
        return replace(state, x=x).with_peak(size.where(wrapped, state.peak))


def on_the_circle(x: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """The cosines and sines of a path's angles, from the path (T, n) and its periods (n,)."""
    radians = math.tau * x[:, periods > 0] / periods[periods > 0]
    return np.concatenate([np.cos(radians), np.sin(radians)], 1)


def find_angles(record: RecordedRun) -> Angles:
    """The variables that drift by over a period of the field in the course of the run."""
    periods = torch.zeros(record.size, record.system.n, dtype=torch.float64, device="cpu")
    speed = periods.new_zeros(record.size)
    if not len(record.phases.turns):
        return Angles(periods, speed)
    guess = periods[0]
    for member in record.finished.nonzero():
        times, x = record.paths(member, record.counted)
        kept = evenly(len(times), _TESTED_STATES)
        points = record.points(times[kept], member, x[kept])
        path = x[:, 0].cpu().double()
        travel = (path[-1] - path[0]).abs()
        drifts = (travel > _STEADY_DRIFT * (path.amax(0) - path.amin(0))) & _matter(record, points)
        if not drifts.any():
            continue
        if not (torch.equal(guess > 0, drifts) and _is_periodic(record, points, guess)):
            guess = _search(record, points, travel.where(drifts, 0))
        turns = (travel / guess).where(guess > 0, 0)
        periods[member] = guess.where(turns > 1, 0)
        speed[member] = math.tau * turns.where(turns > 1, 0).max() / record.duration
    return Angles(periods, speed)


def _matter(record: RecordedRun, points: Points) -> Tensor:
    """Whether the motion depends on each variable. One that it ignores has no period to find."""
    weights = noise(points.x, 0, 1)
    pulled = record.field.stability(points).pull(weights)
    return (pulled != (weights if record.system.discrete else 0))[..., 0].any(0).cpu()


def _search(record: RecordedRun, points: Points, travel: Tensor) -> Tensor:
    """The periods (n,) of the variables that travel."""
    periods, pending = torch.zeros_like(travel), travel > 0
    for _ in range(_MOST_SEARCHES):
        if not pending.any():
            break
        variable = int(travel.where(pending, 0).argmax())
        alone = torch.arange(len(travel), device="cpu") == variable
        solved = alone
        for period in _candidates(record, int(points.member[0]), travel * alone):
            fitting = (v for v in (pending, alone) if _is_periodic(record, points, period * v))
            if (group := next(fitting, None)) is not None:
                periods, solved = periods + period * group, group
                break
        pending = pending & ~solved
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
    distinct = turns[turns.diff(prepend=turns[:1] * 0) > 1e-4 * turns][:_MOST_HARMONICS]
    periods = [m * distance / count for count in distinct for m in range(1, _MOST_MULTIPLES + 1)]
    return sorted(periods, key=float)


def _is_periodic(record: RecordedRun, points: Points, periods: Tensor) -> bool:
    """Whether the field is the same at the states, once wrapped, and a few turns on from there."""
    x, shifted = points.x, periods > 0
    wrapped = _wrapped(x, periods)
    turns = periods.to(x) * (noise(x, 1) * 4).round()

    def motion(y: Tensor) -> Tensor:
        value = record.field.value(points.moved(y)).cpu().double()
        return value - y.cpu().double() if record.system.discrete else value

    def change(y: Tensor) -> Tensor:
        difference = motion(y) - here
        if record.system.discrete:  # A map may wrap its angles, or add one to another.
            difference = _wrapped(difference, periods)
        return difference.abs().amax(0)

    here, eps = motion(wrapped), torch.finfo(x.dtype).eps
    parts = (periods.to(x) * _PART_TURN * noise(x, seed) for seed in (2, 3))
    sensitivity = torch.stack([change(wrapped + part) for part in parts]).amax(0)
    size = x.abs().amax(0).cpu().double()
    resolution = eps * math.tau * float((size[shifted] / periods[shifted]).max() + 4)
    rounding = 64 * eps * (here.abs().amax(0) + (size + 4 * periods) * record.system.discrete)
    allowed = (_MISMATCH + 16 * resolution) * sensitivity + rounding
    return all((change(y) <= allowed).all() for y in (x, wrapped + turns))


def _wrapped(x: Tensor, periods: Tensor) -> Tensor:
    exact = x.cpu().double()
    turns = (exact / periods).round().where(periods > 0, 0)
    return (exact - turns * periods).to(x)
