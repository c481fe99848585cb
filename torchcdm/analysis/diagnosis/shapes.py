"""Follow each orbit beyond the run, for as long as it takes to know its shape."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.angles import on_the_circle
from torchcdm.analysis.diagnosis.recurrence import (
    SHORTEST_PATH,
    Closure,
    Shape,
    flow_closure,
    is_steady,
    map_closure,
)
from torchcdm.analysis.diagnosis.survey import Survey
from torchcdm.audit.precision import numerical_error, sharpen
from torchcdm.audit.record import SAMPLES_PER_TURN, evenly, only, walk
from torchcdm.audit.signs import late_growth
from torchcdm.engines import Engine, Tangent
from torchcdm.fields.scattered import Points

_PASSES = ((1, 512), (1, 2048), (5, 2048), (29, 2048), (211, 2048))  # Stride, and samples.
_MOST_COLUMNS, _ENTRIES_AT_ONCE = 1024, 2**23
# Near a resonance a torus is filled slowly. The compiled engine follows an orbit that is regular
# but still of unknown shape for this many turns, within these multiples of the run's length.
_LONG_TURNS, _LEAST_LONGER, _MOST_LONGER = 8000, 2, 32
_FEWEST_TURNS = 10  # A shorter run says too little to be worth that.
_AFFORDABLE = 3e7  # Turns times the numbers in one derivative: a few seconds.
_GAIN = {torch.float32: 1e-3, torch.float64: 1e-1}  # Keeps the drift small over so many turns.
_LONG_SAMPLES = 8192
# Late in such a stretch, shear adds at most the first of these e-folds. An orbit that is still
# closing in on a cycle, even at a bifurcation, loses more than the second.
_SHEAR, _APPROACH = 1.7, 0.5
_DECADES = 1e6  # A variable of one sign that varies by this factor is taken by its logarithm.

_DRIVE_TIMES, _DRIVE_STATES = 16, 4
_DRIVE_MISMATCH = 0.1  # Of the drive's range, which is 1.6% of a period for a sine.


@dataclass(frozen=True)
class Scales:
    """What each member's path is measured against."""

    size: Tensor  # (B, n), of each variable.
    pull: Tensor  # (B,), the rate at which a cycle would attract, or 0.
    error: Tensor  # (B,), the rate at which numerical error builds up.


@dataclass(frozen=True)
class _Stretch:
    """Evenly spaced states of some members."""

    members: Tensor
    spacing: float
    x: Tensor  # (T, members, columns), in float64 on the CPU.
    growth: Tensor  # (T, members, k), of the tangent vectors since the first state.
    end: Tangent

    def paths(self) -> Iterator[tuple[int, np.ndarray]]:
        for member, x in zip(self.members.tolist(), self.x.unbind(1), strict=True):
            if len(x) >= SHORTEST_PATH and x.isfinite().all():
                yield member, x.numpy()


def find_shapes(survey: Survey, scales: Scales, passes: Tensor, regular: Tensor) -> list[Shape]:
    """Follow each member for up to `passes` (B,) ever longer stretches.

    Those that are `regular` and still unknown get a second look, far longer and more accurate.
    """
    shapes = _first_look(survey, scales, passes)
    unknown = torch.tensor([not (shape.period or shape.torus) for shape in shapes], device="cpu")
    long_enough = survey.frequency * survey.duration > math.tau * _FEWEST_TURNS
    wanted = regular & unknown & long_enough & (passes > 1)
    if wanted.any() and survey.autonomous and survey.record.engine.name == "fused":
        for member, shape in _second_look(survey, scales, wanted):
            shapes[member] = shape
    return shapes


