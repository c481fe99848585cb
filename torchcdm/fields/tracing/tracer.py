"""Follow one eager call, operation by operation, to see what depends on its inputs."""

import functools
from collections.abc import Iterable, Sequence
from numbers import Number
from typing import Any, Self

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import (
    TorchDispatchMode,
    _get_current_dispatch_mode_stack,
    _pop_mode,
    _push_mode,
)

from torchcdm.fields.tracing.watch import Watch, running_line, tensors_in

aten = torch.ops.aten

# These take only a shape and a dtype from their first argument.
_LIKE = {
    *(aten.zeros_like, aten.ones_like, aten.empty_like, aten.full_like),
    *(aten.new_zeros, aten.new_ones, aten.new_empty, aten.new_full, aten.new_empty_strided),
    aten._new_zeros_with_same_feature_meta,
    aten.is_same_size,
    aten._has_same_storage_numel,
}
# These leave memory as they find it, which would make two equal calls look different.
_EMPTY = {aten.empty, aten.empty_like, aten.empty_strided, aten.new_empty, aten.new_empty_strided}


class Untraceable(Exception):
    """One call of the field does not show what every call does."""


def unwrapped(tensor: Tensor) -> Tensor:
    """The plain tensor inside the wrappers of torch.func."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def storage(tensor: Tensor) -> int:
    """The identity of a tensor's memory, which its views share."""
    if torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = unwrapped(tensor)
    return tensor.untyped_storage()._cdata if torch._C._has_storage(tensor) else id(tensor)


class ThreadMode(TorchDispatchMode):
    """A dispatch mode that leaves no mark outside its thread.

    torch's own also saves and restores process-wide flags, which overlapping threads leave set.
    """

    def __enter__(self) -> Self:
        _push_mode(self)
        return self

    def __exit__(self, *exception: object) -> None:
        _pop_mode()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Otherwise the first trace spends seconds importing the compiler stack.


class Tracer(ThreadMode):
    """Hands every operation on a *live* tensor, one that depends on the sources, to `record`."""

    def __init__(self, sources: Iterable[Tensor]) -> None:
        super().__init__()
        self.watch = Watch()
        self.results: list[Tensor] = []  # Kept, so that no storage's identity is used twice.
        self._sources = list(sources)
        self._live = {storage(source) for source in self._sources}
        self._read: set[int] = set()
        self._obstacle: str | None = None
        self._python_saw_values = False

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if func.overloadpacket in _EMPTY:
            return func(*args, **kwargs).zero_()
        if reads_only_a_shape(func):
            return func(*args, **kwargs)
        given = {storage(tensor) for tensor in tensors_in((args, kwargs))}
        if given.isdisjoint(self._live):
            result = func(*args, **kwargs)
            self._python_saw_values |= isinstance(result, Number) or _has_dynamic_shape(func, args)
            return result
        if not func.is_view:
            self._read |= given & self._live
        result = self.record(func, args, kwargs)
        made = list(tensors_in(result))
        if not made and result is not None:
            reason = "it branches on, or takes a Python number from, the time or the state"
            self.refuse(reason + running_line())
        if torch.Tag.dynamic_output_shape in _tags(func) and not self._fixed_index(func, args):
            self.refuse(f"the shape that {func} gives depends on the state")
        self.results += made
        self._live.update(map(storage, made))
        return result

    def record(self, func: OpOverload, args: Sequence[object], kwargs: dict[str, object]) -> object:
        return func(*args, **kwargs)

    def is_live(self, value: object) -> bool:
        if isinstance(value, Tensor):
            return storage(value) in self._live
        return not self._live.isdisjoint(map(storage, tensors_in(value)))

    @property
    def shows_every_call(self) -> bool:
        """Whether Python saw the value of no tensor, live or not, and so had nothing to go by."""
        return not (self._obstacle or self._python_saw_values or self.watch.exits)

    def has_read(self, source: Tensor) -> bool:
        left = {storage(tensor) for _, tensor in self.watch.exits}
        return storage(source) in self._read | left

    def refuse(self, reason: str) -> None:
        self._obstacle = self._obstacle or reason

    def require_complete(self) -> None:
        """Raise unless the recorded operations are all that the call does with its inputs."""
        for cause, tensor in self.watch.exits:
            if self.is_live(tensor):
                self.refuse(f"the time or the state goes into {cause.split('. ')[0]}")
        if self._obstacle:
            raise Untraceable(self._obstacle)

    def _fixed_index(self, func: OpOverload, args: Sequence[object]) -> bool:
        return func.overloadpacket is aten.index and not self.is_live(args[1])


@functools.cache
def _tags(func: OpOverload) -> frozenset[torch.Tag]:
    """A list of tags is slow to search, and is searched for every operation."""
    return frozenset(func.tags)


def reads_only_a_shape(func: OpOverload) -> bool:
    return func.overloadpacket in _LIKE


def draws_random_numbers(func: OpOverload) -> bool:
    return torch.Tag.nondeterministic_seeded in _tags(func)


def _has_dynamic_shape(func: OpOverload, args: Sequence[object]) -> bool:
    """Whether the shape of the result depends on the values of the arguments."""
    if func.overloadpacket is aten.index:
        return any(index.dtype in (torch.bool, torch.uint8) for index in tensors_in(args[1]))
    return torch.Tag.dynamic_output_shape in _tags(func)


def is_traced() -> bool:
    """Whether this call is under a `Tracer` or torch.func, where it must not look at its values."""
    if torch._C._functorch.peek_interpreter_stack() is not None:
        return True
    return any(isinstance(mode, Tracer) for mode in _get_current_dispatch_mode_stack())
