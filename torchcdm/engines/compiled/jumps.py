"""Trace what a kernel needs of a flow with jumps: its pieces, its surfaces and its reset."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.engines.tangent import Task
from torchcdm.fields import Stability
from torchcdm.fields.jumps import Jumps, Modes, Places

# The C functions, each with its outputs.
_OF_ANY_JUMPS: dict[str, tuple[str, ...]] = {"guard_normal": ("normal",)}
_OF_SWITCHES = {
    "find_arguments": ("arguments",),
    "sliding_field": ("sliding", "sliding_velocity"),
    "find_pressures": ("pressures",),
    "find_contact": ("contact_guard", "contact_normal", "contact_jump"),
}
_OF_RESETS = {"reset_state": ("reset", "reset_image", "reset_drift")}

PER_COLUMN = ("sliding_velocity", "reset_image")


@dataclass(frozen=True)
class JumpShape:
    """What a kernel's text needs to know of its jumps."""

    resets: int = 0
    stairs: tuple[bool, ...] = ()  # Whether each switch is one.
    sites: int = 0

    @classmethod
    def of(cls, jumps: Jumps | None) -> "JumpShape":
        if jumps is None:
            return cls()
        switches = jumps.field.switches
        return cls(jumps.reset_count, switches.stairs, len(switches.sites))

    @property
    def guards(self) -> int:
        return self.resets + len(self.stairs)

    @property
    def functions(self) -> dict[str, tuple[str, ...]]:
        functions = dict(_OF_ANY_JUMPS) if self.guards else {}
        return (
            functions | (_OF_SWITCHES if self.stairs else {}) | (_OF_RESETS if self.resets else {})
        )

    @property
    def defines(self) -> dict[str, object]:
        stairs = ", ".join(str(int(is_stair)) for is_stair in self.stairs)
        return {
            "NR": self.resets,
            "NS": len(self.stairs),
            "SITES": self.sites,
            "STAIRS": f"{{{stairs}}}",
        }


class JumpTrace:
    """One member at a general point, with its modes as further inputs, in the order of modes.h."""

    def __init__(self, jumps: Jumps, places: Places) -> None:
        self._places = places
        with torch.no_grad():
            levels = jumps.field.read(places)
        self._modes = Modes(levels, levels.clone(), torch.zeros_like(levels))
        self._chosen = places.x.new_ones(1, jumps.size)

    @property
    def inputs(self) -> list[Tensor]:
        modes = self._modes
        tensors = [modes.levels, modes.beyond, modes.sliding, self._chosen]
        return [tensor for tensor in tensors if tensor.numel()]

    def stability(self, jumps: Jumps) -> Stability:
        return jumps.held_stability(self._places, self._modes.levels)

    def outputs(self, jumps: Jumps, v: Tensor) -> dict[str, Tensor]:
        """All but the held field. Its `guards` belong among the events."""
        places, modes = self._places, self._modes

        def image(stability: Stability) -> Tensor:
            return Task().velocities(stability, v)[0] if v.numel() else v.new_zeros(0)

        normal = jumps.normal(places, modes.levels, self._chosen)
        found = {
            "guards": jumps.guards(places, modes.levels)[0],
            "normal": torch.cat([normal.in_state[0], normal.in_time]),
        }
        if jumps.switch_count:
            contact, sliding = jumps.contact(places, modes), jumps.sliding_stability(places, modes)
            found |= {
                "arguments": jumps.field(places, modes.levels)[1],
                "sliding": sliding.value,
                "sliding_velocity": image(sliding),
                "pressures": contact.pressures,
                "contact_guard": contact.guard,
                "contact_normal": contact.normal.in_state,
                "contact_jump": contact.far - contact.near,
            }
        if jumps.resets is not None:
            fired = self._chosen[:, : jumps.reset_count]
            reset, drift = jumps.resets.linearized(places, fired), jumps.resets.drift(places, fired)
            found |= {"reset": reset.value, "reset_image": image(reset), "reset_drift": drift}
        return found
