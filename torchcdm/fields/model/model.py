"""The user's callable behind one calling convention: model(clock, state, params)."""

import copy
import inspect
from collections.abc import Callable, Iterable
from functools import cached_property, partial, reduce
from types import FunctionType, MethodType

import torch
from torch import Tensor, nn

from torchcdm.aliases import FieldLike
from torchcdm.errors import FieldError, suggest
from torchcdm.fields.equations import SDE, Delay, is_torchsde
from torchcdm.fields.layout import State
from torchcdm.fields.markers import Field, Hybrid, Map, require_callable
from torchcdm.fields.model.copying import Copier
from torchcdm.fields.model.delayed import DelayEquation
from torchcdm.fields.model.noisy import NoisyEquation
from torchcdm.fields.model.recurrent import Recurrent, recurrent_step
from torchcdm.fields.model.signatures import Signature
from torchcdm.fields.model.terms import Equation
from torchcdm.problems import Flow, HybridFlow, IteratedMap, Problem
from torchcdm.problems.grid import OnGrid

_SWITCH = (bool, str)


class Model:
    """A private copy of a field in one dtype, with what its wrappers say about it."""

    def __init__(
        self, field: FieldLike, dtype: torch.dtype, device: torch.device, varied: Iterable[str] = ()
    ) -> None:
        require_callable("field", field)
        self.field, self.dtype, self.device = field, dtype, device
        varied = self.all_varied = tuple(varied)  # With those of its `parts`.
        self.batched: bool | None = None
        self.inputs: Tensor | None = None
        self.problem: Problem = Flow()
        copier = Copier(dtype, device)
        function = copier.model(field)
        self.originals, self.parameters = copier.originals, copier.parameters
        self.parts: dict[str, Model] = {}  # The event and the reset of a Hybrid.
        while isinstance(function, Field | Map | Hybrid):
            if isinstance(function, Field):
                self.batched = self.batched if function.batched is None else function.batched
                function = function.f
            elif self.parts or (isinstance(function, Hybrid) and self.problem != Flow()):
                raise FieldError(
                    "a Hybrid takes one flow, and cannot hold or be part of a Map or another "
                    "Hybrid. For several resets, give its event several entries."
                )
            elif isinstance(function, Hybrid):
                self.problem = HybridFlow()
                self.parts = {
                    "event": self._part(function.event, varied),
                    "reset": self._part(function.reset, [*varied, "fired"]),
                }
                function = function.flow
            else:
                self.problem = IteratedMap()
                self.inputs, function = function.inputs, function.step
        varied = [name for name in varied if not self.part_with(name) or _has(function, name)]
        self.varied = frozenset(varied)
        self.equation = _equation_of(function, self.problem, self.varied)
        if self.equation is not None:
            function = self.equation
            self.batched = self.equation.batched if self.batched is None else self.batched
        self.recurrent = isinstance(function, Recurrent)
        if self.recurrent:
            self.problem.check_recurrent_field(type(function).__name__)
        self.batched = True if self.recurrent else self.batched
        self.batch_first = isinstance(function, nn.RNNBase) and function.batch_first
        self.function = function
        self.keywords = {name for name in self.varied if name in self.arguments}
        attributes = [name for name in varied if name not in self.keywords]
        self.function = _own(function, attributes)
        self.owner = getattr(self.function, "__self__", self.function)
        self.modules = dict(self.owner.named_modules()) if isinstance(self.owner, nn.Module) else {}
        self.slots = {name: self._slots(name) for name in varied}

    def __call__(
        self, clock: Tensor | int | None, state: State, params: dict[str, Tensor]
    ) -> object:
        """`clock` is the time, the step number, the input, or None if the field takes none."""
        for name, slots in self.slots.items():
            for holder, attribute in slots:
                vars(holder)[attribute] = params[name]
        if isinstance(self.function, Recurrent):
            assert not isinstance(clock, int)
            return recurrent_step(self.function, clock, state)
        keywords = {name: params[name] for name in self.keywords}
        if clock is None:
            return self.function(state, **keywords)
        return self.function(clock, state, **keywords)

    @cached_property
    def signature(self) -> Signature:
        """It is read only when wanted, since a training step that has a plan needs none."""
        return Signature.of(self.function, self.varied)

    @property
    def arguments(self) -> dict[str, inspect.Parameter]:
        return self.signature.arguments

    def takes_clock(self) -> list[bool]:
        """Whether to call f(t, x) or f(x): both, in order, if the signature does not tell."""
        if self.recurrent or self.inputs is not None:
            return [self.inputs is not None]
        return self.signature.takes_clock(self.owner)

    def adapted(self, function: Callable[..., object]) -> "Model":
        """The model of a function that calls `self.function` in another way."""
        adapted = copy.copy(self)
        adapted.function = function
        adapted.signature = Signature.of(function, frozenset(self.keywords))
        return adapted

    def on(self, problem: Problem) -> "Model":
        """The model for a run of this problem, which an equation has only once it has a grid."""
        if self.equation is None or not isinstance(problem, OnGrid):
            return self
        model = self.adapted(self.equation.field_on(problem))
        model.problem = problem
        return model

    def part_with(self, name: str) -> "Model | None":
        """The event or the reset, if it has this varied parameter."""
        return next((part for part in self.parts.values() if name in part.varied), None)

    def default(self, name: str) -> object:
        """The value that a varied parameter has in the field itself."""
        if name not in self.varied and (part := self.part_with(name)):
            return part.default(name)
        if name in self.keywords:
            return self.arguments[name].default
        return getattr(*self.slots[name][0])

    @cached_property
    def scripted(self) -> bool:
        """Whether part of it is TorchScript, whose operations a `Watch` does not see."""
        parts = [self.function, *self.modules.values()]
        return any(isinstance(p, torch.jit.ScriptModule | torch.jit.ScriptFunction) for p in parts)

    @property
    def holds_recurrent_layer(self) -> bool:
        return any(isinstance(layer, Recurrent) for layer in self.modules.values())

    @property
    def holds_convolution(self) -> bool:
        return any(isinstance(layer, nn.modules.conv._ConvNd) for layer in self.modules.values())

    @property
    def switches(self) -> tuple[tuple[object, ...], ...]:
        """Settings, such as training mode, that can change which code a module runs."""
        return tuple(
            (type(module), *[v for v in vars(module).values() if isinstance(v, _SWITCH)])
            for module in self.modules.values()
        )

    @property
    def kind(self) -> int:
        """A hash that is the same for models with the same code, whatever their numbers."""
        function = self.function.func if isinstance(self.function, partial) else self.function
        function = function.__func__ if isinstance(function, MethodType) else function
        code = function.__code__ if isinstance(function, FunctionType) else type(function)
        return hash((code, self.switches))

    def _part(self, function: FieldLike, varied: Iterable[str]) -> "Model":
        own = [name for name in varied if _has(function, name)]
        return Model(function, self.dtype, self.device, own)

    def _slots(self, name: str) -> list[tuple[object, str]]:
        """The objects that hold an attribute with this dotted name. Each term may have its own."""
        if self.equation is None:
            owners = [] if name in self.keywords else [self.owner]
        else:
            owners = [*self.equation.owners, self.owner]
        slots = [slot for owner in owners if (slot := _slot(owner, name))]
        if not slots and name not in self.keywords:
            known = [key for key, a in self.arguments.items() if a.default is not a.empty]
            raise ValueError(
                f"the field has no parameter, buffer, attribute or keyword {name!r} to vary. "
                + suggest(name, [*known, *self._numeric_attributes()])
            )
        return slots

    def _numeric_attributes(self) -> Iterable[str]:
        for prefix, holder in (self.modules or {"": self.owner}).items():
            own = getattr(holder, "__dict__", {})
            for name, value in (own | own.get("_parameters", {}) | own.get("_buffers", {})).items():
                if isinstance(value, Tensor | float | int) and not isinstance(value, bool):
                    yield f"{prefix}.{name}".lstrip(".")


