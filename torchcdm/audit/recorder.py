"""An engine that keeps a `RecordedRun` of the run that it makes."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import torch

from torchcdm.audit.checklists import checklist, require_countable_step
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.replay import evenly
from torchcdm.engines import Engine, Growth, Tangent
from torchcdm.engines.tangent import Interval, Tick, part_of

_STATES = 32  # About how many are kept, which bounds the memory.
_LEAST_STEPS = 8  # Between two of them, since each stop has a cost.


class RecordingEngine(Engine):
    """For one run over these intervals, which may be of any length."""

    def __init__(self, engine: Engine, start: Tangent, intervals: list[Interval]) -> None:
        t, _ = intervals[0]
        span = sum(intervals[-1]) - t
        require_countable_step(engine.system, engine.solver, t, start.x, span)
        self.name = engine.name
        self.system = engine.system
        self.task = engine.task
        self.solver = engine.solver
        self.record = RecordedRun(engine, t, start, [span for _, span in intervals])
        self._engine = engine
        self._gap = abs(span) / _STATES  # The time between two states that are kept.

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        pieces, sums = self._pieces(t, span), []
        for index, (start, length) in enumerate(pieces):
            part = tick and part_of(tick, index / len(pieces), 1 / len(pieces))
            state, growth = self._engine.advance(state, start, length, part)
            sums.append(growth.packed)
            self._note(start + length, state)
        return state, replace(growth, packed=torch.stack(sums).sum(0))

    def follow(
        self,
        state: Tangent,
        intervals: Sequence[Interval],
        tick: Tick | None = None,
        keep: bool = False,
    ) -> tuple[Tangent, Growth]:
        if not keep or any(len(self._pieces(*interval)) > 1 for interval in intervals):
            return super().follow(state, intervals, tick, keep)
        path, growth = self._engine.follow(state, intervals, tick, keep)
        for index in evenly(len(intervals), _STATES).tolist():
            self._note(sum(intervals[index]), path.at(index))
        return path, growth

    def _pieces(self, t: float, span: float) -> list[Interval]:
        """Fixed steps are checked between an interval's ends too. The cuts change no step."""
        steps = checklist(self.system.problem).steps_to_check(self.solver, span)
        count = min(int(abs(span) / self._gap), steps // _LEAST_STEPS) if steps else 1
        if count < 2:
            return [(t, span)]
        edges = [piece * steps // count * span / steps for piece in range(count)] + [span]
        return [(t + start, end - start) for start, end in pairwise(edges)]

    def _note(self, t: float, state: Tangent) -> None:
        """The latest state is always kept, in place of one that came too soon."""
        times = self.record.times
        if len(times) > 1 and abs(times[-1] - times[-2]) < self._gap / 2:
            del times[-1], self.record.states[-1]
        self.record.add(t, state)
