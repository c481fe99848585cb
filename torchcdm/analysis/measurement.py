"""Take a run onwards in blocks of time, and turn its growth into an audited spectrum."""

from dataclasses import dataclass, replace
from pathlib import Path

from torch import Tensor

from torchcdm.analysis.bias import doubts_of_bias, measure_gap, share_of_repeat
from torchcdm.analysis.checkpoint import Checkpoint
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.run import Run
from torchcdm.analysis.schedule import BLOCKS, Schedule, block_edges, extended, spectrum_of
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.audit import (
    SAMPLED_MEMBERS,
    Doubt,
    Estimates,
    RecordedRun,
    audit_estimates,
    audit_spectrum,
    require_countable_step,
    warn_if_stiff,
)
from torchcdm.engines import Growth, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.binding import recheck
from torchcdm.methods import Radau, Solver
from torchcdm.status import Status, warn_of_failures

# A run holds about so many copies of each member's frame, and so many frames of working space.
_FRAME_COPIES = 4
_WORKING_FRAMES = 20
# For each exponent in each block: its growth, its running sum and their copies, in float64.
_BYTES_PER_SUM = 40


@dataclass(frozen=True)
class Measurement:
    """A spectrum, with the evidence behind it."""

    spectrum: Spectrum
    record: RecordedRun
    growth: Growth  # In each block.
    sums: Tensor  # (blocks, B, k), the log growth so far in this call, by falling exponent.
    doubts: list[Doubt]
    has_trace: bool  # Whether the growth includes the integral of Tr A.


def require_memory_for_run(x: Tensor, k: int) -> None:
    size, n = x.shape
    frame_bytes = x.element_size() * n * (k + 1)
    frames = _FRAME_COPIES * size + _WORKING_FRAMES
    sums = BLOCKS * size * k
    require_memory(frames * frame_bytes + sums * _BYTES_PER_SUM, x, k)


def measure(
    system: System,
    run: Run,
    duration: float,
    progress: bool | None = False,
    *,
    trace: bool = False,
    thorough: bool = False,
    tick: Tick | None = None,
    checkpoint: Path | None = None,
) -> Measurement:
    """Take a run through its transient, if that is still to come, and on for `duration`.

    A `thorough` one records every block and audits every member. `tick` hears the fraction done,
    in place of a bar. With a `checkpoint` it goes on from that file, and keeps it up to date.
    """
    duration = system.span("duration", duration)
    transient = 0.0 if run.has_begun else run.transient
    whole = transient + duration
    edges = block_edges(system.problem.steps(run.solver, duration), duration)
    schedule = Schedule(run, transient, edges, thorough)
    blocks = schedule.blocks
    job = "diagnose" if thorough else "spectrum"
    saver = None if checkpoint is None else Checkpoint(checkpoint, system, run, whole, job)

    require_countable_step(system, run.solver, run.t, run.state.x, whole)
    task = Task(trace=trace, averaged=True)
    engine = select_engine(
        system, task, run.solver, run.state, run.t, whole, stops=len(blocks), transient=transient
    )
    record = RecordedRun(engine, run.t, run.state, [transient, duration])
    record.began, record.counted = run.t0, len(schedule.settling)
    warn_if_stiff(engine, run.t, run.state, whole)

    with progress_bar(progress, "Lyapunov spectrum") as bar:
        tick = tick or bar
        share = whole / (whole + share_of_repeat(engine) * duration)
        if saver is None:
            state, growth = schedule.follow(record, part_of(tick, 0, share))
        else:
            state, growth = schedule.follow_saving(record, saver, part_of(tick, 0, share))
        gap = measure_gap(record, blocks, growth, part_of(tick, share, 1 - share))
    if not state.status.all():
        recheck(system, record.last_time, state.x)

    ended = extended(run, state, growth, edges)
    if gap is not None:
        ended = replace(ended, step_gap=gap if run.step_gap is None else gap + run.step_gap)
    ended = _with_lost_frames_stalled(ended, record)
    spectrum = spectrum_of(ended, record)

    sums = _by_falling_rate(ended.sums[-len(blocks) :] - run.sums[-1])
    doubts = audit_spectrum(record, sums, len(state.x) if thorough else SAMPLED_MEMBERS)
    doubts += doubts_of_bias(ended)
    counted_time = float(ended.times[-1])
    estimates = Estimates(spectrum.exponents, spectrum.stderr, spectrum.kaplan_yorke, counted_time)
    audit_estimates(system, estimates, doubts)
    return Measurement(spectrum, record, growth, sums, doubts, trace)


def warn_of_doubts(spectrum: Spectrum, system: System, solver: Solver) -> None:
    """The warnings that a finished call owes its user. With jumps, -inf is an ordinary exponent."""
    run = spectrum._run
    warn_of_failures(spectrum.status, None if run is None else run.state.stalls)
    if not spectrum.exponents.isneginf().any():
        return
    if isinstance(solver.scheme, Radau):
        warn(_unresolved(spectrum.exponents))
    elif not system.has_jumps:
        warn(
            "Some exponents are -inf: the Jacobian along the orbit is singular, or so nearly "
            f"that {spectrum.exponents.dtype} cannot tell."
        )


def _unresolved(exponents: Tensor) -> str:
    resolved = exponents.shape[-1] - int(exponents.isneginf().sum(-1).max())
    leave_out = f"Leave them out with k={resolved}, or resolve" if resolved else "Resolve"
    return (
        f"The exponents from λ{resolved + 1} on decay too fast for the steps of method='stiff', "
        f"and are given as -inf. {leave_out} them with a shorter duration, or a dt below 1/|λ|."
    )


def _with_lost_frames_stalled(run: Run, record: RecordedRun) -> Run:
    """Fail the members that lost a tangent vector in a way that the dynamics cannot explain."""
    if run.is_implicit:  # It is reported as unresolved, and spoils the columns after it.
        return replace(run, lost=run.lost.cummax(1).values)
    state = run.state
    may_collapse = record.jumps is not None  # Sliding flattens a direction, and so may a reset.
    collapses = run.lost if may_collapse else record.problem.true_collapses(run.lost)
    unexplained = (run.lost > collapses).any(1)
    if unexplained.any():
        status = state.status.masked_fill(unexplained.to(state.x.device), Status.STALLED)
        state = replace(state, status=status)
        record.finished &= ~unexplained
        warn(
            f"One step distorted the frame beyond what {state.x.dtype} can hold, so those members "
            "count as stalled. Rescale the variables to similar sizes, or use a shorter dt."
        )
    return replace(run, state=state, lost=collapses)


def _by_falling_rate(sums: Tensor) -> Tensor:
    order = sums[-1].argsort(dim=1, descending=True, stable=True)
    if (order.diff(dim=1) > 0).all():
        return sums
    return sums.gather(2, order.expand_as(sums))
