"""Compare a model with the true system, or with measurements of it."""

import math
from dataclasses import replace
from typing import Unpack

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, Params, StateLike
from torchcdm.analysis.comparison.blocks import FEWEST_BLOCKS
from torchcdm.analysis.comparison.evidence import Evidence
from torchcdm.analysis.comparison.exponents import spectrum_score
from torchcdm.analysis.comparison.forecasts import (
    Analogues,
    forecast_errors,
    jacobian_score,
    valid_time_score,
)
from torchcdm.analysis.comparison.long_run import distribution_score, power_score
from torchcdm.analysis.comparison.noise import Noise
from torchcdm.analysis.comparison.pairing import Pair, pair_up
from torchcdm.analysis.comparison.report import Comparison
from torchcdm.analysis.comparison.samples import Samples, Yardstick
from torchcdm.analysis.comparison.scores import Score
from torchcdm.analysis.comparison.series import Series, paths_of
from torchcdm.analysis.comparison.slips import aliased_rhythm, other_order
from torchcdm.analysis.comparison.subjects import Exponents, Subject
from torchcdm.analysis.progress import progress_bar
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.errors import checked_keywords, integer, one_warning_for_each_cause, warn
from torchcdm.fields import own_modes
from torchcdm.fields.scattered import Points
from torchcdm.methods import SolverOptions

_MOST_EXPONENTS = 10  # By default.
_FEWEST_MEASUREMENTS = 64
_CLEAR_ERRORS = 3  # An exponent gives a Lyapunov time if it is positive by so many standard errors.
_ORDER = ("spectrum", "distribution", "power", "valid_time", "jacobian")


