"""Choose points along a run's trail, and take the field's fingerprint there."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torchcdm.analysis.fingerprint import (
    Fingerprint,
    Landmarks,
    summarise_inputs,
    takes_all_times_at_once,
)
from torchcdm.analysis.run import Run, evenly_spread
from torchcdm.audit import RecordedRun
from torchcdm.fields.probes import noise

# How many landmarks each member gets. Few members get the most, for a few milliseconds of work.
_MOST_TIMES, _USUAL_TIMES, _FEWEST_TIMES = 1024, 64, 8
_POINTS = 2048  # Shared among the members, as long as each has the usual number.
_NUMBERS = 2**18  # In the landmarks' states, beyond which each member has fewer than usual.
_CALLS = 128  # Of a field that takes one time, or one member, at once.
# A few dozen states miss an orbit's extremes, so chords run on by this fraction of their length.
_OVERHANG = 0.5


def take_fingerprint(record: RecordedRun, ended: Run) -> Fingerprint | None:
    """Of the whole run so far, with its earlier calls. A run that had none gets none."""
    if ended.fingerprint is None:
        return None
    system, earlier = record.system, ended.fingerprint.landmarks
    times = torch.tensor(record.times, dtype=torch.float64, device="cpu")
    states = _without_failures(torch.stack([state.x for state in record.states]))
    start = earlier.x[0] if len(earlier.x) else states[0]
    count = _affordable(record, ended)
    kept = evenly_spread(times, count // 2) if len(times) > count // 2 else slice(None)
    visited = times[kept], states[kept]
    with_chords = _merged(visited, _chords(times, states, count - len(visited[0])))
    landmarks = earlier
    for when, x in (with_chords, visited, (times[-1:], states[-1:])):
        when = system.problem.call_times(when, ended.t)
        with suppress(Exception):  # The field may refuse states that are outside its domain.
            landmarks = earlier.followed_by(Landmarks.of(system, when, x, _vectors(x, start)))
            break
    most = 2 * _wanted(start)
    if len(landmarks.times) > most:
        landmarks = landmarks.select(evenly_spread(landmarks.times, most))
    inputs = summarise_inputs(system, ended.t0, ended.t)
    return Fingerprint(system.problem.name, landmarks, inputs)


def _wanted(x: Tensor) -> int:
    """How many landmarks each member gets from a long run."""
    size, n = x.shape
    count = min(max(_POINTS // size, _USUAL_TIMES), _MOST_TIMES, _NUMBERS // (size * n))
    return max(_FEWEST_TIMES, count)


def _affordable(record: RecordedRun, ended: Run) -> int:
    """How many landmarks for each member cost little beside the run."""
    system, x = record.system, record.states[0].x
    count = _wanted(x)
    if system.plan.style == "loop":
        count = min(count, _CALLS // len(x))
    elif not takes_all_times_at_once(system, record.times[0], x.nan_to_num(1)):
        count = min(count, _CALLS)
    span = record.times[-1] - record.times[0]
    steps = system.problem.steps(record.solver, span)
    if steps is None:
        longest = float(ended.state.control[:, 1].nan_to_num(0).max())
        steps = math.ceil(span / longest) if longest > 0 else count
    return max(_FEWEST_TIMES, min(count, system.problem.samples_per_step * steps))


def _without_failures(states: Tensor) -> Tensor:
    """States (T, B, n), in which a member that has failed is back at its start."""
    return states.where(states.isfinite().all(2, keepdim=True), states[0].nan_to_num(1))


def _chords(times: Tensor, states: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At `count` times, a point on the line from each member's last state to another of its own."""
    generator = torch.Generator().manual_seed(count)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")

    # Even times could fall in step with a drive.
    fractions = (torch.arange(count, device="cpu") + uniform(count)) / count
    when = times[0] + fractions * (times[-1] - times[0])
    near = states[(torch.searchsorted(times, when) - 1).clamp(min=0)]
    far = states[(len(states) * uniform(count)).long()]
    share = (1 + 2 * _OVERHANG) * uniform(count, states.shape[1], 1) - _OVERHANG
    x = near.lerp(far, share.to(near))
    # A variable that never changed sign, such as a population, keeps it.
    allowed = (x * states.amin(0) > 0) | (x * states.amax(0) > 0)
    return when, x.where(allowed & x.isfinite(), near)


def _merged(first: tuple[Tensor, Tensor], second: tuple[Tensor, Tensor]) -> tuple[Tensor, Tensor]:
    times, order = torch.cat([first[0], second[0]]).sort(stable=True)
    return times, torch.cat([first[1], second[1]])[order]


def _vectors(x: Tensor, start: Tensor) -> Tensor:
    """General directions in the units of each variable, which do not fade if the state does."""
    largest = start.abs().amax(1, keepdim=True)
    size = start.abs().where(start != 0, largest.where(largest > 0, 1) / 10)
    return (x.abs() + size) * noise(x, 0)
