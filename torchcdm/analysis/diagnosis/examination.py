"""Say what kind of motion a model has, how sure that is, and where it stretches."""

import math
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis import evidence
from torchcdm.analysis.diagnosis.evidence import Motion, Signs
from torchcdm.analysis.diagnosis.recurrence import Shape
from torchcdm.analysis.diagnosis.report import Check, Report
from torchcdm.analysis.diagnosis.shapes import Scales, find_shapes
from torchcdm.analysis.diagnosis.survey import Samples, Survey
from torchcdm.analysis.diagnosis.verdicts import Case, decide
from torchcdm.analysis.lyapunov import begin
from torchcdm.analysis.measurement import Measurement, measure, warn_of_doubts
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.resume import reopen
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.statistics import standard_error
from torchcdm.audit import Doubt
from torchcdm.audit.precision import numerical_error
from torchcdm.audit.signs import find_false_signs
from torchcdm.engines import Growth
from torchcdm.engines.memory import require_memory
from torchcdm.fields import own_modes

_TRACED_UP_TO = 16  # Integrating Tr A costs n columns: do so for a small n, or if k is near n.
_COPIES = 256  # Of the batch's state, in the log and the samples.
_SUM_TOLERANCE = 0.01


@torch.no_grad()
@own_modes()
def diagnose(
    field: Any,
    x0: Any,
    duration: float,
    *,
    transient: float | None = None,
    k: int | None = None,
    params: Mapping[str, Any] | None = None,
    t0: float | None = None,
    seed: int | None = None,
    resume: Spectrum | None = None,
    progress: bool | None = None,
    **solver: Any,
) -> Report:
    """The Lyapunov spectrum from each start, checked, with a verdict and its reason.

    The arguments are those of `lyapunov_spectrum`. The verdicts are `fixed point`, `periodic`,
    `quasi-periodic`, `chaotic`, `hyperchaotic`, `entrained`, `diverged` and `undecided`.

    >>> diagnose(lambda x: 1 - x, [3.0], 10).verdict
    'fixed point'
    """
    if resume is None:
        system, run = begin(field, x0, duration, transient, k, params, t0, seed, solver)
    else:
        given = {"transient": transient, "k": k, "t0": t0, "seed": seed}
        system, run = reopen(field, x0, duration, resume, params, given, solver)
    x, n, k = run.state.x, system.n, run.lost.shape[1]
    require_memory((_COPIES + 4 * k) * x.nbytes, x, k)
    traced = not system.discrete and n <= max(_TRACED_UP_TO, 2 * k)
    measured = measure(system, run, duration, progress, trace=traced, thorough=True)
    warn_of_doubts(measured.spectrum)
    with progress_bar(progress, "Examining the orbit") as tick:
        report = _report(measured, Survey(measured.record, tick), traced)
        tick(1)
    return report


def _report(measured: Measurement, survey: Survey, traced: bool) -> Report:
    spectrum, run = measured.spectrum, measured.spectrum._run
    assert run is not None
    system, x, (size, k) = survey.system, run.state.x, run.lost.shape
    history = spectrum.history.cpu().double().reshape(-1, size, k)
    exponents = history[-1]
    samples = survey.sample(k)
    error = numerical_error(run.solver, x.dtype, survey.frequency, system.discrete)
    # At a stiff sink f is round-off, and its frequency is not that of the leading exponents.
    bias = numerical_error(
        run.solver, x.dtype, survey.frequency.minimum(survey.pace), system.discrete
    )
    signs = evidence.read_signs(run.times, history, survey.frequency, bias)
    motion = evidence.read_motion(run, survey, samples, exponents, signs)
    flow, flow_error, total = _volume(survey, samples, measured.growth, exponents, error, traced)
    checks = {
        "sum": total,
        "zero": _zero(survey, exponents, signs, motion),
        "drift": _worst(signs.drift, signs.drift_limit),
    }
    ok, brief = run.state.status.cpu() == 0, len(survey.times) < evidence.FEWEST_BLOCKS
    doubts = _with_second_sign(measured, signs)
    causes = [next((d.reason for d in doubts if d.members[i]), None) for i in range(size)]
    sound = torch.tensor([cause is None for cause in causes], device="cpu")
    shapes = _shapes(survey, samples, exponents, signs, motion, error, ok & sound & (not brief))

    facts = {
        "status": run.state.status,
        "exponents": exponents,
        "frequency": survey.frequency,
        "angles": (survey.angles.periods > 0).sum(1),
        "adds_up": ~total.failed | system.discrete,  # A map's check is only statistical.
        "lacks_zero": checks["zero"].failed,
    } | (vars(signs) | vars(motion))
    columns = {f.name: facts[f.name].tolist() for f in fields(Case) if f.name in facts}
    shared: dict[str, Any] = {
        "n": system.n,
        "discrete": system.discrete,
        "autonomous": survey.autonomous,
    }
    cases = (
        Case(
            **{name: v[i] for name, v in columns.items()},
            **shared,
            brief=brief,
            shape=shapes[i],
            doubt=causes[i],
        )
        for i in range(size)
    )
    verdicts, reasons = map(list, zip(*map(decide, cases), strict=True))

    def result(values: Tensor) -> Tensor:
        known = values.where(ok.view(-1, *[1] * (values.ndim - 1)), math.nan)
        return run.layout.squeeze(known).to(x)

    bounds, bounds_error = _mean(samples.bounds)
    return Report(
        spectrum,
        verdict=verdicts if run.layout.batched else verdicts[0],
        reason=reasons if run.layout.batched else reasons[0],
        positive_sum=result(exponents.where(signs.positive, 0).sum(1)),
        entropy_flow=result(flow),
        bounds=result(bounds),
        _errors={"entropy_flow": result(flow_error), "bounds": result(bounds_error)},
        _checks={name: Check(*map(result, check)) for name, check in checks.items()},
        _setting=shared | {"duration": float(run.times[-1]), "transient": run.transient},
        _orbits=survey.orbits(),
    )


