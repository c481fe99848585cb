"""Jumps in the field that an orbit crosses.

A neighbour reaches the surface at another time, which autograd does not see. Unless the field is
continuous there, the tangent vectors lack a factor, the saltation matrix.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.record import RecordedRun
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points, ScatteredField

_PIECES = 8  # Each round of the search cuts a chord into so many, and keeps one.
_LEAST_JUMP = 1e-4  # Of the range of that component on the orbit. A smaller one changes little.
_ROUNDING = 256  # In units of the last place: what round-off alone can put between two values.
_SAMPLES = 2048  # Along one stretch of an orbit.
_FEW_SAMPLES = 128  # The same, for a field that takes its points one at a time.
_STRETCHES = 3
_TRAVERSALS, _MOST_STEPS = 8, 2**18
_UNSUSPECTED_SHARE = 1 / 8  # Of a run on the slow engine, when no jump has shown itself.
_ENTRIES_AT_ONCE = 2**22

# A map is near the identity in a variable if, at its usual states, one step changes a perturbation
# by less than the first of these, and the variable by less than the second, as parts of its range.
_NEAR_IDENTITY, _SMALL_STEP = 0.35, 0.25

_FLOW_REASON = (
    "The orbit crosses a surface on which the field jumps, in variable {variable} near t={t:.4g}. "
    "Autograd does not see that neighbours cross at other times, so the tangent vectors and their "
    "exponents cannot be trusted. Smooth the jump, as with tanh(x / width) for sign(x)."
)
_MAP_REASON = (
    "The map takes small steps and then resets variable {variable} at a threshold, near step "
    "{t:.0f}. Autograd does not see that a neighbour jumps at another step, so the exponents are "
    "not those of the spiking or impacting system that the map steps through. Use the map from one "
    "reset to the next, or smooth the reset."
)


@dataclass(frozen=True)
class _Crossings:
    """Pairs of points just before and just after a jump."""

    before: Points
    after: Points
    jump: Tensor  # (M, n), in units of the least that counts.

    def __getitem__(self, rows: Tensor) -> "_Crossings":
        return _Crossings(self.before[rows], self.after[rows], self.jump[rows])


def find_jumps(record: RecordedRun, members: Tensor) -> list[Doubt]:
    """Among these members, those whose tangent vectors miss a jump after the transient."""
    if not record.operations.may_jump:
        return []
    at_once = max(1, _ENTRIES_AT_ONCE // (_SAMPLES * record.system.n))
    found = [part for group in members.split(at_once) for part in _examine(record, group)]
    if not found:
        return []
    reason = _MAP_REASON if record.system.discrete else _FLOW_REASON
    variable, t = int(found[0].jump[0].abs().argmax()) + 1, float(found[0].before.t[0])
    crossing = torch.cat([part.before.member for part in found]).unique()
    return Doubt.about(crossing, record.size, reason.format(variable=variable, t=t))


def _examine(record: RecordedRun, members: Tensor) -> Iterator[_Crossings]:
    """Follow the orbits closely for a stretch, and wherever the recorded states suggest a jump.

    The straight line between two distant states can cross a surface that the orbit goes round.
    """
    hints = _crossings(record, members, *record.paths(members, record.counted), _SAMPLES)
    chords = _SAMPLES if record.field.vectorised else _FEW_SAMPLES
    chords = min(chords, max(_FEW_SAMPLES, _ENTRIES_AT_ONCE // record.operations.size // _PIECES))
    samples = _steps_between_resets(record, members) if record.system.discrete else 0
    for index, spacing, count in _stretches(record, hints.before.t, max(chords, samples)):
        times, x = record.retrace(index, members, spacing, count)
        crossings = _crossings(record, members, times, x, chords)
        if len(crossings.before):
            yield crossings
            members = members[~torch.isin(members, crossings.before.member)]
        if not len(members):
            return


def _steps_between_resets(record: RecordedRun, members: Tensor) -> int:
    """Enough steps for a map that moves slowly to cross its range several times."""
    times, x = record.paths(members, record.counted)
    steps = (record.field.value(record.points(times, members, x)).view_as(x) - x).abs()
    extent = x.amax(0) - x.amin(0)
    needed = float((extent / steps.median(0).values).nan_to_num(0, 0).amax(1).median())
    return int(min(_TRAVERSALS * needed, _MOST_STEPS, _ENTRIES_AT_ONCE // x[0].numel()))


def _stretches(
    record: RecordedRun, hinted: Tensor, samples: int
) -> Iterator[tuple[int, float, int]]:
    """The recorded state to start from, the time between samples, and their number."""
    thorough = len(hinted) or record.engine.name == "fused"
    span = record.duration * (1 if thorough else _UNSUSPECTED_SHARE)
    spacing = record.sample_spacing
    count = max(1, min(samples, round(span / spacing)))
    yield max(record.counted, record.before(record.times[-1] - count * spacing)), spacing, count
    if count * spacing / record.duration > 0.99:
        return
    last = len(record.times) - 2
    blocks = torch.tensor([min(record.before(t), last) for t in hinted.tolist()], device="cpu")
    indices, counts = blocks.unique(return_counts=True)
    for index in indices[counts.argsort(descending=True, stable=True)][:_STRETCHES].tolist():
        span = record.times[index + 1] - record.times[index]
        coarser = max(spacing, record.whole_steps(span / samples), key=abs)
        yield index, coarser, math.ceil(span / coarser)


def _crossings(
    record: RecordedRun, members: Tensor, times: Tensor, x: Tensor, most: int
) -> _Crossings:
    """The jumps that matter, on the chords between the states (T, members, n) of some paths.

    Of a path with over `most` chords, the longest are searched.
    """
    field, points = record.field, record.points(times, members, x)
    lengths = (x.diff(dim=0).abs() / (x.amax(0) - x.amin(0))).nan_to_num(0).amax(2)
    chosen = lengths.topk(min(most, len(lengths)), 0).indices.sort(0).values.cpu()
    rows = (chosen * len(members) + torch.arange(len(members), device="cpu")).flatten()
    starts, ends = points[rows], points[rows + len(members)]
    values = field.value(starts + ends).view(-1, *x.shape[1:]).nan_to_num(0, 0, 0)
    extent = values.amax(0) - values.amin(0)
    least = _LEAST_JUMP * extent + _ROUNDING * torch.finfo(x.dtype).eps * values.abs().amax(0)
    least = least.clamp(min=torch.finfo(x.dtype).tiny)
    if record.system.discrete:  # There is no time between two steps.
        starts = ends.moved(starts.x)
    crossings = _locate(field, starts, ends, least.repeat(len(chosen), 1))
    if not len(crossings.before):
        return crossings
    place = torch.searchsorted(members, crossings.before.member)
    if record.system.discrete:
        slow = _is_near_identity(record, members, extent)[place]
        return crossings[_resets(field, crossings, slow, extent[place], least[place]).cpu()]
    clocks = (extent == 0)[place]  # A variable that moves at a constant speed is only a time.
    return crossings[_depends_on_state(field, crossings, clocks, least[place]).cpu()]


def _locate(field: ScatteredField, starts: Points, ends: Points, least: Tensor) -> _Crossings:
    """Narrow each chord down to a jump of at least `least` (M, n), or drop it.

    A jump is an increment that stands out from its neighbours, and that keeps its size as the
    chord shrinks. That of a smooth bend or of a kink shrinks with it.
    """
    eps = torch.finfo(starts.x.dtype).eps
    rounds = round(0.75 * math.log(1 / eps) / math.log(_PIECES))  # To within a few digits of eps.
    fractions = torch.arange(-1, _PIECES + 2, dtype=torch.float64, device="cpu") / _PIECES
    jump = earlier = least
    for number in range(rounds):
        if not len(starts):
            break
        grid = _between(starts, ends, fractions)
        increments = field.value(grid).unflatten(0, (-1, len(starts))).diff(dim=0) / least
        excess = increments[1:-1] - (increments[:-2] + increments[2:]) / 2
        sizes, pieces = excess.abs().nan_to_num(0, 0).amax(2).max(0)
        kept = (sizes > 1).nonzero()[:, 0].cpu()
        first = (pieces.cpu()[kept] + 1) * len(starts) + kept
        jump, least = increments[1:-1][pieces[kept], kept], least[kept]
        starts, ends = grid[first], grid[first + len(starts)]
        earlier = jump if number == rounds - 3 else earlier[kept]
    size = jump.abs().amax(1)
    return _Crossings(starts, ends, jump)[((size > 1) & (size > earlier.abs().amax(1) / 2)).cpu()]


def _between(starts: Points, ends: Points, fractions: Tensor) -> Points:
    """Points on each chord, in the order of `fractions`. Times stay within the chord's own."""
    t = starts.t + fractions.clamp(0, 1)[:, None] * (ends.t - starts.t)
    x = torch.lerp(starts.x, ends.x, fractions.to(starts.x)[:, None, None])
    return Points(t.flatten(), starts.member.repeat(len(fractions)), x.flatten(0, 1))