def _first_look(survey: Survey, scales: Scales, passes: Tensor) -> list[Shape]:
    shapes, covered = [Shape() for _ in passes], torch.zeros_like(survey.steps())
    for number, (stride, count) in enumerate(_PASSES):
        known = [bool(shape.period) or (shape.torus and stride > 1) for shape in shapes]
        wanted = (
            ~torch.tensor(known, device="cpu") & (passes > number) & (covered < survey.duration)
        )
        covered = survey.steps() * stride * count
        for members, step in _groups(survey, wanted, count):
            block, fitting = _start(survey, step * stride, count)
            state, t = only(survey.states[block], members), survey.times[block]
            stretch = _follow(survey, survey.engine, state, members, t, step * stride, fitting)
            for member, x in stretch.paths():
                shape, charts = shapes[member], _charts(survey, scales, member, x)
                error = float(scales.error[member]) * stretch.spacing
                shape.steady |= any(is_steady(y, error) for y in charts)
                if stride == 1 or not survey.system.discrete:
                    closure = _closure(survey, scales, member, charts, stretch.spacing)
                    shape.period = closure.lag and closure.lag * stretch.spacing
                    is_open = closure.open and closure.steady
                    if is_open or stride == 1:
                        shape.open_for = is_open * stretch.spacing * len(x) / 2
    return shapes


def _second_look(survey: Survey, scales: Scales, wanted: Tensor) -> Iterator[tuple[int, Shape]]:
    """One long stretch for the averages and the tangent vectors, then a short one for returns."""
    record, discrete = survey.record, survey.system.discrete
    sharper = sharpen(record, wanted.nonzero()[:, 0], survey.duration, _GAIN[record.dtype])
    numbers = int(wanted.sum()) * record.operations.size * (record.columns + 1)
    engine, t, last = sharper.engine, survey.times[-1], len(survey.times) - 1
    error = numerical_error(engine.solver, engine.system.model.dtype, survey.frequency, discrete)
    scales = Scales(scales.size, scales.pull, error)
    across = 0 if discrete else 1  # The first tangent vector that is not along the orbit.
    for members, step in _groups(survey, wanted, _LONG_SAMPLES):
        turn = step * SAMPLES_PER_TURN
        reach = min(_MOST_LONGER * survey.duration, _AFFORDABLE / numbers * turn)
        reach = min(max(reach, _LEAST_LONGER * survey.duration), _LONG_TURNS * turn)
        count = min(_LONG_SAMPLES, int(reach / step))
        # An odd stride stays out of step with a short cycle.
        spacing = step * (int(reach / step / count) | 1)
        state, rows = sharper.start(survey.restart(last, members), members), sharper.rows(members)
        long = _follow(survey, engine, state, rows, t, spacing, count)
        short = _follow(survey, engine, long.end, rows, t, step, _PASSES[1][1])
        late = late_growth(long.growth)
        for column, member in enumerate(members.tolist()):
            far, near = long.x[:, column], short.x[:, column]
            if not (far.isfinite().all() and near.isfinite().all() and late[column, 0] < _SHEAR):
                continue
            charts = _charts(survey, scales, member, near.numpy())
            closure = _closure(survey, scales, member, charts, step)
            # With too few tangent vectors, only a steady gap can rule out a slow approach.
            seen = across < late.shape[1]
            keeps_off = bool(late[column, across] > -_APPROACH) if seen else closure.steady
            averaged = _charts(survey, scales, member, far.numpy())
            shape = Shape(
                period=closure.lag and closure.lag * step,
                open_for=(closure.open and keeps_off) * step * len(near) / 2,
                steady=any(is_steady(y, float(error[member]) * spacing) for y in averaged),
                neutral_for=spacing * count,
            )
            yield member, shape


