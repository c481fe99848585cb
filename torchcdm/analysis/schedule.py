"""Divide a call into its transient and its blocks of time, and add their growth to the run."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import torch

from torchcdm.analysis.checkpoint import Checkpoint, Course
from torchcdm.analysis.landmarks import take_fingerprint
from torchcdm.analysis.provenance import provenance_of
from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.summary import summarise
from torchcdm.audit import RecordedRun, warn_if_stiff
from torchcdm.engines import Growth, Tangent
from torchcdm.engines.tangent import Interval, Tick, part_of

# The growth is summed in so many blocks, from which the standard errors come.
BLOCKS = 64
# Each block has a cost of its own, so a run with fewer steps in each gets half as many blocks.
_STEPS_IN_LONG_BLOCK = 256
_MOST_SETTLING_INTERVALS = 4 * BLOCKS  # The end of each is recorded.

# If the frames of all the blocks fit in so many bytes, one call of the engine returns them all.
_BYTES_OF_ALL_FRAMES = 2**24
# Otherwise the state is recorded as often as fits in so many bytes, but at least so many times.
_BYTES_OF_RECORDED_STATES = 2**21
_FEWEST_RECORDS = 8


def block_edges(steps: int | None, duration: float) -> list[float]:
    """Times from 0 to `duration`. Where the steps are fixed, each block has a whole number."""
    steps_in_long_run = BLOCKS * _STEPS_IN_LONG_BLOCK
    steps = steps or steps_in_long_run
    blocks = BLOCKS if steps >= steps_in_long_run else min(steps, BLOCKS // 2)
    first_steps = [block * steps // blocks for block in range(blocks)]
    return [*(step * duration / steps for step in first_steps), duration]


@dataclass(frozen=True)
class Schedule:
    """The intervals of one call, and which of their ends go on its record."""

    run: Run
    transient: float  # That which is still to come.
    edges: list[float]  # Of the blocks, from the end of the transient.
    thorough: bool

    @property
    def settling(self) -> list[Interval]:
        """An implicit method would give up a column in one long interval that a block keeps."""
        if not self.transient:
            return []
        in_blocks = min(math.ceil(self.transient / self.edges[1]), _MOST_SETTLING_INTERVALS)
        count = in_blocks if self.run.is_implicit else 1
        span = self.transient / count
        return [(self.run.t + index * span, span) for index in range(count)]

    @property
    def blocks(self) -> list[Interval]:
        first = self.run.t + self.transient
        return [(first + start, end - start) for start, end in pairwise(self.edges)]

    @property
    def _keeps_every_frame(self) -> bool:
        return (len(self.edges) - 1) * self.run.state.frame.nbytes <= _BYTES_OF_ALL_FRAMES

    @property
    def _blocks_between_records(self) -> int:
        if self.thorough or self._keeps_every_frame:
            return 1
        records = max(_FEWEST_RECORDS, _BYTES_OF_RECORDED_STATES // self.run.state.x.nbytes)
        return math.ceil((len(self.edges) - 1) / records)

    def follow(self, record: RecordedRun, tick: Tick) -> tuple[Tangent, Growth]:
        """The last state, and the growth in each block."""
        share = self.transient / (self.transient + self.edges[-1])
        state, settling = self.run.state, self.settling
        for index, (start, span) in enumerate(settling):
            part = part_of(tick, share * index / len(settling), share / len(settling))
            state, _ = record.engine.advance(state, start, span, part)
            record.add(start + span, state)
        if settling:
            warn_if_stiff(record.engine, record.times[-1], state, self.edges[-1])
        return self._follow_blocks(record, state, part_of(tick, share, 1 - share))

    def _follow_blocks(
        self, record: RecordedRun, state: Tangent, tick: Tick
    ) -> tuple[Tangent, Growth]:
        blocks, stride = self.blocks, self._blocks_between_records
        if self._keeps_every_frame:
            path, growth = record.engine.follow(state, blocks, tick, keep=True)
            record.add_path([start + span for start, span in blocks], path)
            return path.at(-1), growth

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

    def follow_saving(
        self, record: RecordedRun, saver: Checkpoint, tick: Tick
    ) -> tuple[Tangent, Growth]:
        """The same as `follow`, with the same record."""
        intervals, uncounted = [*self.settling, *self.blocks], len(self.settling)

        def is_recorded(index: int) -> bool:
            blocks_done = index + 1 - uncounted
            is_due = blocks_done <= 0 or blocks_done % self._blocks_between_records == 0
            return is_due or index + 1 == len(intervals)

        start = self.run.state
        state, growth = saver.follow(record, start, intervals, is_recorded, self._so_far, tick)
        return state, replace(growth, packed=growth.packed[uncounted:])

    def _so_far(self, record: RecordedRun, course: Course) -> Spectrum:
        """Within the transient, that is the run as it began."""
        blocks_done = len(course.finished) - len(self.settling)
        growths = [*course.finished, *course.begun][len(self.settling) :]
        edges = self.edges[: max(0, blocks_done) + 1]
        if blocks_done >= 0 and course.begun:
            edges.append(edges[-1] + course.covered)
        t = self.run.t + (self.transient + edges[-1])
        if blocks_done < 0:
            t = self.settling[len(course.finished)][0] + course.covered
        if t > record.times[-1]:
            record.add(t, course.state)
        if not growths:
            return spectrum_of(self.run, record)
        growth = Growth(torch.stack(growths), *course.state.coefficients.shape[1:])
        return spectrum_of(extended(self.run, course.state, growth, edges), record)


def spectrum_of(run: Run, record: RecordedRun) -> Spectrum:
    """With all that a file of it needs: the field's fingerprint, and what ran."""
    run = replace(run, fingerprint=take_fingerprint(record, run))
    provenance = provenance_of(
        record.system,
        run.solver,
        duration=float(run.times[-1]) if run.has_begun else 0.0,
        transient=run.transient,
        t0=run.t0,
        k=run.k,
        seed=run.seed,
    )
    return replace(summarise(run.thinned(), record.engine.name), _provenance=provenance)


def extended(run: Run, state: Tangent, growth: Growth, edges: list[float]) -> Run:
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