def _depends_on_state(
    field: ScatteredField, crossings: _Crossings, clocks: Tensor, least: Tensor
) -> Tensor:
    """Whether the same jump lies between two nearby states, at one time.

    If it does not, it is a jump in time alone, and every neighbour meets it at once.
    """
    before, x = crossings.before, crossings.before.x
    chord = (crossings.after.x - x).abs()
    reach = 16 * (chord + torch.finfo(x.dtype).eps * x.abs()) + torch.finfo(x.dtype).tiny
    component = crossings.jump.abs().argmax(1, keepdim=True)
    size = (crossings.jump * least).gather(1, component).abs()
    found = torch.zeros_like(size, dtype=torch.bool)

    def difference(shift: Tensor) -> Tensor:
        ahead, behind = (field.value(before.moved(x + sign * shift)) for sign in (1, -1))
        return (ahead - behind).gather(1, component).abs()

    for seed, factor in enumerate((1, 1, 64)):  # A surface that moves may outrun the state.
        shift = (factor * reach * noise(x, seed)).where(~clocks, 0)
        across = difference(shift)
        found |= (across > size / 2) & (difference(4 * shift) < 2 * across)
    return found[:, 0]


def _is_near_identity(record: RecordedRun, members: Tensor, extent: Tensor) -> Tensor:
    """In which variables (members, n) the map usually takes a small step, as a solver's does."""
    times, x = record.paths(members, record.counted)
    points = record.points(times, members, x)
    stability = record.field.stability(points)
    v = (extent * noise(x, 0)).flatten(0, 1)
    change, step = stability.apply(v[..., None])[..., 0] - v, stability.value - points.x
    usual_change, usual_step = (d.view_as(x).abs().median(0).values for d in (change, step))
    return (usual_change < _NEAR_IDENTITY * extent) & (usual_step < _SMALL_STEP * extent)


def _resets(
    field: ScatteredField, crossings: _Crossings, slow: Tensor, extent: Tensor, least: Tensor
) -> Tensor:
    """Whether a `slow` variable is reset, so that the two sides go separate ways.

    They do not for an angle that is wrapped: its two images are the same point of the circle. Nor
    is it a reset if it stretches, as a branch of the baker's map does.
    """
    jumped = crossings.jump.abs() > 1
    v = (extent * noise(extent, 0).sign()).where(jumped, 0)
    images, steps, stretches = [], [], []
    for side in (crossings.before, crossings.after):
        stability = field.stability(side)
        images.append(side.moved(stability.value))
        steps.append(((stability.value - side.x) / extent).where(jumped, 0).abs().amax(1))
        pushed = stability.apply(v[..., None])[..., 0]
        stretches.append((pushed / extent).where(jumped, 0).abs().amax(1))
    stretch = torch.where(
        steps[0] > steps[1], stretches[0], stretches[1]
    )  # On the side that is reset.
    first, second = (field.value(image) for image in images)
    apart = ((first - second).abs() > least) & jumped
    return (apart & slow).any(1) & (stretch < 1 + _NEAR_IDENTITY)
