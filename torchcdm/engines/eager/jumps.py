"""Take members across their own surfaces, as the kernel does. `engines/jumps.py` has the rules."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchcdm.engines import jumps as rules
from torchcdm.engines.eager.packing import Packing
from torchcdm.engines.events import NOISE_UNITS
from torchcdm.engines.tangent import Task
from torchcdm.fields import Stability
from torchcdm.fields.jumps import Jumps, Modes, Places
from torchcdm.fields.jumps.places import Normal
from torchcdm.fields.scattered import Points
from torchcdm.status import Stall


class PiecewiseField:
    """A batch's field, with each member held to the piece of it that its modes give."""

    def __init__(self, jumps: Jumps, t: float, x: Tensor, heading: float) -> None:
        """`heading` is the sign of the time's steps."""
        self.jumps, self.system, self.heading = jumps, jumps.field.system, heading
        levels = jumps.field.read(Places(x.new_full((len(x),), t), x, self.system.params))
        self.modes = Modes(levels, levels.clone(), torch.zeros_like(levels))

    def places(self, points: Points) -> Places:
        return Places.of(self.system, points.t, points.member, points.x)

    def stability(self, points: Points) -> Stability:
        places, modes = self.places(points), self.modes[points.member]
        if modes.sliding.any():
            return self.jumps.sliding_stability(places, modes)
        return self.jumps.held_stability(places, modes.levels)

    def guards(self, points: Points) -> Tensor:
        """With the two pressures, which are watched in place of a sliding member's guard."""
        places, modes = self.places(points), self.modes[points.member]
        g = self.jumps.guards(places, modes.levels)
        if not self.jumps.switch_count:
            return g
        of_resets, of_switches = g.tensor_split([self.jumps.reset_count], 1)
        slides, pressures = modes.sliding.any(1, keepdim=True), g.new_ones(len(g), 2)
        if slides.any():
            found = self.heading * self.jumps.contact(places, modes).pressures.detach()
            pressures = found.where(slides, 1)
        return torch.cat([of_resets, of_switches.where(modes.sliding == 0, 1), pressures], 1)


@dataclass(frozen=True)
class Arrival:
    """Where a member's step has ended. The tensors have an entry for each guard and pressure."""

    t: Tensor  # (1,)
    h: float  # The whole step, before it was cut.
    fired: Tensor
    g: Tensor
    rise: Tensor  # Over the whole step, in size.
    noise: Tensor  # The round-off of g.
    peaks: Tensor  # The greatest value of g since it last fired. It is changed in place.


class Stalled(Exception):
    def __init__(self, cause: Stall) -> None:
        self.cause = cause