def _with_second_sign(measured: Measurement, signs: Signs) -> list[Doubt]:
    """The run's doubts, and those about λ₂ where the verdict would be `hyperchaotic`."""
    if measured.sums.shape[2] == 1:
        return measured.doubts
    tested = signs.positive[:, :2].all(1)
    for doubt in measured.doubts:
        tested = tested & ~doubt.members
    found = find_false_signs(measured.record, measured.sums, tested, column=1)
    for doubt in found:
        doubt.announce()
    return measured.doubts + found


def _mean(blocks: Tensor) -> tuple[Tensor, Tensor]:
    """The mean over the first axis, and its standard error."""
    mean = blocks.mean(0)
    return mean, ((blocks - mean).square().mean(0) / (len(blocks) - 1)).sqrt()


def _volume(
    survey: Survey, samples: Samples, growth: Growth, exponents: Tensor, error: Tensor, traced: bool
) -> tuple[Tensor, Tensor, Check]:
    """The mean entropy flow rate, its standard error, and the exponents' sum against it."""
    duration, n = survey.duration, survey.system.n
    flow, flow_error = _mean(samples.volume)
    times = error.new_tensor([survey.times[-1] - duration, *survey.times])

    def average(integrals: Tensor) -> tuple[Tensor, Tensor]:
        sums = torch.cat([torch.zeros_like(integrals[:1]), integrals]).cpu().double().cumsum(0)
        return sums[-1] / duration, standard_error(times - times[0], sums)

    total, total_error = average(growth.logs.sum(2))
    forgiven = n * error.minimum(survey.frequency * _SUM_TOLERANCE / 10)
    limit = _SUM_TOLERANCE * (exponents.abs().sum(1) + 1 / duration) + forgiven
    if traced:
        flow, flow_error = average(growth.trace)
    else:
        limit = limit + 5 * flow_error.hypot(total_error)
    if exponents.shape[1] < n:
        return flow, flow_error, Check(flow * math.nan, limit)
    check = Check((total - flow).where(exponents.isfinite().all(1), math.nan), limit)
    return (flow, flow_error, check) if traced else (exponents.sum(1), total_error, check)


def _zero(survey: Survey, exponents: Tensor, signs: Signs, motion: Motion) -> Check:
    """The exponent that is nearest zero, where the flow's own direction must give one."""
    due = ~(motion.still | motion.slowing | motion.creeping | motion.growing)
    due &= survey.autonomous and not survey.system.discrete
    if exponents.shape[1] < survey.system.n:
        due &= exponents[:, -1] < 0
    nearest = (exponents.abs() / signs.margin).argmin(1, keepdim=True)
    value, limit = (v.gather(1, nearest)[:, 0] for v in (exponents, signs.margin))
    return Check(value.where(due, math.nan), limit)


def _worst(values: Tensor, limits: Tensor) -> Check:
    worst = (values.abs() / limits).argmax(1, keepdim=True)
    return Check(values.gather(1, worst)[:, 0], limits.gather(1, worst)[:, 0])


def _shapes(
    survey: Survey,
    samples: Samples,
    exponents: Tensor,
    signs: Signs,
    motion: Motion,
    error: Tensor,
    wanted: Tensor,
) -> list[Shape]:
    """Look at the shape of each orbit for as long as its verdict could depend on it."""
    # A cycle that lingers beside a saddle can seem, at the times sampled, to rest or to grow.
    lingers = motion.unstable & signs.regular[:, 0] & (not survey.system.discrete)
    dying = motion.slowing | motion.creeping if survey.autonomous else signs.negative[:, 0]
    wanted = wanted & (lingers | ~(motion.still | motion.growing | dying))
    wanted &= survey.frequency * survey.duration > 4
    passes = torch.where(signs.regular[:, 0] | signs.ended[:, 0], math.inf, 1).where(wanted, 0)
    across = 0 if survey.system.discrete else 1  # The first exponent that is not along the orbit.
    pull = torch.zeros_like(error)
    if survey.autonomous and across < exponents.shape[1]:
        pull = -exponents[:, across].where(signs.negative[:, across] & ~signs.rising[:, 0], 0)
    size, limits = samples.size.amax(0), torch.finfo(survey.states[0].x.dtype)
    size = size + limits.eps**0.5 * size.amax(1, keepdim=True) + limits.tiny
    regular = signs.regular[:, 0] & ~signs.negative[:, 0]
    return find_shapes(survey, Scales(size, pull, error), passes, regular)
