"""Choose points on and around a run's orbits, and take the field's fingerprint there."""

import math
from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.analysis.fingerprint import Fingerprint, Landmarks, summarise_inputs
from torchcdm.analysis.run import Run, evenly_spread
from torchcdm.audit import RecordedRun
from torchcdm.fields.probes import noise

# How many landmarks each member gets. Few members get the most, for a few milliseconds of work.
_MOST_PER_MEMBER = 1024
_USUAL_PER_MEMBER = 64
_FEWEST_PER_MEMBER = 4
# So many are shared among the members, as long as each has the usual number.
_SHARED_LANDMARKS = 2048
# With more numbers than this in the landmarks' states, each member has fewer than usual.
_MOST_NUMBERS = 2**18
# A field that takes one time, or one member, at once is called no more often than this.
_MOST_CALLS = 128
# A landmark is evaluated by torch, and costs up to a hundred compiled steps. So a compiled run gets
# one for every so many steps, or else a millisecond's worth, which is so many calls.
_COMPILED_STEPS_PER_LANDMARK = 4096
_FREE_CALLS = 8
# A few dozen states miss an orbit's extremes, so chords run on by this fraction of their length.
_CHORD_EXTENSION = 0.5


class _Points(NamedTuple):
    times: Tensor  # (L,), rising, in float64 on the CPU.
    x: Tensor  # (L, B, n)

    def select(self, places: Tensor | slice) -> "_Points":
        return _Points(self.times[places], self.x[places])


def take_fingerprint(record: RecordedRun, ended: Run) -> Fingerprint | None:
    """Of the whole run so far, with its earlier calls. A run that had none gets none."""
    if ended.fingerprint is None:
        return None
    system, earlier = record.system, ended.fingerprint.landmarks
    orbit = _recorded_orbit(record)
    start = earlier.x[0] if len(earlier.x) else orbit.x[0]

    end = max(record.times[-1], record.times[0] + 1)  # A map that is yet to step has one call too.
    landmarks = earlier
    for times, x in _candidates(orbit, _affordable_count(record, ended)):
        times = system.problem.call_times(times, end)
        vectors = _general_vectors(x, start)
        with suppress(Exception):  # The field may refuse states that are outside its domain.
            landmarks = earlier.followed_by(Landmarks.of(record.field, times, x, vectors))
            break

    most = 2 * _wanted_count(start)  # So that the file does not grow with each resumed call.
    if len(landmarks.times) > most:
        landmarks = landmarks.select(evenly_spread(landmarks.times, most))
    inputs = summarise_inputs(system, ended.t0, ended.t)
    return Fingerprint(system.problem.name, landmarks, inputs)


def _recorded_orbit(record: RecordedRun) -> _Points:
    """A member that has failed is back at its start."""
    times = torch.tensor(record.times, dtype=torch.float64, device="cpu")
    x = torch.stack([state.x for state in record.states])
    if record.finished.all():
        return _Points(times, x)
    finite = x.isfinite().all(2, keepdim=True)
    return _Points(times, x.where(finite, x[0].nan_to_num(1)))


def _candidates(orbit: _Points, count: int) -> list[_Points]:
    """Sets of at most `count` points, from the most telling to the surest to be in the domain."""
    visited = orbit
    if len(orbit.times) > count // 2:
        visited = orbit.select(evenly_spread(orbit.times, count // 2))
    chords = _points_on_chords(orbit, count - len(visited.times))
    both = _Points(torch.cat([visited.times, chords.times]), torch.cat([visited.x, chords.x]))
    in_order = both.select(both.times.argsort(stable=True))
    return [in_order, visited, orbit.select(slice(-1, None))]


def _wanted_count(x: Tensor) -> int:
    """How many landmarks each member gets from a long run."""
    size, n = x.shape
    share = max(_SHARED_LANDMARKS // size, _USUAL_PER_MEMBER)
    count = min(share, _MOST_PER_MEMBER, _MOST_NUMBERS // (size * n))
    return max(_FEWEST_PER_MEMBER, count)


def _affordable_count(record: RecordedRun, ended: Run) -> int:
    """How many landmarks for each member cost little beside the run."""
    system, steps = record.system, _steps_taken(record, ended)
    count = min(_wanted_count(ended.state.x), system.problem.samples_per_step * steps)
    if record.field.vectorised:
        free = record.affordable_points // record.size
    else:
        calls = record.size if system.plan.style == "loop" else 1
        count, free = min(count, _MOST_CALLS // calls), _FREE_CALLS // calls
    if record.engine.name == "fused":
        count = min(count, max(free, steps // _COMPILED_STEPS_PER_LANDMARK))
    return max(_FEWEST_PER_MEMBER, count)


def _steps_taken(record: RecordedRun, ended: Run) -> int:
    """Or a lower bound, if they are adaptive."""
    steps = record.problem.steps(record.solver, record.span)
    if steps is not None:
        return steps
    longest_step = float(ended.state.control[:, 1].nan_to_num(0).max())
    return math.ceil(record.span / longest_step) if longest_step > 0 else _MOST_PER_MEMBER


def _points_on_chords(orbit: _Points, count: int) -> _Points:
    """At `count` times, a point on the line from each member's last state to another of its own."""
    generator = torch.Generator().manual_seed(count)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")

    # Even times could fall in step with a drive.
    fractions = (torch.arange(count, device="cpu") + uniform(count)) / count
    times = orbit.times[0] + fractions * (orbit.times[-1] - orbit.times[0])

    last = orbit.x[(torch.searchsorted(orbit.times, times) - 1).clamp(min=0)]
    other = orbit.x[(len(orbit.x) * uniform(count)).long()]
    along = (1 + 2 * _CHORD_EXTENSION) * uniform(count, orbit.x.shape[1], 1) - _CHORD_EXTENSION
    x = last.lerp(other, along.to(last))

    # A variable that never changed sign, such as a population, keeps it.
    has_a_seen_sign = (x * orbit.x.amin(0) > 0) | (x * orbit.x.amax(0) > 0)
    return _Points(times, x.where(has_a_seen_sign & x.isfinite(), last))


def _general_vectors(x: Tensor, start: Tensor) -> Tensor:
    """General directions in the units of each variable, which do not fade if the state does.

    A variable that starts at zero shows no units, and gets a tenth of the largest one.
    """
    largest = start.abs().amax(1, keepdim=True)
    fallback = largest.where(largest > 0, 1) / 10
    size = start.abs().where(start != 0, fallback)
    return (x.abs() + size) * noise(x, 0)
