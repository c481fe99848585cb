"""Hold the branches of a field fixed, so that it is smooth beyond the surfaces that bound them.

A *switch* is one entry of a comparison, a sign or a rounding. It has an *argument* u(t, x) and a
whole *level*: 1 or 0 for whether u > 0, or ⌊u⌋ for a *stair*, which has a surface at each integer.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchcdm.fields.facts import Site, Switches
from torchcdm.fields.jumps.places import Places
from torchcdm.fields.system import System


class Step(NamedTuple):
    """One of torch's piecewise functions, in terms of switches."""

    argument: Callable[..., Tensor]  # From the function's own arguments.
    value: Callable[..., Tensor]  # From the levels, and then those arguments.
    is_stair: bool


def _towards_zero(level: Tensor) -> Tensor:
    return level + (level < 0)


_ABOVE = Step(lambda a, b: a - b, lambda level, a, b: level > 0.5, is_stair=False)
_BELOW = Step(lambda a, b: a - b, lambda level, a, b: level < 0.5, is_stair=False)
_SIGN = Step(lambda a: a, lambda level, a: 2 * level - 1, is_stair=False)
_TRUNC = Step(lambda a: a, lambda level, a: _towards_zero(level), is_stair=True)
_QUOTIENT = Step(lambda a, b: a / b, lambda level, a, b: level, is_stair=True)
_REMAINDER = Step(lambda a, b: a / b, lambda level, a, b: a - level * b, is_stair=True)

_STEPS = {
    **dict.fromkeys(["gt", "ge", "greater", "greater_equal"], _ABOVE),
    **dict.fromkeys(["lt", "le", "less", "less_equal"], _BELOW),
    **dict.fromkeys(["sign", "sgn"], _SIGN),
    **dict.fromkeys(["trunc", "fix"], _TRUNC),
    **dict.fromkeys(["floor_divide", "floordiv"], _QUOTIENT),
    **dict.fromkeys(["remainder", "mod"], _REMAINDER),
    "signbit": Step(lambda a: a, lambda level, a: level < 0.5, is_stair=False),
    "copysign": Step(
        lambda a, b: b + torch.zeros_like(a),
        lambda level, a, b: (2 * level - 1) * a.abs(),
        is_stair=False,
    ),
    "floor": Step(lambda a: a, lambda level, a: level, is_stair=True),
    "ceil": Step(lambda a: a, lambda level, a: level + 1, is_stair=True),
    "round": Step(lambda a: a + 0.5, lambda level, a: level, is_stair=True),
    "long": Step(lambda a: a, lambda level, a: _towards_zero(level).long(), is_stair=True),
    "int": Step(lambda a: a, lambda level, a: _towards_zero(level).int(), is_stair=True),
    "frac": Step(lambda a: a, lambda level, a: a - _towards_zero(level), is_stair=True),
    "fmod": Step(
        lambda a, b: a / b, lambda level, a, b: a - _towards_zero(level) * b, is_stair=True
    ),
}


class StepMode(TorchFunctionMode, ABC):
    """Numbers the calls of piecewise functions on real numbers, in one call of a field."""

    def __init__(self) -> None:
        super().__init__()
        self._calls = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None
    ) -> Any:
        step = _STEPS.get(getattr(func, "__name__", "").removeprefix("__").removesuffix("__"))
        natural = functools.partial(func, *args, **(kwargs or {}))
        if step is None or kwargs or not _are_real(args):
            return natural()
        self._calls += 1
        return self.on_step(self._calls - 1, step, args, natural)

    @abstractmethod
    def on_step(
        self, call: int, step: Step, args: Sequence[Any], natural: Callable[[], Tensor]
    ) -> Tensor:
        """The value to give the call of this number. `natural` computes its own."""


def _are_real(args: Sequence[object]) -> bool:
    tensors = [arg for arg in args if isinstance(arg, Tensor)]
    has_truths = any(tensor.dtype == torch.bool for tensor in tensors)
    has_floats = any(tensor.is_floating_point() for tensor in tensors)
    return isinstance(args[0], Tensor) and has_floats and not has_truths


