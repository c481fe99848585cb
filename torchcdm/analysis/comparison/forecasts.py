"""The scores along single orbits: how long a forecast holds, and how well the Jacobians match.

Their baselines are those of analogues, as Lorenz (1969) proposed: for a state of the reference, the
nearest one from an independent stretch of its run.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.analysis.comparison.samples import Yardstick
from torchcdm.analysis.comparison.scores import Score
from torchcdm.analysis.comparison.subjects import Subject
from torchcdm.audit.replay import evenly
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points

_FORECASTS = 64
_START_TIMES = 8  # Those of a driven system share so many, since each needs a run of its own.
_CANDIDATE_ENTRIES = 2**18  # Of the states among which analogues are sought.
_LONGEST_FORECAST = 32  # In cycles, and no more than a quarter of the run.
# A forecast holds while its root mean square error is below this share of the spread, as in Pathak
# and co-workers (2018).
VALID_ERROR = 0.4
# The model's forecasts must hold for this share of the analogues' time. Both medians are noisy.
_SHARE_OF_ANALOGUES = 0.7

# The Jacobians may differ by as much as at an analogue, within these bounds. In many dimensions no
# analogue is near, and that must not excuse a wrong Jacobian.
_JACOBIAN_LIMITS = (0.01, 0.1)
_MOST_COLUMNS = 32  # A larger Jacobian is compared along so many random directions.


@dataclass(frozen=True)
class Analogues:
    """Some places in the reference's samples, each with the nearest of an independent stretch.

    A place is a row (index of the sample, index of the orbit).
    """

    places: Tensor
    nearest: Tensor
    horizon: int  # So many samples follow each.

    @classmethod
    def of(cls, yardstick: Yardstick, last_start: int | None, seed: int) -> "Analogues | None":
        """None if there is no room. With `last_start`, they share a few times before that."""
        values, generator = yardstick.samples.values, torch.Generator().manual_seed(seed)
        count, size, variables = values.shape
        horizon = min(count // 4, _LONGEST_FORECAST * yardstick.cycle)
        room = count - horizon
        if not yardstick.moves or horizon < 2 or room <= 2 * yardstick.cycle:
            return None

        def drawn(limit: int, number: int) -> Tensor:
            return torch.randint(limit, (number,), generator=generator, device="cpu")

        indices = drawn(room, _FORECASTS)
        if last_start is not None:
            indices = drawn(max(1, min(room, last_start - horizon)), _START_TIMES)
            indices = indices.repeat(min(size, _FORECASTS // _START_TIMES))
        places = torch.stack([indices, drawn(size, len(indices))], 1)
        flat = evenly(room * size, max(_FORECASTS, _CANDIDATE_ENTRIES // variables))
        candidates = torch.stack([flat // size, flat % size], 1)
        own, others = (yardstick.standardised(values[*p.T]) for p in (places, candidates))
        gaps = torch.cdist(own, others)
        gaps[(places[:, :1] - candidates[:, 0]).abs() < yardstick.cycle] = torch.inf
        return cls(places, candidates[gaps.argmin(1)], horizon)

    def futures(self, yardstick: Yardstick, places: Tensor) -> Tensor:
        """(horizon + 1, places, m)."""
        ahead = torch.arange(self.horizon + 1, device="cpu")[:, None]
        return yardstick.samples.values[places[:, 0] + ahead, places[:, 1]]

    def points(self, yardstick: Yardstick) -> Points:
        samples, (indices, orbits) = yardstick.samples, self.places.T
        times = samples.first + samples.interval * indices.double()
        return Points(times, samples.members[orbits], samples.values[indices, orbits])


@dataclass(frozen=True)
class ForecastErrors:
    """The errors (horizon + 1, forecasts) of the model and of the analogues, in spreads."""

    model: Tensor
    analogues: Tensor
    interval: float

    def valid_time(self, errors: Tensor) -> float:
        """The median time up to the last sample that is still close."""
        held = (errors < VALID_ERROR).cumprod(0).sum(0)
        return self.interval * float((held - 1).clamp(min=0).double().quantile(0.5))


def forecast_errors(
    model: Subject,
    reference: Subject | None,
    states: Points,
    yardstick: Yardstick,
    analogues: Analogues,
) -> ForecastErrors | None:
    """From the reference's states, or from the model's own `states` if it is only observed."""
    interval = yardstick.samples.interval
    ahead = interval * torch.arange(analogues.horizon + 1, dtype=torch.float64, device="cpu")
    truth = own_future = analogues.futures(yardstick, analogues.places)
    if model.observe is None:
        forecast = _forecast(model, analogues.points(yardstick), ahead)
    elif reference is not None:
        last = yardstick.samples.first + interval * (len(yardstick.samples.values) - 1)
        starts = states[states.t + ahead[-1] <= last]
        starts = starts[evenly(len(starts), _FORECASTS)]
        forecast = _forecast(model, starts, ahead)
        truth = _forecast(reference, starts.moved(forecast[0]), ahead)
    else:
        return None

    def errors(first: Tensor, second: Tensor) -> Tensor:
        return ((first - second) / yardstick.units).square().mean(2).sqrt().nan_to_num(torch.inf)

    of_analogues = errors(analogues.futures(yardstick, analogues.nearest), own_future)
    return ForecastErrors(errors(forecast, truth), of_analogues, interval)


def valid_time_score(errors: ForecastErrors, rate: float | None) -> Score:
    """`rate` is the largest exponent, if that is positive."""
    value, baseline = errors.valid_time(errors.model), errors.valid_time(errors.analogues)
    limit = max(_SHARE_OF_ANALOGUES * baseline, errors.interval if baseline else 0)
    horizon = errors.interval * (len(errors.model) - 1)
    details = {"horizon": horizon} | ({} if rate is None else {"lyapunov_times": value * rate})
    length = f"{'at least ' if value == horizon else ''}{value:.3g}"
    length += "" if rate is None else f", or {value * rate:.2g} Lyapunov times"
    agrees = value >= limit
    finding = (
        f"Forecasts stay close for {length}{'.' if agrees else ', which is too short.'} The most "
        f"similar stretch of the reference's own run stays close for {baseline:.3g}."
    )
    return Score(value, baseline, limit, agrees, finding, details)


def jacobian_score(
    model: Subject, reference: Subject, yardstick: Yardstick, analogues: Analogues | None
) -> Score:
    """‖A − A_ref‖/‖A_ref‖ along the reference's orbit, with each variable in its own spread."""
    if analogues is None:  # The reference is at rest, and its own analogue.
        places = torch.tensor([[len(yardstick.samples.values) - 1, 0]], device="cpu")
        analogues = Analogues(places, places, 0)
    points = analogues.points(yardstick)
    beside = points.moved(yardstick.samples.values[*analogues.nearest.T])
    size = len(yardstick.units)
    if size > _MOST_COLUMNS:
        columns = noise(yardstick.units, 0, _MOST_COLUMNS)
    else:
        columns = torch.ones_like(yardstick.units).diag()

    def images(subject: Subject, at: Points) -> Tensor:
        last_call = subject.system.problem.last_call(float(subject.own_times(at.t).max()))
        times = subject.own_times(at.t).clamp(max=max(last_call, subject.own(subject.t0)))
        own = Points(times, at.member % len(subject.x), at.x.to(subject.x))
        frame = (yardstick.units[:, None] * columns).to(subject.x).expand(len(at), -1, -1)
        return subject.field.stability(own).apply(frame).cpu() / yardstick.units[:, None]

    exact = images(reference, points)

    def mismatch(found: Tensor) -> float:
        if found.equal(exact):
            return 0.0
        return float(((found - exact).norm() / exact.norm()).nan_to_num(torch.inf, torch.inf))

    value, baseline = mismatch(images(model, points)), mismatch(images(reference, beside))
    limit = min(max(baseline, _JACOBIAN_LIMITS[0]), _JACOBIAN_LIMITS[1])
    finding = f"Along the reference's orbit, the model's Jacobian is off by {value:.1%}."
    return Score(value, baseline, limit, value <= limit, finding)


def _forecast(subject: Subject, starts: Points, ahead: Tensor) -> Tensor:
    """What the subject shows at these times after each start, (times, starts, m)."""
    times = starts.t if subject.is_driven else torch.full_like(starts.t, subject.t0)
    forecast = ahead.new_empty(len(ahead), len(starts), subject.size)
    for t in times.unique():
        members = starts.member[times == t] % len(subject.x)
        states, _ = subject.run(members, starts.x[times == t], t + ahead)
        forecast[:, times == t] = subject.shown(members, t + ahead, states)
    return forecast
