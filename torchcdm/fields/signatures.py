"""What the names of a field's arguments say about how its author calls it."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from torchcdm.errors import FieldError

Parameter = inspect.Parameter

_TIME = {"t", "time"}
_INPUT = {"u", "input", "action", "control"}
_INPUT |= {f"{name}{ending}" for name in _INPUT for ending in ("s", "_t", "_k")}
# With one of these first, a second argument named u is the state, as in a PDE's step(i, u).
_CLOCK_OR_DRIVE = {*_TIME, *_INPUT, "i", "j", "k", "n", "step", "index", "idx", "it", "inp"}
_CLOCK_OR_DRIVE |= {"drive", "forcing", "current", "stimulus", "noise"}
# A flow's first argument may have any name, such as s for arc length. These are not times.
_STATE = {"x", "state", "obs"}


@dataclass(frozen=True)
class Signature:
    """A field's arguments, by the keywords that reach them."""

    arguments: dict[str, Parameter]
    fixed: frozenset[str]  # Those that the user has set, by functools.partial or by `params`.

    @classmethod
    def of(cls, function: Callable[..., object], varied: frozenset[str]) -> "Signature":
        bound = function.keywords if isinstance(function, functools.partial) else ()
        return cls(_arguments(function), varied.union(bound))

    def takes_clock(self) -> list[bool]:
        """Whether to call f(t, x) or f(x): both, in order, if the signature does not tell."""
        required = [
            argument.name
            for keyword, argument in self.arguments.items()
            if argument.default is argument.empty
            and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
            and keyword not in self.fixed
        ]
        if len(required) > 2:
            raise FieldError(
                f"the field needs the arguments {required}, but is called as f(t, x) or f(x). "
                "Give the others defaults, or bind them with functools.partial."
            )
        if len(required) == 2 and required[1] in _TIME:
            raise FieldError(
                f"the field takes ({', '.join(required)}), but time comes first: write f(t, x), "
                f"or pass `lambda t, x: f(x, {required[1]}=t)`."
            )
        open_ended = any(a.kind is a.VAR_POSITIONAL for a in self.arguments.values())
        if not required or (open_ended and len(required) == 1):
            return [True, False]
        return [len(required) == 2]

    def idle_time(self, passed: int) -> str | None:
        """An argument named for time that keeps its default when the first `passed` are given."""
        for argument in list(self.arguments.values())[passed:]:
            optional = argument.default is not argument.empty
            if optional and argument.name in _TIME and argument.name not in self.fixed:
                return argument.name
        return None

    def state_then_input(self, discrete: bool) -> tuple[str, str] | None:
        """The first two names, if they read as (state, input)."""
        names = [argument.name for argument in self.arguments.values()]
        if len(names) < 2 or names[1] not in _INPUT or names[1] in self.fixed:
            return None
        first = names[0]
        if discrete:
            is_state = first.lower() not in _CLOCK_OR_DRIVE and not first.startswith("_")
        else:
            is_state = first in _STATE
        return (first, names[1]) if is_state else None


def _arguments(function: Callable[..., object]) -> dict[str, Parameter]:
    target = function.forward if isinstance(function, nn.Module) else function
    if isinstance(target, torch.ScriptMethod | torch.jit.ScriptFunction):
        found = target.schema.arguments  # type: ignore[union-attr]
        found = found[1:] if isinstance(target, torch.ScriptMethod) else found  # Without self.
        return {
            f"_{index}": Parameter(
                argument.name if argument.name.isidentifier() else "_",
                Parameter.POSITIONAL_OR_KEYWORD,
                default=0 if argument.has_default_value() else Parameter.empty,
            )
            for index, argument in enumerate(found)
        }
    try:
        return dict(inspect.signature(target).parameters)
    except (TypeError, ValueError):
        return {}
