"""Take a run onwards in blocks of time, and turn its growth into an audited spectrum."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchcdm.analysis.bias import doubts_of_bias, measure_gap, share_of_repeat
from torchcdm.analysis.landmarks import take_fingerprint
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.summary import summarise
from torchcdm.audit import (
    SAMPLED_MEMBERS,
    Doubt,
    Estimates,
    RecordedRun,
    audit_estimates,
    audit_spectrum,
    require_countable_step,
)
from torchcdm.engines import Growth, Tangent, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.tangent import Interval, Tick, part_of
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.binding import recheck
from torchcdm.status import Status, warn_of_failures

# The growth is summed in so many blocks, from which the standard errors come.
_BLOCKS = 64
# Each block has a cost of its own, so a run with fewer steps in each gets half as many blocks.
_STEPS_IN_LONG_BLOCK = 256

# If the frames of all the blocks fit in so many bytes, one call of the engine returns them all.
_BYTES_OF_ALL_FRAMES = 2**22
# Otherwise the state is recorded as often as fits in so many bytes, but at least so many times.
_BYTES_OF_RECORDED_STATES = 2**21
_FEWEST_RECORDS = 8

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


def require_memory_for_run(x: Tensor, k: int) -> None:
    size, n = x.shape
    frame_bytes = x.element_size() * n * (k + 1)
    frames = _FRAME_COPIES * size + _WORKING_FRAMES
    sums = _BLOCKS * size * k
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
) -> Measurement:
    """Take a run through its transient, if that is still to come, and on for `duration`.

    A `thorough` one records every block and audits every member. `tick` hears the fraction done,
    in place of a bar.
    """
    duration = system.span("duration", duration)
    transient = 0.0 if run.has_begun else run.transient
    whole = transient + duration
    edges = _block_edges(system.problem.steps(run.solver, duration), duration)
    blocks = [(run.t + transient + start, end - start) for start, end in pairwise(edges)]

    require_countable_step(system, run.solver, run.t, run.state.x, whole)
    task = Task(trace=trace, averaged=True)
    engine = select_engine(
        system, task, run.solver, run.state, run.t, whole, stops=len(blocks), transient=transient
    )
    record = RecordedRun(engine, run.t, run.state, [transient, duration])
    record.began = run.t0

    with progress_bar(progress, "Lyapunov spectrum") as bar:
        tick = tick or bar
        work = whole + share_of_repeat(engine) * duration
        settled = _run_transient(record, run, transient, part_of(tick, 0, transient / work))
        tick_of_blocks = part_of(tick, transient / work, duration / work)
        state, growth = _run_blocks(record, settled, blocks, tick_of_blocks, thorough)
        gap = measure_gap(
            engine, settled, blocks, growth, part_of(tick, whole / work, 1 - whole / work)
        )
    if not state.status.all():
        recheck(system, record.last_time, state.x)

    ended = _extended(run, state, growth, edges)
    if gap is not None:
        ended = replace(ended, step_gap=gap if run.step_gap is None else gap + run.step_gap)
    ended = _with_lost_frames_stalled(ended, record)
    ended = replace(ended, fingerprint=take_fingerprint(record, ended))
    spectrum = summarise(ended.thinned(), engine.name)

    sums = _by_falling_rate(ended.sums[-len(blocks) :] - run.sums[-1])
    doubts = audit_spectrum(record, sums, len(state.x) if thorough else SAMPLED_MEMBERS)
    doubts += doubts_of_bias(ended)
    counted_time = float(ended.times[-1])
    estimates = Estimates(spectrum.exponents, spectrum.stderr, spectrum.kaplan_yorke, counted_time)
    audit_estimates(system, estimates, doubts)
    return Measurement(spectrum, record, growth, sums, doubts)


def warn_of_doubts(spectrum: Spectrum) -> None:
    """The warnings that a finished call owes its user."""
    warn_of_failures(spectrum.status)
    if spectrum.exponents.isneginf().any():
        warn(
            "Some exponents are -inf: the Jacobian along the orbit is singular, or so nearly "
            f"that {spectrum.exponents.dtype} cannot tell."
        )


def _block_edges(steps: int | None, duration: float) -> list[float]:
    """Times from 0 to `duration`. Where the steps are fixed, each block has a whole number."""
    steps_in_long_run = _BLOCKS * _STEPS_IN_LONG_BLOCK
    steps = steps or steps_in_long_run
    blocks = _BLOCKS if steps >= steps_in_long_run else min(steps, _BLOCKS // 2)
    first_steps = [block * steps // blocks for block in range(blocks)]
    return [*(step * duration / steps for step in first_steps), duration]


def _run_transient(record: RecordedRun, run: Run, transient: float, tick: Tick) -> Tangent:
    if transient == 0:
        return run.state
    state, _ = record.engine.advance(run.state, run.t, transient, tick)
    record.add(run.t + transient, state)
    record.counted = 1
    return state


def _run_blocks(
    record: RecordedRun, state: Tangent, blocks: list[Interval], tick: Tick, thorough: bool
) -> tuple[Tangent, Growth]:
    """Record the state after as many of the blocks as memory allows."""
    if len(blocks) * state.frame.nbytes <= _BYTES_OF_ALL_FRAMES:
        path, growth = record.engine.follow(state, blocks, tick, keep=True)
        for index, (start, span) in enumerate(blocks):
            record.add(start + span, path.at(index))
        return path.at(-1), growth

    records = max(_FEWEST_RECORDS, _BYTES_OF_RECORDED_STATES // state.x.nbytes)
    stride = 1 if thorough else math.ceil(len(blocks) / records)
    growths = []
    for first in range(0, len(blocks), stride):
        group = blocks[first : first + stride]
        tick_of_group = part_of(tick, first / len(blocks), len(group) / len(blocks))
        state, growth = record.engine.follow(state, group, tick_of_group)
        start, span = group[-1]
        record.add(start + span, state)
        growths.append(growth.packed)
        tick_of_group(1)
    return state, replace(growth, packed=torch.cat(growths))


def _extended(run: Run, state: Tangent, growth: Growth, edges: list[float]) -> Run:
    """The run at a later state, with the growth of the blocks between those edges added."""
    earlier_times = run.times if run.has_begun else run.sums.new_zeros(1)
    times = torch.cat([earlier_times, earlier_times[-1] + earlier_times.new_tensor(edges[1:])])

    first_new = len(earlier_times)
    sums = run.sums.new_empty(len(times), *run.lost.shape)
    sums[:first_new] = run.sums
    sums[first_new:] = growth.logs
    for earlier, later in pairwise(sums[first_new - 1 :]):  # In place, to spare a large batch.
        later += earlier

    lost = run.lost + growth.lost.sum(0).cpu()
    return replace(run, state=state, times=times, sums=sums, lost=lost)


def _with_lost_frames_stalled(run: Run, record: RecordedRun) -> Run:
    """Fail the members that lost a tangent vector in a way that the dynamics cannot explain."""
    state = run.state
    collapses = record.system.problem.true_collapses(run.lost)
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