class _Hold(StepMode):
    """Gives each switch its level, whatever its argument, and collects the arguments."""

    def __init__(self, sites: dict[int, Site], levels: Tensor) -> None:
        super().__init__()
        self._sites, self._levels = sites, levels
        self.arguments: list[Tensor] = []

    def on_step(
        self, call: int, step: Step, args: Sequence[Any], natural: Callable[[], Tensor]
    ) -> Tensor:
        site = self._sites.get(call)
        if site is None:
            return natural()
        argument = step.argument(*args)

        def table(entries: Sequence[int]) -> Tensor:
            return torch.tensor(entries, device=argument.device)

        if site.defines:
            self.arguments.append(argument.reshape(-1)[table(site.defines)].to(self._levels))
        levels = self._levels[table([max(switch, 0) for switch in site.switches])]
        if any(site.opposed):
            levels = torch.where(table(site.opposed), 1 - levels, levels)
        held = step.value(levels.reshape(argument.shape).to(argument.dtype), *args)
        if min(site.switches) >= 0:
            return held
        return torch.where(table(site.switches).reshape(argument.shape) >= 0, held, natural())


def call_member(system: System, t: Tensor, x: Tensor, params: dict[str, Tensor]) -> Tensor:
    """The field at one state (n,)."""
    member = replace(system, params={name: value[None] for name, value in params.items()})
    return member.evaluate(None if system.plan.clock is None else t.clone(), x[None])[0]


def for_members(system: System) -> System:
    """On plain kernels, as in a trace, so that both engines number the same calls."""
    return system.planned(plain=True, style="batch" if system.plan.style == "batch" else "loop")


class SwitchedField:
    """A flow's field with given levels (M, size) for its switches. It may have none."""

    def __init__(self, system: System, switches: Switches) -> None:
        self.system, self.switches = for_members(system), switches
        self.size = len(switches.stairs)
        self._sites = {site.call: site for site in switches.sites}

    def __call__(self, places: Places, levels: Tensor) -> tuple[Tensor, Tensor]:
        """f, and the switches' arguments."""
        f, arguments = places.each(self._of_member, self.switches.at_once, levels)
        return f, arguments

    def levels_of(self, arguments: Tensor) -> Tensor:
        return torch.where(self._stairs(arguments), arguments.floor(), arguments > 0)

    def guards(self, arguments: Tensor, levels: Tensor) -> Tensor:
        """For each switch, a smooth function that is positive for as long as its level is right."""
        on_its_side = (2 * levels - 1) * arguments
        if not any(self.switches.stairs):
            return on_its_side
        within_stair = (arguments - levels) * (levels + 1 - arguments)
        return torch.where(self._stairs(arguments), within_stair, on_its_side)

    def read(self, places: Places) -> Tensor:
        """The levels that the field itself has at these places."""
        unknown = places.x.new_full((len(places), self.size), torch.nan)
        return self._settled(places, torch.zeros_like(unknown), unknown)

    def across(self, places: Places, levels: Tensor, switch: int) -> Tensor:
        """The levels beyond the surface of this switch, for places that are on it."""
        _, arguments = self(places, levels)
        crossed, level = levels.clone(), levels[:, switch]
        if self.switches.stairs[switch]:
            crossed[:, switch] += torch.where(arguments[:, switch] > level + 0.5, 1, -1)
        else:
            crossed[:, switch] = 1 - level
        return self._settled(places, crossed, arguments)

    def _settled(self, places: Places, levels: Tensor, earlier: Tensor) -> Tensor:
        """An argument may depend on other levels. Read again those that have changed."""
        for _ in self.switches.sites:
            _, arguments = self(places, levels)
            levels = levels.where(arguments == earlier, self.levels_of(arguments))
            earlier = arguments
        return levels

    def _stairs(self, like: Tensor) -> Tensor:
        return torch.tensor(self.switches.stairs, dtype=torch.bool, device=like.device)

    def _of_member(
        self, t: Tensor, x: Tensor, params: dict[str, Tensor], levels: Tensor
    ) -> tuple[Tensor, Tensor]:
        with _Hold(self._sites, levels) as hold:
            f = call_member(self.system, t, x, params)
        return f, torch.cat([levels[:0], *hold.arguments])
