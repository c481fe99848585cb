"""Say what kind of motion a model has, how sure that is, and where it stretches."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, Unpack

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, Params, PathLike, StartLike
from torchcdm.analysis.checkpoint import read_path
from torchcdm.analysis.diagnosis import checks, noisy
from torchcdm.analysis.diagnosis.checks import Check, Estimate
from torchcdm.analysis.diagnosis.evidence import Evidence
from torchcdm.analysis.diagnosis.exponents import FEWEST_BLOCKS, Exponents, read_exponents
from torchcdm.analysis.diagnosis.kinds import kind_of
from torchcdm.analysis.diagnosis.motion import Motion, read_motion
from torchcdm.analysis.diagnosis.orbits import plotted_orbits
from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.analysis.diagnosis.report import Report
from torchcdm.analysis.diagnosis.samples import Samples, take_samples
from torchcdm.analysis.diagnosis.shapes import Shape, find_shapes
from torchcdm.analysis.diagnosis.verdicts import Verdict, decide
from torchcdm.analysis.lyapunov import begin
from torchcdm.analysis.measurement import Measurement, measure, warn_of_doubts
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.resume import reopen
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.statistics import step_bias
from torchcdm.audit import Doubt, audit_sign
from torchcdm.audit.precision import error_rate
from torchcdm.engines.memory import require_memory
from torchcdm.errors import checked_keywords
from torchcdm.fields import System, own_modes
from torchcdm.fields.operations import read_operations
from torchcdm.methods import SolverOptions

# The memory of a diagnosis: so many copies of the batch's states, recorded and sampled, and so
# many of its frames.
_STATE_COPIES = 256
_FRAME_COPIES = 4

# Integrating Tr A at least doubles a run's cost, and keeps it on one core. A field that computes
# more numbers than this has Tr A sampled instead, unless the user's step needs the stricter check.
_LARGEST_FIELD_WITH_TRACE = 2**12


class _Readers(NamedTuple):
    """How the evidence about the orbits themselves is gathered."""

    samples: Callable[[Replays], Samples]
    motion: Callable[[Replays, Samples, Exponents], Motion]
    shapes: Callable[[Replays, Samples, Exponents, Motion, Tensor], list[Shape]]


_WITHOUT_NOISE = _Readers(take_samples, read_motion, find_shapes)
_READERS = {"SDE": _Readers(noisy.take_samples, noisy.read_motion, noisy.find_shapes)}


def _readers(replays: Replays) -> _Readers:
    return _READERS.get(replays.system.problem.name, _WITHOUT_NOISE)


@checked_keywords
@torch.no_grad()
@own_modes()
def diagnose(
    field: FieldLike,
    x0: StartLike | None,
    duration: float,
    *,
    transient: float | None = None,
    k: int | None = None,
    params: Params | None = None,
    t0: float | None = None,
    seed: int | None = None,
    resume: Spectrum | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Report:
    """The Lyapunov spectrum from each start, checked, with a verdict and its reason.

    The exponents are λᵢ = Σ ln Rᵢᵢ / T, by the QR method of Benettin et al. (1980). Over a
    duration T, on an orbit of angular frequency ω, one counts as positive only if

        λ > 3·stderr + (3 + ln(1 + ωT)/2)/T + the solver's error,

    which is more than shear gives. The orbit is then followed further, to see whether it rests,
    closes, or fills a torus by the weighted averages of Das, Saiki, Sander and Yorke (2017).

    Args:
        field: a function or module f(t, x) or f(x), a `Map`, a `Hybrid`, an `SDE` or a `Delay`.
        x0: one state (n,), a batch (B, n), or a `Delay`'s history as a function of t.
            None with `resume`.
        duration: the time, or the number of steps, over which to average.
        transient: the time that comes first and is not counted. A tenth of `duration` by default.
        k: how many exponents; all by default. Two are enough for any verdict.
        params: a value for each member, of a module's attribute or of a function's keyword.
        t0: the time of `x0`; 0 by default.
        seed: of the first frame, which every member shares, and of any noise; 0 by default.
        resume: a `Spectrum`, such as `report.spectrum`, to continue for a further `duration`.
        checkpoint: a file in which the run so far is kept. The same call then finishes it.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`.

    Returns:
        A `Report`, with `spectrum.exponents` (B, k) and a list of B verdicts. Each is
        `fixed point`, `periodic`, `quasi-periodic`, `chaotic`, `hyperchaotic`, `entrained`,
        `diverged` or `undecided`. For one start there is no batch axis, and no list.

    >>> diagnose(lambda x: 1 - x, [3.0], 10).verdict
    'fixed point'
    """
    path = read_path(checkpoint)
    if resume is None:
        system, run = begin(field, x0, duration, transient, k, params, t0, seed, solver)
    else:
        given = {"transient": transient, "k": k, "t0": t0, "seed": seed}
        system, run = reopen(field, x0, duration, resume, params, given, solver)
    report = examine(system, run, duration, progress, path)
    warn_of_doubts(report.spectrum, system, run.solver)
    return report


def examine(
    system: System, run: Run, duration: float, progress: bool | None, path: Path | None = None
) -> Report:
    """Take a run onwards, and diagnose it. `path` is a checkpoint. The caller warns of failures."""
    x, k = run.state.x, run.lost.shape[1]
    require_memory((_STATE_COPIES + _FRAME_COPIES * k) * x.nbytes, x, k)
    trace = _integrates_trace(system, run)
    measured = measure(system, run, duration, progress, trace=trace, thorough=True, checkpoint=path)
    with progress_bar(progress, "Examining the orbit") as tick:
        report = _examine(measured, Replays(measured.record, tick))
        tick(1)
    return report


def _integrates_trace(system: System, run: Run) -> bool:
    if not kind_of(system.problem).integrates_trace(system.n, run.k):
        return False
    operations = read_operations(system, run.t, run.state.x.nan_to_num(1))
    return run.solver.fixed or operations.size <= _LARGEST_FIELD_WITH_TRACE


def _examine(measured: Measurement, replays: Replays) -> Report:
    spectrum, run = measured.spectrum, measured.spectrum._run
    assert run is not None
    samples = _readers(replays).samples(replays)
    exponents = _exponents(spectrum, run, replays)
    motion = _readers(replays).motion(replays, samples, exponents)

    if measured.has_trace:
        total, flow = checks.check_integrated_volume(replays, measured.growth, exponents)
    else:
        total, flow = checks.check_sampled_volume(replays, measured.growth, exponents, samples)
    self_checks = {
        "sum": total,
        "zero": checks.check_zero(replays, exponents, motion),
        "drift": checks.check_drift(exponents),
    }
    doubts = measured.doubts + _doubts_of_hyperchaos(measured, exponents)
    verdicts = _verdicts(run, replays, samples, exponents, motion, self_checks, doubts)
    names = [verdict.name for verdict in verdicts]
    reasons = [verdict.reason for verdict in verdicts]

    def published(values: Tensor) -> Tensor:
        """With NaN for the members that failed, in the form of the user's own states."""
        known = values.clone()
        known[~replays.record.finished] = math.nan
        return run.layout.squeeze(known).to(run.state.x)

    bounds = Estimate.of_samples(samples.bounds)
    return Report(
        spectrum,
        verdict=names if run.layout.batched else names[0],
        reason=reasons if run.layout.batched else reasons[0],
        positive_sum=published(exponents.value.where(exponents.is_positive, 0).sum(1)),
        entropy_flow=published(flow.mean),
        bounds=published(bounds.mean),
        _errors={"entropy_flow": published(flow.stderr), "bounds": published(bounds.stderr)},
        _checks={name: Check(*map(published, check)) for name, check in self_checks.items()},
        _setting={
            "n": replays.system.variables,
            "kind": replays.system.problem.name,
            "autonomous": replays.autonomous,
            "duration": float(run.times[-1]),
            "transient": run.transient,
        },
        _orbits=plotted_orbits(replays, names),
    )


def _exponents(spectrum: Spectrum, run: Run, replays: Replays) -> Exponents:
    history = spectrum.history.cpu().double().reshape(-1, *run.lost.shape)
    # At a stiff sink f is round-off, and its frequency is not that of the leading exponents.
    slower = replays.frequency.minimum(replays.tangent_frequency)
    solver_error = error_rate(replays.record.engine, slower)
    if run.step_gap is not None:  # Verdicts rest on the first two exponents.
        solver_error = solver_error + step_bias(run.step_gap, float(run.times[-1]))[:, :2].amax(1)
    return read_exponents(run.times, history, replays.frequency, solver_error)


def _doubts_of_hyperchaos(measured: Measurement, exponents: Exponents) -> list[Doubt]:
    """The audit has confirmed λ₁. Confirm λ₂ too, where the verdict would rest on it."""
    if measured.record.columns == 1:
        return []
    members = exponents.is_positive[:, :2].all(1)
    for doubt in measured.doubts:
        members = members & ~doubt.members
    return audit_sign(measured.record, measured.sums, members, column=1)


def _verdicts(
    run: Run,
    replays: Replays,
    samples: Samples,
    exponents: Exponents,
    motion: Motion,
    self_checks: dict[str, Check],
    doubts: list[Doubt],
) -> list[Verdict]:
    has_enough_blocks = len(replays.times) >= FEWEST_BLOCKS
    sound = replays.record.finished & has_enough_blocks
    for doubt in doubts:
        sound = sound & ~doubt.members
    shapes = _readers(replays).shapes(replays, samples, exponents, motion, sound)

    statuses, stalls = run.state.status.tolist(), run.state.stalls.tolist()
    angles = (replays.angles.periods > 0).sum(1).tolist()
    fails_sum = self_checks["sum"].failed.tolist()
    fails_zero = self_checks["zero"].failed.tolist()

    def evidence(member: int) -> Evidence:
        return Evidence(
            problem=replays.system.problem,
            n=replays.system.n,
            autonomous=replays.autonomous,
            neutral_directions=replays.neutral_directions,
            angles=angles[member],
            status=statuses[member],
            stall=stalls[member],
            doubt=next((doubt.reason for doubt in doubts if doubt.members[member]), None),
            has_enough_blocks=has_enough_blocks,
            fails_sum_check=fails_sum[member],
            fails_zero_check=fails_zero[member],
            exponents=exponents[member],
            motion=motion[member],
            shape=shapes[member],
        )

    return [decide(evidence(member)) for member in range(replays.record.size)]
