"""Event functions g(t, x), at whose zeros a member's step ends. Both engines share these rules.

A step *crosses* if g is off zero at its start, and on or beyond zero at its end. It is then taken
again, shorter, until it ends just past the first crossing. So the point lies on the method's own
solution, and the next step cannot find the same crossing again.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchcdm.fields.observable import Observable

# Directions of a crossing, beside 1 for upwards and 0 for both.
FALLS = -1
FALLS_FROM_ZERO_TOO = -2

# The ends of a step cannot show two crossings within it. So an adaptive step is held to where g is
# nearly straight: its bulge from the chord, times this, must be less than its rise or its distance
# from zero. At half of this, a parabola could turn.
BULGE_FACTOR = 8.0
# The next step is chosen as if the last had used at least this share of the bulge allowed. It then
# grows by no more than a factor of two, and cannot leap over whole periods of g.
LEAST_BULGE = 0.2
# A jump in g never becomes straight, so a step below this share of the longest is left alone.
FINEST_EVENT_STEP = 1e-4

# The round-off of g is its change when t and x move by so many units in their last place.
NOISE_UNITS = 4.0
# It is measured this far through the step, where no grid of steps can put a jump of g.
NOISE_PLACE = 0.382
# A crossing takes about six trials to locate, and a jump takes one or two for each binary digit.
MOST_TRIALS = 80
# If the shortest step that crosses goes past zero by this share of g's rise, g has only jumped.
LEAST_JUMP = 0.01
# A member stalls if one fixed step has so many crossings for each event.
MOST_CROSSINGS_IN_STEP = 64


@dataclass(frozen=True)
class Events:
    """Each entry of `function` is an event. Its direction is 1 for upwards, −1, or 0 for both."""

    function: Observable
    directions: tuple[int, ...]


@dataclass(frozen=True)
class Crossings:
    """The m crossings of a run. Those of each member are in the order in which it met them."""

    t: Tensor  # (m,), in float64 where the device has it.
    x: Tensor  # (m, n)
    member: Tensor  # (m,)
    event: Tensor  # (m,)

    @classmethod
    def joined(cls, parts: list["Crossings"]) -> "Crossings":
        """Those of consecutive runs, by member."""
        t, x, member, event = (
            torch.cat([getattr(part, column.name) for part in parts]) for column in fields(cls)
        )
        return cls(t, x, member, event)[member.argsort(stable=True)]

    def __getitem__(self, rows: Tensor) -> "Crossings":
        return Crossings(self.t[rows], self.x[rows], self.member[rows], self.event[rows])
