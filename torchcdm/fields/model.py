"""The user's callable behind one calling convention: model(clock, state, params)."""

import copy
import inspect
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchcdm.errors import FieldError, suggest
from torchcdm.fields.copying import private_copy
from torchcdm.fields.layout import State
from torchcdm.fields.markers import Field, Map, require_callable
from torchcdm.fields.recurrent import Recurrent, recurrent_step


class Model:
    """A private copy of a field in one dtype, with what its wrappers say about it."""

    def __init__(
        self, field: Any, dtype: torch.dtype, device: torch.device, varied: Iterable[str] = ()
    ) -> None:
        require_callable("field", field)
        self.field, self.dtype, self.device = field, dtype, device
        self.batched: bool | None = None
        self.inputs: Tensor | None = None
        self.discrete = False
        function = private_copy(field, dtype, device)
        while isinstance(function, Field | Map):
            if isinstance(function, Field):
                self.batched, function = function.batched, function.f
            else:
                self.discrete, self.inputs, function = True, function.inputs, function.step
        self.recurrent = isinstance(function, Recurrent)
        if self.recurrent and not self.discrete:
            raise FieldError(f"a {type(function).__name__} is a discrete system: wrap it in Map.")
        self.batched = True if self.recurrent else self.batched
        self.arguments = _arguments(function)
        self.keywords = {name for name in varied if name in self.arguments}
        attributes = [name for name in varied if name not in self.keywords]
        self.function: Callable[..., Any] = _own(function, attributes)
        self.owner = getattr(self.function, "__self__", self.function)
        self.slots = {name: self._slot(name) for name in attributes}

    def __call__(self, clock: Any, state: State, params: dict[str, Tensor]) -> Any:
        """`clock` is the time, the step number, the input, or None if the field takes none."""
        for name, (holder, attribute) in self.slots.items():
            vars(holder)[attribute] = params[name]
        if isinstance(self.function, Recurrent):
            return recurrent_step(self.function, clock, state)
        keywords = {name: params[name] for name in self.keywords}
        if clock is None:
            return self.function(state, **keywords)
        return self.function(clock, state, **keywords)

    def takes_clock(self) -> list[bool]:
        """Whether to call f(t, x) or f(x): both, in order, if the signature does not tell."""
        if self.recurrent or self.inputs is not None:
            return [self.inputs is not None]
        required = [
            name
            for name, argument in self.arguments.items()
            if argument.default is argument.empty
            and argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
            and name not in self.keywords
        ]
        if len(required) > 2:
            raise FieldError(
                f"the field needs the arguments {required}, but is called as f(t, x) or f(x). "
                "Give the others defaults, or bind them with functools.partial."
            )
        if required[1:] in (["t"], ["time"]):
            raise FieldError(
                f"the field takes ({', '.join(required)}), but time comes first: write f(t, x)."
            )
        open_ended = any(a.kind is a.VAR_POSITIONAL for a in self.arguments.values())
        if not required or (open_ended and len(required) == 1):
            return [True, False]
        return [len(required) == 2]

    def default(self, name: str) -> Any:
        """The value that a varied parameter has in the field itself."""
        return self.arguments[name].default if name in self.keywords else getattr(*self.slots[name])

    def modules(self) -> dict[str, nn.Module]:
        return dict(self.owner.named_modules()) if isinstance(self.owner, nn.Module) else {}

    def _slot(self, name: str) -> tuple[Any, str]:
        """The object that holds the attribute with this dotted name."""
        *path, attribute = str(name).split(".")
        try:
            holder = reduce(getattr, path, self.owner)
            getattr(holder, attribute)
        except AttributeError:
            known = [key for key, a in self.arguments.items() if a.default is not a.empty]
            raise ValueError(
                f"the field has no parameter, buffer, attribute or keyword {name!r} to vary. "
                + suggest(name, [*known, *self._numeric_attributes()])
            ) from None
        if path and not isinstance(holder, nn.Module):
            raise ValueError(f"{name!r} cannot be varied, since {path[-1]!r} is not an nn.Module.")
        return holder, attribute

    def _numeric_attributes(self) -> Iterable[str]:
        for prefix, holder in (self.modules() or {"": self.owner}).items():
            own = getattr(holder, "__dict__", {})
            for name, value in (own | own.get("_parameters", {}) | own.get("_buffers", {})).items():
                if isinstance(value, Tensor | float | int) and not isinstance(value, bool):
                    yield f"{prefix}.{name}".lstrip(".")


def _arguments(function: Any) -> dict[str, inspect.Parameter]:
    target = function.forward if isinstance(function, nn.Module) else function
    if isinstance(target, torch.ScriptMethod | torch.jit.ScriptFunction):
        kind, empty = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return {
            f"_{index}": inspect.Parameter("_", kind, default=0 if a.has_default_value() else empty)
            for index, a in enumerate(target.schema.arguments)  # type: ignore[union-attr]
            if a.name != "self"
        }
    try:
        return dict(inspect.signature(target).parameters)
    except (TypeError, ValueError):
        return {}


def _own(function: Any, attributes: list[str]) -> Any:
    """A callable object whose attributes may be set. A module is one already."""
    owner = getattr(function, "__self__", function)
    if not attributes or isinstance(owner, nn.Module) or inspect.isroutine(owner):
        return function
    return copy.copy(owner) if owner is function else function.__func__.__get__(copy.copy(owner))
