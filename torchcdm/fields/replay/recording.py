"""Record single calls of a field that has no one trace, since it decides things in Python.

A record holds the operations of the branch that the call took, and the tensors that it read.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchcdm.fields.replay.tape import ALIASES, BINDINGS, written_by
from torchcdm.fields.tracing import ThreadMode, draws_random_numbers, storage


class _Slot(NamedTuple):
    """A tensor of the call: the state or a result, or from −1 downwards one from outside."""

    place: int
    cut: bool = False  # Whether autograd had lost its history, as after detach or no_grad.


class _Operation(NamedTuple):
    function: Callable[..., Tensor | Sequence[Tensor]]
    args: list[object]
    kwargs: dict[str, object]


@dataclass(frozen=True, slots=True)
class Call:
    """One call of a field, as a function of the state and of the tensors from outside."""

    operations: tuple[_Operation, ...]
    result: _Slot

    def __call__(self, outside: Sequence[Tensor], x: Tensor) -> Tensor:
        made = [x]

        def tensor(slot: _Slot) -> Tensor:
            found = made[slot.place] if slot.place >= 0 else outside[-1 - slot.place]
            return found.detach() if slot.cut and found.requires_grad else found

        def fill(value: object) -> object:
            if isinstance(value, _Slot):
                return tensor(value)
            return [fill(item) for item in value] if isinstance(value, list) else value

        for function, args, kwargs in self.operations:
            result = function(*map(fill, args), **{k: fill(v) for k, v in kwargs.items()})
            made += [result] if isinstance(result, Tensor) else result
        return tensor(self.result)


class Recorder:
    """Records calls. Those that have an operation in common share its record."""

    def __init__(self) -> None:
        self._known: dict[str, _Operation] = {}

    def record(
        self, field: Callable[[Tensor], Tensor], x: Tensor
    ) -> tuple[Tensor, Call | None, list[Tensor]]:
        """field(x), its record, and the tensors that it read. x must require a gradient.

        There is no record if autograd would not differentiate one as it does the field.
        """
        with _Log(x, self._known) as log:
            value = field(x)
        call = Call(tuple(log.operations), log.slot(value))
        return value, call if log.is_faithful() else None, log.outside


class _Log(ThreadMode):
    def __init__(self, x: Tensor, known: dict[str, _Operation]) -> None:
        super().__init__()
        self.operations: list[_Operation] = []
        self.outside: list[Tensor] = []
        self._x, self._known = x, known
        self._places, self._count = {id(x): 0}, 1
        self._seen: list[object] = []  # Kept, so that no identity is used twice.
        self._without_graph: list[Tensor] = []
        self._changed: set[int] = set()
        self._complete = True
        self._first_node = torch.autograd._get_sequence_nr()

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        given = [self._describe(value) for value in args]
        named = {name: self._describe(value) for name, value in kwargs.items()}
        for target in written_by(func, args, kwargs):
            self._changed.add(storage(target))
            self._complete &= torch.is_grad_enabled() or not target.requires_grad
        self._complete &= not draws_random_numbers(func)
        result = func(*args, **kwargs)
        self._seen.append(result)
        if func in ALIASES:
            self._places[id(result)] = self._places[id(args[0])]
        elif isinstance(result, Tensor | tuple | list):
            self._add(func, given, named, [result] if isinstance(result, Tensor) else result)
        elif func._schema.is_mutable:
            self._complete = False
        return result

    def slot(self, tensor: Tensor) -> _Slot:
        if id(tensor) not in self._places:
            self.outside.append(tensor)
            self._places[id(tensor)] = -len(self.outside)
        place = self._places[id(tensor)]
        given = tensor is self._x or (place < 0 and tensor is self.outside[-1 - place])
        return _Slot(place, cut=not given and tensor.grad_fn is None)

    def is_faithful(self) -> bool:
        """Not if the call changed what it read, or if a custom autograd.Function gave a result."""
        if self._changed and not self._changed.isdisjoint(map(storage, self.outside)):
            return False
        if any(tensor.grad_fn is not None for tensor in self._without_graph):
            return False
        nodes = [tensor.grad_fn for tensor in self.outside if tensor.grad_fn is not None]
        during = range(self._first_node, torch.autograd._get_sequence_nr())
        return self._complete and not any(node._sequence_nr() in during for node in nodes)

    def _add(
        self,
        func: OpOverload,
        args: list[object],
        kwargs: dict[str, object],
        made: Sequence[object],
    ) -> None:
        operation = _Operation(BINDINGS.get(func.overloadpacket, func), args, kwargs)
        self.operations.append(self._known.setdefault(f"{id(func)}{args}{kwargs}", operation))
        for index, item in enumerate(made, self._count):
            self._places[id(item)] = index
        self._count += len(made)
        if not torch.is_grad_enabled():
            self._without_graph += [item for item in made if isinstance(item, Tensor)]

    def _describe(self, value: object) -> object:
        if isinstance(value, Tensor):
            return self.slot(value)
        if isinstance(value, list | tuple):
            return [self._describe(item) for item in value]
        return value
