"""What the names of a field's arguments say about how its author calls it."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import nn

from torchcdm.errors import FieldError
from torchcdm.problems import Problem
from torchcdm.problems.names import INPUT_NAMES, TIME_NAMES

Parameter = inspect.Parameter


@dataclass(frozen=True)
class Signature:
    """A field's arguments, by the keywords that reach them."""

    arguments: dict[str, Parameter]
    fixed: frozenset[str]  # Those that the user has set, by functools.partial or by `params`.

    @classmethod
    def of(cls, function: Callable[..., object], varied: frozenset[str]) -> "Signature":
        bound = function.keywords if isinstance(function, functools.partial) else ()
        return cls(_arguments(function), varied.union(bound))

    def required(self) -> list[str]:
        """The names of the arguments that a call must give."""
        return [
            argument.name
            for keyword, argument in self.arguments.items()
            if argument.default is argument.empty
            and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
            and keyword not in self.fixed
        ]

    def takes_clock(self, owner: object = None) -> list[bool]:
        """Whether to call f(t, x) or f(x): both, in order, if the signature does not tell.

        If it is neither, the error looks for a vector field among the parts of `owner`.
        """
        required = self.required()
        if len(required) > 2:
            raise FieldError(
                f"the field needs the arguments {required}, but is called as f(t, x) or f(x). "
                "Give the others defaults, or bind them with functools.partial."
            )
        if len(required) == 2 and required[1] in TIME_NAMES:
            raise FieldError(
                f"the field takes ({', '.join(required)}), but time comes first: write f(t, x), "
                f"or pass `lambda t, x: f(x, {required[1]}=t)`." + _inner_field(owner)
            )
        open_ended = any(a.kind is a.VAR_POSITIONAL for a in self.arguments.values())
        if not required or (open_ended and len(required) == 1):
            return [True, False]
        return [len(required) == 2]

    def idle_time(self, passed: int) -> str | None:
        """An argument named for time that keeps its default when the first `passed` are given."""
        for argument in list(self.arguments.values())[passed:]:
            optional = argument.default is not argument.empty
            if optional and argument.name in TIME_NAMES and argument.name not in self.fixed:
                return argument.name
        return None

    def state_then_input(self, problem: Problem) -> tuple[str, str] | None:
        """The first two names, if they read as (state, input)."""
        names = [argument.name for argument in self.arguments.values()]
        if len(names) < 2 or names[1] not in INPUT_NAMES or names[1] in self.fixed:
            return None
        return (names[0], names[1]) if problem.is_state_name(names[0]) else None


def _inner_field(owner: object) -> str:
    """A module that takes (x0, times) is usually a solver, around a submodule that takes (t, x)."""
    for name, part in owner.named_modules() if isinstance(owner, nn.Module) else ():
        required = Signature.of(part, frozenset()).required()
        if len(required) == 2 and required[0] in TIME_NAMES:
            return (
                f" But if it solves an ODE, pass its vector field instead, which seems to be its "
                f"submodule {name!r}."
            )
    return ""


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