def _equation_of(function: FieldLike, problem: Problem, varied: frozenset[str]) -> Equation | None:
    """A torchsde module needs no wrapper, unless it could also be called as a flow."""
    if is_torchsde(function) and getattr(type(function), "forward", None) is nn.Module.forward:
        function = SDE(function)
    if not isinstance(function, SDE | Delay):
        return None
    if isinstance(problem, IteratedMap):
        raise FieldError(
            f"{type(function).__name__} has continuous time, so it is no Map: drop that."
        )
    if isinstance(problem, HybridFlow):
        raise FieldError(f"a Hybrid takes an ordinary flow, but got {type(function).__name__}.")
    if isinstance(function, Delay):
        return DelayEquation(function, varied)
    return NoisyEquation(function, varied)


def _slot(owner: object, name: str) -> tuple[object, str] | None:
    *path, attribute = str(name).split(".")
    try:
        holder = reduce(getattr, path, owner)
        getattr(holder, attribute)
    except AttributeError:
        return None
    if path and not isinstance(holder, nn.Module):
        raise ValueError(f"{name!r} cannot be varied, since {path[-1]!r} is not an nn.Module.")
    return holder, attribute


def _has(function: FieldLike, name: str) -> bool:
    """Whether it has a keyword, or an attribute, of this dotted name."""
    if name in Signature.of(function, frozenset()).arguments:
        return True
    return name != "fired" and _slot(getattr(function, "__self__", function), name) is not None


def _own(function: FieldLike, attributes: list[str]) -> FieldLike:
    """A callable object whose attributes may be set. Modules and functions are such already."""
    owner = getattr(function, "__self__", function)
    if not attributes or isinstance(owner, nn.Module) or inspect.isroutine(owner):
        return function
    if isinstance(function, MethodType):
        return MethodType(function.__func__, copy.copy(owner))
    return copy.copy(function)
