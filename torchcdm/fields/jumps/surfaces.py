"""All the surfaces of one flow, and its motion along them by Filippov's rule.

Each surface has a *guard*: a function that is positive until the orbit reaches it. Those of the
resets come first, and then those of the switches.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.fields.jumps.places import Normal, Places
from torchcdm.fields.jumps.resets import Resets
from torchcdm.fields.jumps.switches import SwitchedField
from torchcdm.fields.stability import Stability
from torchcdm.fields.tracing import Watch


@dataclass(frozen=True)
class Modes:
    """Which piece of its field each member follows, (M, switches) each."""

    levels: Tensor
    beyond: Tensor  # The levels on the other side of the surface on which it slides.
    sliding: Tensor  # 1 for that surface's switch, and otherwise 0.

    def __getitem__(self, rows: Tensor | slice) -> "Modes":
        return Modes(self.levels[rows], self.beyond[rows], self.sliding[rows])


@dataclass(frozen=True)
class Contact:
    """A sliding member's surface g = 0, and the fields on its two sides."""

    guard: Tensor
    normal: Normal
    near: Tensor  # f under `levels`, where g > 0.
    far: Tensor

    @property
    def pressures(self) -> Tensor:
        """How fast each side's field moves towards the surface, (M, 2). Sliding needs both."""
        return torch.stack([-self.normal.rate(self.near), self.normal.rate(self.far)], 1)

    @property
    def velocity(self) -> Tensor:
        """Filippov's field: the mixture of the two that keeps g constant."""
        near, far = self.pressures.unbind(1)
        total = near + far
        share = near / torch.where(total != 0, total, 1)
        return self.near + share[:, None] * (self.far - self.near)


@dataclass(frozen=True, eq=False)
class Jumps:
    field: SwitchedField
    resets: Resets | None

    @property
    def switch_count(self) -> int:
        return self.field.size

    @property
    def reset_count(self) -> int:
        return 0 if self.resets is None else self.resets.size

    @property
    def size(self) -> int:
        return self.reset_count + self.switch_count

    def watched(self, watch: Watch) -> "Jumps":
        """With every call of the user's code under this watch."""
        system = replace(self.field.system, watch=watch)
        resets = None if self.resets is None else Resets(system, self.resets.plan)
        return Jumps(SwitchedField(system, self.field.switches), resets)

    def guards(self, places: Places, levels: Tensor) -> Tensor:
        """(M, size)"""
        parts = [] if self.resets is None else [self.resets.events(places)]
        if self.switch_count:
            parts.append(self.field.guards(self.field(places, levels)[1], levels))
        return torch.cat(parts, 1)

    def normal(self, places: Places, levels: Tensor, chosen: Tensor) -> Normal:
        """Of the guard for which `chosen` (M, size) is 1."""
        timed_event = self.resets is not None and self.resets.plan.event.reads_time
        with torch.enable_grad():
            places = places.tracked(in_time=timed_event or self.field.switches.timed)
            normal = places.normal(_chosen(self.guards(places, levels), chosen))
        return Normal(normal.in_state.detach(), normal.in_time.detach())

    def contact(self, places: Places, modes: Modes) -> Contact:
        """With a graph, so that the sliding field's Jacobian includes that of the mixture."""
        with torch.enable_grad():
            places = places.tracked(in_time=self.field.switches.timed)
            near, arguments = self.field(places, modes.levels)
            far, _ = self.field(places, modes.beyond)
            guard = _chosen(self.field.guards(arguments, modes.levels), modes.sliding)
            return Contact(guard, places.normal(guard), near, far)

    def held_stability(self, places: Places, levels: Tensor) -> Stability:
        return self._stability(lambda x: self.field(places.moved(x), levels)[0], places)

    def sliding_stability(self, places: Places, modes: Modes) -> Stability:
        """A member that does not slide gets the held field."""
        return self._stability(lambda x: self.contact(places.moved(x), modes).velocity, places)

    def _stability(self, field: Callable[[Tensor], Tensor], places: Places) -> Stability:
        return Stability(field, places.x, self.field.system.plan.route, graph=False)


def _chosen(values: Tensor, chosen: Tensor) -> Tensor:
    return values.where(chosen > 0, 0).sum(1)
