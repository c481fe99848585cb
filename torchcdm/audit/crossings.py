"""Locate the jumps in a field's value, along straight chords between states."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.fields.scattered import Points, ScatteredField

# Each round of the search cuts a chord into so many pieces, and keeps one.
PIECES = 8
# It ends with this share of the dtype's digits, before round-off blurs the pieces.
_SHARE_OF_DIGITS = 0.75
# A jump keeps over this share of its size in the last rounds. A kink would keep 1/64.
_LAST_ROUNDS = 2
_KEPT_SIZE = 1 / 2


@dataclass(frozen=True)
class Crossings:
    """Pairs of points just before and just after a jump."""

    before: Points
    after: Points
    jump: Tensor  # (M, n), in units of the least that counts.

    def __len__(self) -> int:
        return len(self.before)

    def __getitem__(self, rows: Tensor) -> "Crossings":
        return Crossings(self.before[rows], self.after[rows], self.jump[rows])


def locate(field: ScatteredField, starts: Points, ends: Points, least: Tensor) -> Crossings:
    """Narrow each chord down to a jump of at least `least` (M, n), or drop it.

    A jump is an increment that stands out from its neighbours, and that keeps its size as the
    chord shrinks. That of a smooth bend or of a kink shrinks with it.
    """
    eps = torch.finfo(starts.x.dtype).eps
    rounds = round(_SHARE_OF_DIGITS * math.log(1 / eps) / math.log(PIECES))
    # One more piece at each end gives the outer ones a neighbour.
    fractions = torch.arange(-1, PIECES + 2, dtype=torch.float64, device="cpu") / PIECES
    jump = earlier_jump = least
    for rounds_left in reversed(range(rounds)):
        chords = len(starts)
        if not chords:
            break
        grid = _between(starts, ends, fractions)
        increments = field.value(grid).unflatten(0, (-1, chords)).diff(dim=0) / least
        inner = increments[1:-1]
        excess = inner - (increments[:-2] + increments[2:]) / 2
        sizes, pieces = excess.abs().nan_to_num(0, 0).amax(2).max(0)

        kept = (sizes > 1).nonzero()[:, 0].cpu()
        first = (pieces.cpu()[kept] + 1) * chords + kept
        starts, ends = grid[first], grid[first + chords]
        jump = inner[pieces[kept], kept]
        least = least[kept]
        earlier_jump = jump if rounds_left == _LAST_ROUNDS else earlier_jump[kept]
    size = jump.abs().amax(1)
    keeps_size = size > _KEPT_SIZE * earlier_jump.abs().amax(1)
    return Crossings(starts, ends, jump)[((size > 1) & keeps_size).cpu()]


def _between(starts: Points, ends: Points, fractions: Tensor) -> Points:
    """Points on each chord, in the order of `fractions`. Times stay within the chord's own."""
    t = starts.t + fractions.clamp(0, 1)[:, None] * (ends.t - starts.t)
    x = torch.lerp(starts.x, ends.x, fractions.to(starts.x)[:, None, None])
    return Points(t.flatten(), starts.member.repeat(len(fractions)), x.flatten(0, 1))