class Meeting:
    """One member at the end of a step. Its state x is (1, n), and its frame (1, length, k)."""

    def __init__(
        self, field: PiecewiseField, packing: Packing, member: int, y: Tensor, at: Arrival
    ) -> None:
        self._field, self._jumps, self._at = field, field.jumps, at
        self._member = torch.tensor([member], device="cpu")
        self._modes = field.modes[member : member + 1]  # A view, which is changed in place.
        self.x, self.frame, self._sums = packing.unpack(y[None])
        self._has_trace, self._eps = packing.task.trace, torch.finfo(y.dtype).eps
        self._depth = (
            rules.GRAZING_DEPTH_IN_FLOAT64
            if y.dtype == torch.float64
            else rules.GRAZING_DEPTH_IN_FLOAT32
        )
        self._crowded = 0

    def passed(self, crowded: int) -> tuple[Tensor, int]:
        """The packed state, and the count of crowded events in a row. It may raise `Stalled`."""
        self._crowded, resets = crowded, self._jumps.reset_count
        if self._at.fired[:resets].any():
            self._pass_resets(self._at.fired[:resets])
        else:
            self._pass_switches()
        return torch.cat([self.x, self.frame.mT.flatten(1), self._sums], 1)[0], self._crowded

    # What both kinds of surface need.

    @property
    def _places(self) -> Places:
        return self._field.places(Points(self._at.t, self._member, self.x))

    @property
    def _slides(self) -> bool:
        return bool(self._modes.sliding.any())

    def _velocity(self) -> Tensor:
        return self._field.stability(Points(self._at.t, self._member, self.x)).value

    def _normal(self, guard: int) -> Normal:
        chosen = self._one_hot(guard, self._jumps.size)
        return self._jumps.normal(self._places, self._modes.levels, chosen)

    def _one_hot(self, index: int, size: int) -> Tensor:
        return one_hot(torch.tensor([index], device="cpu"), size).to(self.x)

    @property
    def _vectors(self) -> Tensor:
        """The frame as rows of length n. A complex column is two of them."""
        return self.frame.mT.reshape(-1, self.x.shape[1])

    def _delays(self, normal: Tensor, rate: float) -> Tensor:
        return self._vectors @ normal[0] / rate

    def _shear(self, delays: Tensor, change: Tensor) -> None:
        """An entry that cancels becomes zero, so that a lost direction shows."""
        v = self._vectors
        moved = v + delays[:, None] * change
        moved = moved.where(moved.abs() > rules.CANCELLATION_UNITS * self._eps * v.abs(), 0)
        self.frame = moved.reshape(self.frame.mT.shape).mT

    def _noise_at(self, normal: Normal) -> float:
        return NOISE_UNITS * self._eps * float((normal.in_state * self.x).abs().sum())

    def _step_off(self, normal: Normal, change: float) -> None:
        """Move along the normal, so that the guard changes by about this much."""
        if squared := float(normal.in_state.square().sum()):
            self.x = self.x + change / squared * normal.in_state

    def _note_crowding(self, event: int) -> bool:
        """Whether the event never got clear of its surface."""
        at = self._at
        is_crowded = bool(at.peaks[event] <= rules.CLEARANCE * self._depth * at.noise[event])
        at.peaks[event] = 0
        self._crowded = self._crowded + 1 if is_crowded else 0
        if self._crowded > rules.MOST_CROWDED_EVENTS + self._jumps.size:
            raise Stalled(Stall.PILE_UP)
        return is_crowded

    def _grazes(self, guard: int, rate: float) -> bool:
        """Whether the orbit is not leaving, or would at once turn back."""
        fall, noise = -rate * self._at.h, float(self._at.noise[guard])
        bend = abs(float(self._at.rise[guard]) - fall) - rules.LEAST_BEND * noise
        return not fall > 0 or fall * fall <= 4 * self._depth * noise * bend

    def _add_to_trace(self, log_factor: Tensor | float) -> None:
        if self._has_trace:
            self._sums = self._sums + log_factor

    # Switches.

    def _pass_switches(self) -> None:
        for event in self._at.fired.nonzero()[:, 0].tolist()[::-1]:
            if event >= self._jumps.size:
                self._note_crowding(event)
                self._release()
        for guard in self._at.fired[: self._jumps.size].nonzero()[:, 0].tolist():
            self._meet_switch(guard)
        if self._slides:
            self._keep_on_surface()

    def _meet_switch(self, guard: int) -> None:
        modes, heading, field = self._modes, self._field.heading, self._jumps.field
        switch, slid = guard - self._jumps.reset_count, self._slides
        is_crowded = self._note_crowding(guard)
        normal, before = self._normal(guard), self._velocity()
        modes.beyond[:] = field.across(self._places, modes.beyond, switch) if slid else modes.levels
        modes.levels[:] = field.across(self._places, modes.levels, switch)
        self._release()
        beyond = self._velocity()
        rate, rate_beyond = float(normal.rate(before)), float(normal.rate(beyond))

        if heading * rate < 0 < heading * rate_beyond:
            if slid:
                raise Stalled(Stall.SEVERAL_SURFACES)
            modes.sliding[0, switch] = 1
            return
        # An orbit that starts along the surface has no neighbours that cross beside it.
        is_tangent = self._grazes(guard, rate) and not torch.equal(before, beyond)
        if is_tangent and not is_crowded:
            raise Stalled(Stall.GRAZING)
        if rate and not is_tangent:
            self._shear(self._delays(normal.in_state, rate), beyond - before)
            self._add_to_trace(self.x.new_tensor(rate_beyond / rate).abs().log())
        if self._at.g[guard] == 0:
            self._step_off(normal, -float(self._at.noise[guard]))

    def _release(self) -> None:
        """Stop sliding, on the side whose field no longer presses on the surface."""
        if not self._slides:
            return
        modes = self._modes
        pressures = self._field.heading * self._jumps.contact(self._places, modes).pressures
        near, far = pressures[0].tolist()
        if min(near, far) > 0:
            return
        if far < near:
            modes.levels[:] = modes.beyond
        guard = self._jumps.reset_count + int(modes.sliding.argmax())
        normal = self._normal(guard)
        self._step_off(normal, 2 * self._noise_at(normal))
        modes.sliding[:], self._at.peaks[guard] = 0, 0

    def _keep_on_surface(self) -> None:
        """Project the state and the frame on to it, along the jump in the field."""
        contact = self._jumps.contact(self._places, self._modes)
        jump, normal = (contact.far - contact.near).detach(), contact.normal.in_state.detach()
        if rate := float((normal * jump).sum()):
            self.x = self.x - contact.guard.detach() / rate * jump
            self._shear(-self._delays(normal, rate), jump)
            self._add_to_trace(-math.inf)

    # Resets. A tensor `firing` has a truth for each event.

    def _pass_resets(self, fired: Tensor) -> None:
        volume_before = self._log_volume()
        firing = self._separate_ties(fired)
        leader = int(firing.nonzero()[0])
        self._note_crowding(leader)
        delays, rate = self._arrive(leader)
        if self._grazes(leader, rate):
            raise Stalled(Stall.PILE_UP if self._crowded > 1 else Stall.GRAZING)

        # A reset may push other events through zero. They fire at once, with the same delay.
        has_fired, was_above = fired, self._at.g[: len(fired)] > 0
        while firing.any():
            self._apply_reset(firing, delays)
            g = self._jumps.guards(self._places, self._modes.levels)[0, : len(fired)].cpu()
            firing = ~has_fired & was_above & (g <= 0)
            has_fired = has_fired | firing
        velocity = self._depart(delays)
        for event in has_fired.nonzero()[:, 0].tolist():
            self._check_departure(event, float(g[event]), velocity, rate)
        if volume_before > -math.inf:
            self._add_to_trace(self._log_volume() - volume_before)

    def _separate_ties(self, firing: Tensor) -> Tensor:
        """A neighbour meets simultaneous events one by one, each with its own delay.

        If that leads to the same state as the joint reset, take all but the last in that way.
        Returns the events that are left.
        """
        *earlier, last = firing.nonzero()[:, 0].tolist()
        if not earlier:
            return firing
        x, frame, joint = self.x, self.frame, self._image(firing)
        alone = torch.eye(len(firing), dtype=torch.bool, device="cpu")
        for event in earlier:
            delays, _ = self._arrive(event)
            self._apply_reset(alone[event], delays)
            self._depart(delays)
        gap = (self._image(alone[last]) - joint).abs().max()
        if gap <= math.sqrt(self._eps) * (joint - x).abs().max():
            return alone[last]
        self.x, self.frame = x, frame
        self._read_levels()
        return firing

    def _arrive(self, event: int) -> tuple[Tensor, float]:
        """v ← v − τf⁻. Returns τ, and the rate of the guard."""
        normal, velocity = self._normal(event), self._velocity()
        rate = float(normal.rate(velocity))
        delays = self._delays(normal.in_state, rate)
        self._shear(-delays, velocity)
        return delays, rate

    def _image(self, firing: Tensor) -> Tensor:
        assert self._jumps.resets is not None
        return self._jumps.resets.reset(self._places, firing[None].to(self.x))

    def _apply_reset(self, firing: Tensor, delays: Tensor) -> None:
        """x ← R(x) and v ← DR·v − τ ∂R/∂t."""
        assert self._jumps.resets is not None
        resets, places, mask = self._jumps.resets, self._places, firing[None].to(self.x)
        linearized = resets.linearized(places, mask)
        self.x, (self.frame,) = linearized.value, Task().velocities(linearized, self.frame)
        self._shear(-delays, resets.drift(places, mask))

    def _depart(self, delays: Tensor) -> Tensor:
        """v ← v + τf⁺. Returns f⁺."""
        self._read_levels()
        velocity = self._velocity()
        self._shear(delays, velocity)
        return velocity

    def _read_levels(self) -> None:
        self._modes.levels[:] = self._jumps.field.read(self._places)
        self._modes.sliding[:] = 0

    def _check_departure(self, event: int, g: float, velocity: Tensor, arriving: float) -> None:
        """An event that has fired must be left above zero, or on zero and not falling."""
        assert self._jumps.resets is not None
        noise = float(self._at.noise[event])
        reach = 2 * max(-float(self._at.g[event]), 0) + 4 * noise
        if self._jumps.resets.plan.in_time_alone[event] or not g <= reach:
            return
        normal = self._normal(event)
        if g < -reach or float(normal.rate(velocity)) < math.sqrt(self._eps) * arriving:
            raise Stalled(Stall.REFIRING)
        if g <= 0:
            self._step_off(normal, noise + self._noise_at(normal) - g)

    def _log_volume(self) -> float:
        """Of a whole frame, if the trace is wanted."""
        return float(torch.linalg.slogdet(self.frame[0]).logabsdet) if self._has_trace else 0.0
