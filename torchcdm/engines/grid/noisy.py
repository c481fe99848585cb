"""The engine of a stochastic equation."""

import copy
import math
from typing import Self

import torch
from torch import Tensor

from torchcdm.engines.grid.engine import GridEngine
from torchcdm.engines.tangent import Tangent, Tick
from torchcdm.fields.layout import widest
from torchcdm.fields.model.noisy import FIRST_SOURCE, LENGTH, TIME
from torchcdm.methods.noise import normals
from torchcdm.problems.stochastic import Stochastic

# A piece has about so many inputs for each member, whatever the batch, so that a member's bits do
# not depend on its chunk. It has at least so many steps, which repay a factoring.
_ENTRIES_OF_MEMBER = 1024
_FEWEST_STEPS = 8
# Only a batch that is larger than any default chunk of a sweep gets shorter pieces.
_MOST_ENTRIES = 2**24


class NoisyEngine(GridEngine):
    grid: Stochastic

    def with_doubled_step(self) -> Self:
        """One that follows the same Wiener paths, two steps at a time."""
        engine = copy.copy(self)
        engine._stride = 2 * self._stride
        return engine

    def sample(
        self, state: Tangent, t: float, times: Tensor, tick: Tick | None = None
    ) -> tuple[Tangent, Tensor]:
        """Between two steps the path is taken to be straight, as its mean nearly is."""
        positions = self._positions(t, times)
        stops, places = torch.stack([positions.floor(), positions.ceil()]).unique(
            return_inverse=True
        )
        path, _ = self._follow_steps(state, self._index(t), stops.long().tolist(), tick, keep=True)
        before, after = path.x[places]
        return path.at(-1), before.lerp(after, positions.frac().to(before)[:, None, None])

    def _inputs(self, first: int, steps: int) -> Tensor:
        grid, model, members = self.grid, self.system.model, self._members
        fine_steps = range(first, first + self._stride * steps)
        noise = normals(grid.seed, members, fine_steps, grid.sources, widest(model.device))
        if self._stride > 1:
            noise = noise.unflatten(0, (steps, self._stride)).mean(1)
        inputs = noise.new_empty(steps, len(members), self._width, dtype=model.dtype)
        inputs[..., TIME] = self._times(first, steps)[:, None]
        inputs[..., LENGTH] = self._stride * grid.step
        inputs[..., FIRST_SOURCE:] = noise.div_(math.sqrt(grid.step))
        return inputs

    @property
    def _width(self) -> int:
        return FIRST_SOURCE + self.grid.sources

    @property
    def _entries_of_step(self) -> int:
        return len(self._members) * self._width

    @property
    def _longest_piece(self) -> int:
        steps = max(_ENTRIES_OF_MEMBER // self._width, _FEWEST_STEPS)
        return max(1, min(steps, _MOST_ENTRIES // self._entries_of_step))
