"""Find the switches of a field at which its value jumps.

One that only makes a kink, as in `x * (x > 0)`, is left alone: it needs no saltation, and a network
has too many of them to locate. The audit warns of any jump that this search has missed.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from torchcdm.fields.facts import Site, Switches
from torchcdm.fields.jumps.places import Places, pull_back, push_forward
from torchcdm.fields.jumps.switches import Step, StepMode, SwitchedField, call_member, for_members
from torchcdm.fields.operations import read_operations
from torchcdm.fields.probes import agree, nearby, noise
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Watch
from torchcdm.fields.tracing.batching import has_batching_rules

# The field is tried at so many places. The first quarter lie near the starts, and the others have
# any signs, and sizes within the factor below of theirs.
_PLACES = 16
_SIZE_FACTOR = 4.0
# Of one call, so many switches are followed to their surfaces, each from several places if few.
_TRIALS_OF_A_CALL = 32
_NEWTON_STEPS = 12
# A jump keeps over half of its size when the gap across it shrinks by this factor.
_NARROWING = 16
_ROUNDING = 256  # In units of the last place: what round-off alone can put between two values.
_SHARED_DIGITS = 0.6  # Of two arguments that are the same but for a factor.


def find_switches(system: System, t: float, x: Tensor) -> Switches:
    """Near the states x. There are none if the field cannot be held, as with a Python branch."""
    if system.facts.switches is None:
        probe, point = nearby(system, x, 1)
        can_hold = system.plan.route.mode == "reverse" and system.plan.size in (None, 1)
        is_suspect = can_hold and read_operations(probe, t, point).may_jump
        system.facts.switches = _search(system, t, x) if is_suspect else Switches()
    return system.facts.switches


def maps_members(system: System, t: float, x: Tensor) -> bool:
    """Whether `vmap` can call the field for members that have different times."""
    places = _trial_places(system, t, x, is_wide=False)[:2]
    member = for_members(system)

    def value(t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        return call_member(member, t, x, params)

    return system.plan.style != "loop" and can_map(value, places)


def can_map(function: Callable[..., Tensor], places: Places, *others: Tensor) -> bool:
    """Whether `vmap` vectorises a function of one member, as in `Places.each`."""
    first = [other[:1] for other in others]
    sources = [places.t, places.x, *others]
    with torch.no_grad():
        try:
            if not has_batching_rules(lambda: places[:1].each(function, False, *first), sources):
                return False
            together = places.each(function, True, *others)
        except Exception:  # The user's code takes a Python number from them, or vmap refuses it.
            return False
        return agree(together, places.each(function, False, *others))


def _search(system: System, t: float, x: Tensor) -> Switches:
    at_once = maps_members(system, t, x)
    for is_wide in (True, False):
        try:
            with torch.enable_grad():
                places = _trial_places(system, t, x, is_wide)
                return _Search(for_members(system), places, at_once).switches()
        except Exception:  # The user's code, at a time or a state outside its domain.
            continue
    return Switches()


def _trial_places(system: System, t: float, x: Tensor, is_wide: bool) -> Places:
    """If `is_wide`, with later times, and with other parameters: a zero can switch a jump off."""
    system, x = nearby(system.planned(size=None), x, _PLACES)
    params = {name: values.detach() for name, values in system.params.items()}
    places = Places(x.new_full((_PLACES,), t), x, params)
    if not is_wide:
        return places
    near, far = places[: _PLACES // 4], places[_PLACES // 4 :]
    sizes = _SIZE_FACTOR ** (4 * noise(far.x, 3).abs() - 3)
    delays = far.t.new_tensor(system.problem.trial_times).repeat(_PLACES)[: len(far)]
    for name, values in far.params.items():
        general = values.where(values != 0, 1) * noise(values, 4).abs()
        params[name] = torch.cat([near.params[name], general])
    x = torch.cat([near.x, far.x * sizes * noise(far.x, 2)])
    return Places(torch.cat([near.t, far.t + delays]), x, params)


@dataclass(frozen=True)
class _Call:
    size: int
    is_stair: bool


class _Listener(StepMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []
        self.arguments: list[Tensor] = []

    def on_step(
        self, call: int, step: Step, args: Sequence[Any], natural: Callable[[], Tensor]
    ) -> Tensor:
        self.arguments.append(step.argument(*args).reshape(-1))
        self.calls.append(_Call(len(self.arguments[-1]), step.is_stair))
        return natural()


class _Search:
    """An *entry* is one number of any piecewise call, counted through all the calls in turn."""

    def __init__(self, system: System, places: Places, at_once: bool) -> None:
        self._system, self._places, self._at_once = system, places, at_once
        self._eps = torch.finfo(places.x.dtype).eps
        self._calls: list[_Call] = []

    def switches(self) -> Switches:
        watch, places = Watch(), self._places.tracked(in_time=False)
        places[:1].each(_Search(replace(self._system, watch=watch), places, False)._listen, False)
        if watch.branches:
            return Switches()
        f, arguments = self._evaluate(places)
        if not self._calls:
            return Switches()
        slopes = push_forward(arguments, places.x, places.x.detach() * noise(places.x, 5))
        f, arguments = f.detach(), arguments.detach()

        # An argument that stays on its surface, as x − x does, has a value of its own there.
        distances = arguments - arguments.round().where(self._stairs(), 0)
        can_hold = (slopes.nan_to_num(0) != 0).any(0) & (distances != 0).all(0)
        can_hold &= ~arguments.isinf().any(0)
        defining = self._jumping_entries(can_hold)
        if not defining.any():
            return Switches()
        switches = self._gathered(arguments, can_hold, defining)
        return self._confirmed(switches, f)

    def _listen(self, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        with _Listener() as listener:
            f = call_member(self._system, t, x, params)
        self._calls = listener.calls
        return f, torch.cat([x[:0], *(argument.to(x) for argument in listener.arguments)])

    def _evaluate(self, places: Places) -> tuple[Tensor, Tensor]:
        """f, and the arguments (M, entries)."""
        f, arguments = places.each(self._listen, self._at_once)
        return f, arguments

    def _spans(self) -> list[slice]:
        ends = accumulate((call.size for call in self._calls), initial=0)
        return [slice(start, end) for start, end in pairwise(ends)]

    def _stairs(self) -> Tensor:
        flags = [call.is_stair for call in self._calls for _ in range(call.size)]
        return torch.tensor(flags, device=self._places.x.device)

    def _jumping_entries(self, can_hold: Tensor) -> Tensor:
        """Those of the calls in which one entry jumps, or none could be followed to its surface."""
        device, spans = can_hold.device, self._spans()
        spans = [span for span in spans if can_hold[span].any()]
        jumping = torch.zeros_like(can_hold)
        if not spans:
            return jumping
        trials = torch.arange(_TRIALS_OF_A_CALL, device=device)
        entries = []
        for span in spans:
            own = span.start + can_hold[span].nonzero()[:, 0]
            entries.append(own[trials * len(own) // _TRIALS_OF_A_CALL])
        places = self._places[(trials % _PLACES).repeat(len(spans))]
        was_reached, jumps = self._try_surfaces(places, torch.cat(entries))
        outcomes = (flags.view(len(spans), -1).any(1).tolist() for flags in (was_reached, jumps))
        for span, any_reached, any_jumps in zip(spans, *outcomes, strict=True):
            jumping[span] = any_jumps or not any_reached
        return jumping & can_hold

    def _try_surfaces(self, places: Places, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Whether each place could be moved to its entry's surface, and whether f jumps there."""
        x, across, surface = self._to_surfaces(places, entries)

        def change(width: float) -> tuple[Tensor, Tensor, Tensor]:
            with torch.no_grad():
                ahead, u_ahead = self._evaluate(places.moved(x + width * across))
                behind, u_behind = self._evaluate(places.moved(x - width * across))
            sides = [(_own(u, entries) - surface).sign() for u in (u_ahead, u_behind)]
            return (ahead - behind).abs(), ahead.abs(), sides[0] * sides[1] < 0

        narrow, size, straddles = change(1)
        wide, _, _ = change(_NARROWING)
        keeps_size = (narrow > wide / 2) & (narrow > _ROUNDING * self._eps * size)
        return straddles, straddles & keeps_size.any(1)

    def _to_surfaces(self, places: Places, entries: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """By Newton's method. Also returns a short way across each surface, and u on it."""
        x, scale = places.x, places.x.abs()
        is_stair = self._stairs()[entries]
        for _ in range(_NEWTON_STEPS):
            tracked = places.moved(x).tracked(in_time=False)
            u = _own(self._evaluate(tracked)[1], entries)
            slope = pull_back(u, tracked.x).detach() * scale
            surface = u.detach().round().where(is_stair, 0)
            length = slope.norm(dim=1, keepdim=True)
            direction = (slope / length).nan_to_num(0, 0, 0)
            distance = ((u.detach() - surface)[:, None] / length).nan_to_num(0, 0, 0)
            x = x - distance * direction * scale
            if (distance.abs() < math.sqrt(self._eps)).all():
                break
        return x, math.sqrt(self._eps) * direction * scale.maximum(x.abs()), surface

    def _gathered(self, arguments: Tensor, can_hold: Tensor, defining: Tensor) -> Switches:
        """Entries whose arguments differ only by a factor share a surface, and so one switch."""
        stairs, entries = self._stairs(), can_hold.nonzero()[:, 0]
        values = arguments.nan_to_num(0)[:, entries]
        lengths = values.norm(dim=0) * values[0].sign()
        shapes = (values / lengths.where(~stairs[entries], 1)).mT.cpu().double()
        kinds = stairs[entries].cpu().double()[:, None]
        shapes = torch.cat([shapes, kinds], 1)
        reach = self._eps**_SHARED_DIGITS * shapes.abs().amax(1)

        switch_of = torch.full((len(can_hold),), -1, device="cpu")
        opposed = torch.zeros(len(can_hold), dtype=torch.bool, device="cpu")
        entries, signs = entries.cpu(), values[0].sign().cpu()
        firsts: list[int] = []
        for place in defining.cpu()[entries].nonzero()[:, 0].tolist():
            if switch_of[entries[place]] < 0:
                is_alike = (shapes - shapes[place]).abs().amax(1) <= reach[place]
                is_alike &= switch_of[entries] < 0
                switch_of[entries[is_alike]] = len(firsts)
                opposed[entries[is_alike]] = signs[is_alike] != signs[place]
                firsts.append(int(entries[place]))

        sites = [
            Site(
                call=call,
                switches=tuple(switch_of[span].tolist()),
                opposed=tuple(opposed[span].tolist()),
                defines=tuple(e - span.start for e in firsts if span.start <= e < span.stop),
            )
            for call, span in enumerate(self._spans())
            if (switch_of[span] >= 0).any()
        ]
        return Switches(tuple(sites), tuple(stairs[firsts].tolist()), at_once=self._at_once)

    def _confirmed(self, switches: Switches, f: Tensor) -> Switches:
        """None, unless the held field is the field itself, and autograd sees its surfaces move."""
        places, field = self._places, SwitchedField(self._system, switches)
        with torch.no_grad():
            levels = field.read(places)
            held, now = field(places, levels)
            delay = self._eps ** (1 / 3) * places.t.abs().clamp(min=1)
            _, later = field(replace(places, t=places.t + delay), levels)
        if not agree(held, f):
            return Switches()
        if agree(now, later, digits=1):
            return switches
        tracked = places.tracked(in_time=True)
        seen = push_forward(field(tracked, levels)[1], tracked.t, delay)
        is_unseen = (seen == 0).all(0) & ((later - now).nan_to_num(0) != 0).any(0)
        return Switches() if is_unseen.any() else replace(switches, timed=True)


def _own(arguments: Tensor, entries: Tensor) -> Tensor:
    return arguments.gather(1, entries[:, None])[:, 0]
