"""Turn times into steps, and feed the engine of the step's map with its inputs."""

import bisect
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import fields, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchcdm.engines.tangent import Engine, Growth, Interval, Tangent, Tick, part_of
from torchcdm.fields import System
from torchcdm.fields.grids import driven_by
from torchcdm.methods import Solver
from torchcdm.problems.grid import OnGrid

# Inputs are made so many at a time, which stay in the cache and repay a call of the engine.
_ENTRIES_AT_ONCE = 2**18
# A time that is within this share of a step from a time of the grid is that time.
_SLIVER = 1e-6

SelectForMap = Callable[[System, Solver, int], Engine]
"""An engine for a map, to take so many steps."""


class GridEngine(Engine):
    """Every time is rounded to the nearest of the grid, so an interval may have no steps."""

    def __init__(
        self, system: System, solver: Solver, t: float, span: float, select: SelectForMap
    ) -> None:
        grid, equation = system.problem, system.model.equation
        assert isinstance(grid, OnGrid) and equation is not None
        self.system, self.solver, self.grid = system, solver, grid
        self._stride = 1  # How many steps of the grid it takes at once.
        steps = max(grid.steps(solver, span), 1)
        row = self._inputs(self._index(t), 1)
        as_map = driven_by(system, equation.step_on(grid), row.expand(steps, -1, -1))
        self._engine = select(as_map, Solver(engine=solver.engine), steps)
        self.name = self._engine.name

    @abstractmethod
    def _inputs(self, first: int, steps: int) -> Tensor:
        """(steps, B, m), for its steps from this time of the grid on."""

    @property
    @abstractmethod
    def _entries_of_step(self) -> int:
        """How many numbers the inputs of one step take in memory."""

    @property
    @abstractmethod
    def _longest_piece(self) -> int:
        """In steps. The frame is factored between pieces, which decides the last bits."""

    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        state, growth = self.follow(state, [(t, span)], tick)
        return state, replace(growth, packed=growth.packed[0])

    def follow(
        self,
        state: Tangent,
        intervals: Sequence[Interval],
        tick: Tick | None = None,
        keep: bool = False,
    ) -> tuple[Tangent, Growth]:
        first = self._index(intervals[0][0])
        ends = [(self._index(t + span) - first) // self._stride for t, span in intervals]
        return self._follow_steps(state, first, ends, tick, keep)

    def _follow_steps(
        self, state: Tangent, first: int, ends: list[int], tick: Tick | None, keep: bool
    ) -> tuple[Tangent, Growth]:
        """From this time of the grid, through intervals that end after so many steps."""
        size, k, c = state.coefficients.shape
        growth = state.control.new_zeros(len(ends), size, 2 * k + c)
        kept = [_at([0] * ends.count(0), _as_path(state))]
        for cuts in self._calls(ends):
            start, steps = cuts[0], cuts[-1] - cuts[0]
            engine = self._engine.with_inputs(self._inputs(first + self._stride * start, steps))
            pieces = [(float(a - start), float(b - a)) for a, b in pairwise(cuts)]
            part = tick and part_of(tick, start / ends[-1], steps / ends[-1])
            state, found = engine.follow(state, pieces, part, keep)

            owners = [bisect.bisect_left(ends, cut) for cut in cuts[1:]]
            growth.index_add_(0, state.status.new_tensor(owners), found.packed.to(growth))
            if keep:
                reached = ends[bisect.bisect(ends, start) : bisect.bisect(ends, cuts[-1])]
                kept.append(_at([bisect.bisect_left(cuts, end) - 1 for end in reached], state))
                state = state.at(-1)
            if part:
                part(1)
        return _joined(kept) if keep else state, Growth(growth.to(state.x.dtype), k, c)

    def _calls(self, ends: list[int]) -> Iterator[list[int]]:
        """For each call of the map's engine, the edges of its pieces."""
        piece = self._longest_piece
        at_once = piece * max(1, _ENTRIES_AT_ONCE // (piece * self._entries_of_step))
        for start in range(0, ends[-1], at_once):
            stop = min(start + at_once, ends[-1])
            within = ends[bisect.bisect(ends, start) : bisect.bisect(ends, stop)]
            yield sorted({*range(start, stop, piece), *within, stop})

    @property
    def _members(self) -> Tensor:
        assert self.system.numbers is not None
        return self.system.numbers

    def _index(self, t: float) -> int:
        return round((t - self.grid.origin) / self.grid.step)

    def _times(self, first: int, steps: int) -> Tensor:
        """Of the starts of its steps, in the model's dtype."""
        places = torch.arange(steps, dtype=torch.float64, device="cpu") * self._stride + first
        model = self.system.model
        return (self.grid.origin + places * self.grid.step).to(model.dtype).to(model.device)

    def _positions(self, t: float, times: Tensor) -> Tensor:
        """How many steps after t these times are, in float64 on the CPU."""
        positions = (times.cpu().double() - t) / self.grid.step
        return positions.where((positions - positions.round()).abs() > _SLIVER, positions.round())


def _as_path(state: Tangent) -> Tangent:
    return Tangent(*(getattr(state, part.name)[None] for part in fields(Tangent)))


def _at(places: list[int], path: Tangent) -> Tangent:
    rows = path.status.new_tensor(places)
    return Tangent(*(getattr(path, part.name)[rows] for part in fields(Tangent)))


def _joined(paths: list[Tangent]) -> Tangent:
    parts = ([getattr(path, part.name) for path in paths] for part in fields(Tangent))
    return Tangent(*map(torch.cat, parts))
