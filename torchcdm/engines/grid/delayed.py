"""The engine of a delay equation."""

import math

import torch
from torch import Tensor

from torchcdm.engines.grid.engine import GridEngine
from torchcdm.engines.tangent import Tangent, Tick, part_of
from torchcdm.fields.model.delayed import lagrange_weights
from torchcdm.problems.delayed import Delayed

_LONGEST_PIECE = 2**16  # The members share their inputs, so a piece takes little memory.
_ENTRIES_AT_ONCE = 2**22  # Of the histories that one call returns.


class DelayEngine(GridEngine):
    grid: Delayed

    def sample(
        self, state: Tangent, t: float, times: Tensor, tick: Tick | None = None
    ) -> tuple[Tangent, Tensor]:
        """The present alone, (T, B, n). A history holds it at all its times, so stops are few."""
        grid, positions = self.grid, self._positions(t, times)
        last = math.ceil(positions[-1])
        ends = ((positions / grid.intervals).ceil() * grid.intervals).clamp(max=last).long()
        stops, counts = ends.unique_consecutive(return_counts=True)
        at_once = max(1, _ENTRIES_AT_ONCE // state.x.numel())

        found, done, taken = [], 0, 0
        for some, shares in zip(stops.split(at_once), counts.split(at_once), strict=True):
            part = tick and part_of(
                tick, done / max(last, 1), (int(some[-1]) - done) / max(last, 1)
            )
            path, _ = self._follow_steps(
                state, self._index(t) + done, (some - done).tolist(), part, keep=True
            )
            own = slice(taken, taken + int(shares.sum()))
            owners = torch.repeat_interleave(shares)
            found.append(self._values(path.x, owners, ends[own] - positions[own]))
            state, done, taken = path.at(-1), int(some[-1]), own.stop
        return state, torch.cat(found)

    def _values(self, histories: Tensor, owners: Tensor, lags: Tensor) -> Tensor:
        """The states so many steps before the present of each of these histories."""
        grid = self.grid
        rows = histories.unflatten(2, (grid.rows, -1))
        intervals = lags.floor().clamp(max=grid.intervals - 1)
        weights = lagrange_weights((lags - intervals) * grid.points, grid.points)
        firsts = intervals.long() * grid.points
        terms = (
            w.to(rows)[:, None, None] * rows[owners, :, firsts + j] for j, w in enumerate(weights)
        )
        return torch.stack(list(terms)).sum(0)

    def _inputs(self, first: int, steps: int) -> Tensor:
        return self._times(first, steps)[:, None, None].expand(-1, len(self._members), -1)

    @property
    def _entries_of_step(self) -> int:
        return 1

    @property
    def _longest_piece(self) -> int:
        return _LONGEST_PIECE
