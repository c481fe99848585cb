"""The event and the reset of a `Hybrid`: how to call them, and their derivatives."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.ancestry import leaves_behind
from torchcdm.fields.facts import Calling, ResetPlan
from torchcdm.fields.jumps.places import Places, push_forward
from torchcdm.fields.jumps.search import can_map
from torchcdm.fields.kernels.plain import plain
from torchcdm.fields.kernels.uncompiled import uncompiled
from torchcdm.fields.layout import describe
from torchcdm.fields.probes import agree, nearby, noise
from torchcdm.fields.stability import Route, Stability
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Tracer, Watch

# An event sees the time so much later, as a share of it. One that is timed for the very end of a
# span then falls within it, however float64 rounds the start of the next.
_CLOCK_LEAD = 2.0**-46

_PLACES = 6  # At which the two functions are tried.
# A difference may miss autograd's derivative by this share, which no dropped term does.
_ROUGH_SLOPE = 0.02
_ROUNDING = 64  # In units of the last place: the round-off of such a difference.

Member = Callable[..., Tensor]
"""A function of one member, as in `Places.each`."""


class Resets:
    """The two functions at any places. `fired` (M, size) is 1 for each event that fires, or 0."""

    def __init__(self, system: System, plan: ResetPlan) -> None:
        self.system, self.plan, self.size = system, plan, len(plan.in_time_alone)

    def events(self, places: Places) -> Tensor:
        """(M, size)"""
        event = partial(_event, self.system, self.plan.event)
        values: Tensor = places.each(event, self.plan.event.at_once)
        return values.flatten(1) if values.ndim > 1 else values[:, None]

    def reset(self, places: Places, fired: Tensor) -> Tensor:
        reset = partial(_reset, self.system, self.plan.reset)
        mask = fired.reshape(len(fired), *self.plan.shape)
        values: Tensor = places.each(reset, self.plan.reset.at_once, mask)
        return values

    def linearized(self, places: Places, fired: Tensor) -> Stability:
        """The reset R, with its Jacobian DR."""
        return Stability(lambda x: self.reset(places.moved(x), fired), places.x, Route(), False)

    def drift(self, places: Places, fired: Tensor) -> Tensor:
        """∂R/∂t, (M, n)."""
        if not self.plan.reset.reads_time:
            return torch.zeros_like(places.x)
        with torch.enable_grad():
            places = places.tracked(in_time=True)
            return push_forward(self.reset(places, fired), places.t, torch.ones_like(places.t))


def _call(
    system: System, name: str, way: Calling, t: Tensor, x: Tensor, keywords: dict[str, Tensor]
) -> object:
    state = system.layout.unflatten((x[None] if way.lifted else x).clone())
    with ExitStack() as stack:
        stack.enter_context(uncompiled())
        if system.watch is not None:
            stack.enter_context(system.watch)
        stack.enter_context(plain(x.dtype))
        return system.model.parts[name](t.clone() if way.takes_time else None, state, keywords)


def _event(system: System, way: Calling, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
    value = _call(system, "event", way, t * (1 + _CLOCK_LEAD), x, params)
    if not (isinstance(value, Tensor) and value.is_floating_point() and value.numel()):
        raise FieldError(
            "event must return a tensor of real numbers that fall through zero, such as "
            f"30 - x[..., 0], but returned {describe(value)}. A comparison cannot be located."
        )
    return (value.squeeze(0) if way.lifted else value).to(x.dtype)


def _reset(
    system: System, way: Calling, t: Tensor, x: Tensor, params: dict[str, Tensor], fired: Tensor
) -> Tensor:
    mask = fired[None] > 0 if way.lifted else fired > 0
    value = _call(system, "reset", way, t, x, params | {"fired": mask})
    try:
        return system.layout.flatten(value, (1,) if way.lifted else ()).reshape(-1).to(x.dtype)
    except Exception as error:  # The layout words it for a field.
        raise FieldError(str(error).replace("the field", "reset")) from None


def with_resets(bound: System, t: float, x: Tensor) -> System:
    """Find how to call the two functions near the states x, and check their derivatives."""
    if bound.plan.size not in (None, 1):
        raise FieldError(
            "each member of a Hybrid has its own steps, but its flow takes only the whole batch. "
            "Vary the members with params."
        )
    system, x = nearby(bound.planned(size=None), x, _PLACES)
    times = t + x.new_tensor(system.problem.trial_times[1]) * noise(x[:, 0], 6).abs()
    places = Places(times, x, {name: values.detach() for name, values in system.params.items()})

    event, values = _find_calling("event", _event, system, places)
    # Each entry fires at some of the places.
    fired = (noise(values[0], 7, len(places)).movedim(-1, 0) > 0).to(x.dtype)
    fired[0] = 1
    reset, _ = _find_calling("reset", _reset, system, places, fired)

    event, reads_state = _checked("event", _event, system, event, places)
    reset, _ = _checked("reset", _reset, system, reset, places, fired)
    alone = tuple((~reads_state & event.reads_time).flatten().tolist())
    plan = ResetPlan(event, reset, shape=tuple(values.shape[1:]), in_time_alone=alone)

    resets, point = Resets(system, plan), places[:1]
    total = resets.events(point).sum() + resets.reset(point, fired[:1]).sum()
    return replace(bound, resets=plan, leaves=(*bound.leaves, *leaves_behind(total, point.x)))


def _ways_to_call(system: System, name: str) -> Iterator[Calling]:
    """A vector is first passed alone, since `x[0]` would also run on a batch, and mean another."""
    has_axes = any(len(shape) != 1 for shape in system.layout.shapes)
    as_the_flow = has_axes and (system.plan.style == "batch" or system.plan.lifted)
    for takes_time in system.model.parts[name].takes_clock():
        for lifted in (as_the_flow, not as_the_flow):
            yield Calling(takes_time, lifted)


def _find_calling(
    name: str, function: Member, system: System, places: Places, *others: Tensor
) -> tuple[Calling, Tensor]:
    """The first way that works, and the values that it gives."""
    failures = []
    for way in _ways_to_call(system, name):
        member = partial(function, system, way)
        try:
            with torch.no_grad():
                values, again = (places.each(member, False, *others) for _ in range(2))
        except Exception as error:  # The user's code may raise anything.
            failures.append(error)
            continue
        if not agree(values, again):
            raise FieldError(f"{name} gave two different values for the same state.")
        return replace(way, at_once=can_map(member, places, *others)), values
    for failure in failures:
        if isinstance(failure, FieldError):
            raise failure
    state = describe(system.layout.unflatten(places.x[0]))
    raise FieldError(
        f"{name} is called as {name}(x) or {name}(t, x), but with x {state}, or a batch of them, "
        f"it raised {failures[0]!r:.200}"
    ) from failures[0]


def _checked(
    name: str, function: Member, system: System, way: Calling, places: Places, *others: Tensor
) -> tuple[Calling, Tensor]:
    """Compare autograd with differences. Also returns which entries depend on the state."""
    watch = Watch()
    share = torch.finfo(places.x.dtype).eps ** (1 / 3)

    def values_at(there: Places) -> Tensor:
        member = partial(function, replace(system, watch=watch), way)
        values: Tensor = there.each(member, False, *others)
        return values

    def require_derivative(variable: str, move: Tensor) -> Tensor:
        """Returns which entries change with the variable."""
        at = getattr(places, variable)
        with torch.enable_grad():
            ahead, behind = (
                values_at(replace(places, **{variable: at + m})) for m in (move, -move)
            )
            tracked = places.tracked(in_time=variable == "t")
            derivative = push_forward(values_at(tracked), getattr(tracked, variable), move)
        difference = (ahead - behind).detach().nan_to_num(0) / 2
        rounding = _ROUNDING * torch.finfo(at.dtype).eps * ahead.detach().abs()
        is_off = (derivative - difference).abs() > _ROUGH_SLOPE * difference.abs() + rounding
        if watch.own_cuts and is_off.any():
            raise FieldError(
                f"autograd's derivative of {name} does not match finite differences. Its "
                f"{variable} goes through {watch.likeliest_cut()}."
            )
        return (difference != 0).any(0)

    reads_state = require_derivative("x", share * places.x * noise(places.x, 8))
    with Tracer([places.t]) as tracer, torch.no_grad():
        reads_time = way.takes_time and tracer.is_live(values_at(places))
    if reads_time or (way.takes_time and watch.exits):
        require_derivative("t", share * places.t.abs().clamp(min=1))
    return replace(way, reads_time=reads_time or (way.takes_time and watch.branches)), reads_state