def _groups(survey: Survey, wanted: Tensor, count: int) -> Iterator[tuple[Tensor, float]]:
    """Members that share a time between samples, as many at once as memory allows."""
    steps = survey.steps()
    at_once = max(1, _ENTRIES_AT_ONCE // count // min(survey.system.n, _MOST_COLUMNS))
    for step in steps[wanted].unique().tolist():
        for members in (wanted & (steps == step)).nonzero()[:, 0].split(at_once):
            yield members, step


def _start(survey: Survey, spacing: float, count: int) -> tuple[int, int]:
    """The block to start from, and how many samples fit, in no more than a run's length.

    A stretch goes on from the end. The drive may be unknown there, so a driven run is replayed.
    """
    times, block, span = survey.times, len(survey.times) - 1, survey.duration
    if not survey.autonomous:
        fitting = [index for index, t in enumerate(times) if t + spacing * count <= times[-1]]
        block = max([len(times) // 4, *fitting])
        span = times[-1] - times[block]
    return block, max(1, min(count, int(span / spacing)))


def _columns(survey: Survey) -> slice:
    return slice(None, None, math.ceil(survey.system.n / _MOST_COLUMNS))


def _follow(
    survey: Survey,
    engine: Engine,
    state: Tangent,
    rows: Tensor,
    t: float,
    spacing: float,
    count: int,
) -> _Stretch:
    x = [state.x[None, rows, _columns(survey)].cpu()]
    logs = [x[0].new_zeros(1, len(rows), min(2, state.frame.shape[2]))]
    for path, growth in walk(engine, state, t, spacing, count - 1):
        x.append(path.x[:, rows, _columns(survey)].cpu())
        logs.append(growth.logs[:, rows, :2].cpu())
        state = path.at(-1)
        survey.tick()
    return _Stretch(rows, spacing, torch.cat(x).double(), torch.cat(logs).double().cumsum(0), state)


def _closure(
    survey: Survey, scales: Scales, member: int, charts: list[np.ndarray], spacing: float
) -> Closure:
    """From the first chart in which the path closes, or clearly does not."""
    pull, error = (float(rate[member]) * spacing for rate in (scales.pull, scales.error))
    for y in charts:
        if survey.system.discrete:
            closure = map_closure(survey.autonomous, y, pull, error)
        else:
            closure = flow_closure(y, pull, error)
        if closure.open or (closure.lag and _drive_allows(survey, member, closure.lag * spacing)):
            return closure
    return Closure()


def _charts(survey: Survey, scales: Scales, member: int, x: np.ndarray) -> list[np.ndarray]:
    """The path in variables of size 1, in the order in which to try them.

    Populations that crash and recover look alike for most of a cycle, except in logarithms.
    """
    periods = survey.angles.periods[member, _columns(survey)].numpy()
    circles, plain = on_the_circle(x, periods), x[:, periods == 0]
    size = scales.size[member, _columns(survey)].numpy()[periods == 0]
    magnitude = np.abs(plain)
    linear = plain / np.maximum(size, magnitude.max(0))
    first, second = (half.max(0) for half in np.array_split(magnitude, 2))
    one_sign = (plain > 0).all(0) | (plain < 0).all(0)
    crashes = one_sign & (np.minimum(first, second) > _DECADES * magnitude.min(0))
    crashes &= second > first / _DECADES  # One that only decays is no part of the attractor.
    charts = [linear]
    if crashes.any():
        logs = np.log(magnitude[:, crashes])
        charts.insert(0, np.concatenate([linear[:, ~crashes], logs / np.ptp(logs, axis=0)], 1))
    return [np.concatenate([chart, circles], 1) for chart in charts]


def _drive_allows(survey: Survey, member: int, period: float) -> bool:
    """An orbit that repeats must meet the same field again, so its period is one of the drive."""
    if survey.autonomous or survey.system.discrete:  # A map's closure is tested at every step.
        return True
    latest = survey.times[-1] - period
    earliest = min(survey.times[len(survey.times) // 2], latest - period)
    fractions = torch.arange(_DRIVE_TIMES, dtype=torch.float64, device="cpu") * math.sqrt(2) % 1
    times = latest - fractions * (latest - max(earliest, survey.record.times[0]))
    late = survey.states[len(survey.states) // 2 :]
    x = torch.stack([late[i].x[member] for i in evenly(len(late), _DRIVE_STATES)])
    members = torch.full((len(x),), member, device="cpu")
    grid = x.expand(len(times), -1, -1)
    now, then = (
        survey.record.field.value(Points.along(t, members, grid)).view_as(grid)
        for t in (times, times + period)
    )
    extent = (now.amax(0) - now.amin(0)).amax(0)
    rounding = 64 * torch.finfo(x.dtype).eps * now.abs().amax((0, 1))
    return bool(((then - now).abs() <= _DRIVE_MISMATCH * extent + rounding).all())