@checked_keywords
@torch.no_grad()
@own_modes()
def compare(
    model: FieldLike,
    reference: FieldLike | Series,
    x0: StateLike,
    duration: float,
    *,
    observe: FieldLike | None = None,
    step: float | None = None,
    transient: float | None = None,
    k: int | None = None,
    params: Params | None = None,
    t0: float = 0.0,
    seed: int = 0,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Comparison:
    """Whether the model has the reference's dynamics, as far as a finite run can tell.

    The scores are `spectrum`, `distribution`, `power`, `valid_time` and `jacobian`. Each has a
    baseline, which the reference gets against an independent stretch of itself. The starts are
    pooled. A score that the reference cannot support is left out.

    Args:
        model: a function or module f(t, x) or f(x), or a `Map`.
        reference: another such field, or measured data as a `Series`. A map's step is one sample.
        x0: one start (n,) of the model, or a batch (B, n). A reference field starts there too.
        duration: the time, or the number of steps of a model that is a map.
        observe: a function from the model's state to the reference's variables.
        step: where a map is compared with a flow, the time that one of its steps stands for.
        transient: the time that comes first and is not used. A tenth of `duration` by default.
        k: how many exponents. By default as many as both have, up to 10.
        params: a value for each start, of an attribute or a keyword of the model.
        t0: the time of `x0`, and of the first sample of a series.
        seed: of the first frame, and of the scores' random choices.
        progress: whether to show a bar. By default, only a long run does.
        **solver: as in `SolverOptions`, for whichever of the two is a flow.

    Returns:
        A `Comparison`, with a `Score` under each name in `scores`.

    Example:
        >>> import torchcdm as cdm
        >>> result = compare(cdm.systems.Henon(a=1.3), cdm.systems.Henon(), [0.1, 0.1], 2000)
        >>> result.scores["spectrum"].agrees
        False
    """
    seed = integer("seed", seed, 0)
    pair = pair_up(model, reference, x0, duration, observe, step, transient, params, t0, solver)
    most = min(subject.system.n for subject in (pair.model, pair.field) if subject is not None)
    if k is None:
        k = 1 if pair.field is None else min(most, _MOST_EXPONENTS)
    elif integer("k", k) > most:
        raise ValueError(f"k must be at most {most}, the size of the smaller state, but got {k}.")
    with one_warning_for_each_cause(), progress_bar(progress, "Comparison") as tick:
        return _examine(pair, k, seed, tick)


def _examine(pair: Pair, k: int, seed: int, tick: Tick) -> Comparison:
    model, field = pair.model, pair.field
    first, (interval, count) = model.t0 + pair.transient, pair.sampling()
    yardstick = _yardstick(pair, interval, count, part_of(tick, 0, 0.1))
    samples, states = model.sample(first, interval, count, part_of(tick, 0.1, 0.1))

    def exponents(subject: Subject | None, members: Tensor, done: float) -> Exponents | None:
        if subject is None or not len(members):
            return None
        return subject.exponents(
            members, pair.transient, pair.span, k, seed, part_of(tick, done, 0.35)
        )

    own_rates = exponents(model, samples.members, 0.2)
    true_rates = exponents(field, yardstick.samples.members, 0.55)
    if field is None:
        scores = _scores_against_data(model, samples, states, yardstick, seed)
    else:
        scores = _long_run_scores(samples, yardstick, seed)
    if true_rates is not None:
        unknown = replace(true_rates, value=true_rates.value * torch.nan)
        scores["spectrum"] = spectrum_score(own_rates or unknown, true_rates)

    is_driven = any(subject is not None and subject.is_driven for subject in (model, field))
    analogues = Analogues.of(yardstick, count if is_driven else None, seed)
    errors = None
    if analogues is not None and (len(states) or model.observe is None):
        errors = forecast_errors(model, field, states, yardstick, analogues)
    if errors is not None:
        scores["valid_time"] = valid_time_score(errors, _positive_rate(true_rates or own_rates))
    if field is not None and model.observe is None and model.counts_steps == field.counts_steps:
        scores["jacobian"] = jacobian_score(model, field, yardstick, analogues)

    evidence = Evidence.of(samples, yardstick, own_rates, true_rates, errors)
    ordered = {name: scores[name] for name in _ORDER if name in scores}
    return Comparison(ordered, _title=pair.title, _evidence=evidence)


def _yardstick(pair: Pair, interval: float, count: int, tick: Tick) -> Yardstick:
    """The reference's samples, once they are known to be enough."""
    if isinstance(pair.reference, Series):
        return _measured(pair.reference, interval, pair.model.t0)
    field = pair.reference
    samples, _ = field.sample(field.t0 + pair.transient, interval, count, tick)
    if not len(samples.members):
        raise ValueError("the reference diverged or stalled from every start. Try other starts.")
    if samples.lost:
        warn(f"The reference failed from {samples.lost} of {len(field.x)} starts, now left out.")
    yardstick = Yardstick(samples, field.x.abs().amax(0).cpu().double())
    if yardstick.cycles < FEWEST_BLOCKS:
        warn(
            f"The reference turns only about {yardstick.cycles:.1f} times, so this run is too "
            "short to judge its long-run behaviour. Use a longer duration, or more starts."
        )
    return yardstick


def _measured(series: Series, interval: float, t0: float) -> Yardstick:
    paths = paths_of(series)[:: round(interval / series.dt)]
    count, size, variables = paths.shape
    if count * size < _FEWEST_MEASUREMENTS or count < FEWEST_BLOCKS:
        raise ValueError(
            f"the series is too short to judge: it has {count} samples, and needs at least "
            f"{_FEWEST_MEASUREMENTS}. Time must be its first axis."
        )
    samples = Samples(paths, interval, t0, torch.arange(size, device="cpu"))
    yardstick = Yardstick(samples, paths.new_zeros(variables))
    if yardstick.cycles < FEWEST_BLOCKS:
        raise ValueError(
            f"the series is too short to judge: its {count} samples cover only about "
            f"{yardstick.cycles:.1f} turns of its motion, and at least {FEWEST_BLOCKS} are needed. "
            "Record for longer, or remove a trend or a column of times."
        )
    return yardstick


def _long_run_scores(samples: Samples, yardstick: Yardstick, seed: int) -> dict[str, Score]:
    """A model has another distribution if it fails from more starts than the reference does."""
    survivors = len(samples.members)
    failure = f"The model failed from {samples.lost} of {samples.lost + survivors} starts."
    if not survivors:
        own = distribution_score(yardstick.samples, yardstick, seed)
        return {"distribution": replace(own, value=math.inf, agrees=False, finding=failure)}
    distribution = distribution_score(samples, yardstick, seed)
    if samples.lost > yardstick.samples.lost:
        finding = f"{failure} The scores are those of the others."
        distribution = replace(distribution, agrees=False, finding=finding)
    power = power_score(samples, yardstick, seed)
    return {"distribution": distribution} | ({} if power is None else {"power": power})


def _scores_against_data(
    model: Subject, samples: Samples, states: Points, yardstick: Yardstick, seed: int
) -> dict[str, Score]:
    """The long-run scores, which allow for the data's noise, and name a likely slip in them."""
    aliased = aliased_rhythm(model, states, yardstick) if len(states) else None
    noise = Noise.of(yardstick, samples)
    if noise is not None:
        samples = noise.added_to(samples, seed)
    scores = _long_run_scores(samples, yardstick, seed)

    distribution, power = scores["distribution"], scores.get("power")
    notes = [distribution.finding, noise and noise.note]
    if not distribution.agrees and not samples.lost:
        notes.append(other_order(samples, yardstick, seed))
    scores["distribution"] = replace(distribution, finding=" ".join(filter(None, notes)))
    if aliased and power is not None and not power.agrees:
        scores["power"] = replace(power, finding=aliased)
    return scores


def _positive_rate(exponents: Exponents | None) -> float | None:
    if exponents is None:
        return None
    rate, error = float(exponents.value[0]), float(exponents.error[0])
    return rate if rate > _CLEAR_ERRORS * max(error, 1 / exponents.duration) else None
