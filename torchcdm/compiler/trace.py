"""Record the aten operations of one eager call."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchcdm.compiler.rules import Call
from torchcdm.fields.replay.tape import written_by
from torchcdm.fields.tracing import Tracer, aten, storage, tensors_in


class Trace(Tracer):
    """The calls that compute something from the sources. Views are not among them.

    Any other tensor is a constant, and is copied as it is read, since it may change afterwards.
    """

    def __init__(self, sources: Iterable[Tensor]) -> None:
        super().__init__(sources)
        self.calls: list[Call] = []
        self._copies: dict[Hashable, Tensor] = {}

    def record(self, func: OpOverload, args: Any, kwargs: dict[str, Any]) -> Any:
        if func.is_view or torch.Tag.inplace_view in func.tags:
            return func(*args, **kwargs)
        for target in written_by(func, args, kwargs):
            self._make_variable(target)
        given = [self.held(argument) for argument in args]
        named = {name: self.held(argument) for name, argument in kwargs.items()}
        result = func(*args, **kwargs)
        read = {storage(tensor) for tensor in tensors_in(args)}
        is_view = not func._schema.is_mutable and read >= set(map(storage, tensors_in(result)))
        if not is_view:  # torch does not declare every view as one.
            parts = result if isinstance(result, tuple | list) else [result]
            results = [part if part is None else _alias(part) for part in parts]
            self.calls.append(Call(func, given, named, results))
        return result

    def held(self, value: Any) -> Any:
        """An argument as it is now, safe from changes to its shape, or to a constant's values."""
        if isinstance(value, list | tuple):
            return [self.held(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        return _alias(value) if self.is_live(value) else self._constant(value)

    def needed_for(self, results: Sequence[Tensor]) -> list[Call]:
        """The calls that these results may depend on, in order."""
        wanted = set(map(storage, results))
        needed = []
        for call in reversed(self.calls):
            if not wanted.isdisjoint(map(storage, tensors_in(call.results))):
                wanted.update(map(storage, tensors_in((call.args, call.kwargs))))
                needed.append(call)
        return needed[::-1]

    def digest(self, results: Sequence[Tensor]) -> bytes:
        """Equal for two traces only if they compute the results alike, from equal constants."""
        hashed = hashlib.sha256()
        numbers: dict[int, int] = {}

        def described(value: object) -> object:
            if isinstance(value, list | tuple):
                return [described(item) for item in value]
            if not isinstance(value, Tensor):
                return value
            if storage(value) not in numbers and not self.is_live(value):
                for part in _dense_parts(value):
                    hashed.update(_bytes_of(_distinct(part)))
            return numbers.setdefault(storage(value), len(numbers)), _layout(value)

        lines = [described(self._sources)]
        for call in self.needed_for(results):
            parts = (call.args, list(call.kwargs.items()), call.results)
            lines.append((str(call.function), described(parts)))
        lines.append(described(results))
        hashed.update(repr(lines).encode())
        return hashed.digest()

    def _fixed_index(self, func: Any, args: Any) -> bool:
        """An index that depends on the sources gives a fixed shape too, unless it is a mask."""
        if func.overloadpacket is not aten.index:
            return False
        masks = [index for index in tensors_in(args[1]) if index.dtype in (torch.bool, torch.uint8)]
        return not self.is_live(masks)

    def _make_variable(self, target: Tensor) -> None:
        """A constant that is written to, as `torch.zeros(n)` often is, begins with its values."""
        if self.is_live(target) or target.layout != torch.strided:
            return
        length = target.untyped_storage().nbytes() // target.element_size()
        whole = _alias(target.as_strided((length,), (1,), 0))
        self.calls.append(Call(aten.copy_.default, [whole, whole.clone()], {}, [whole]))
        self._live.add(storage(target))

    def _constant(self, tensor: Tensor) -> Tensor:
        """A copy, which is shared by the calls that read the same values from the same place."""
        key = (storage(tensor), _layout(tensor))
        copy = self._copies.get(key)
        if copy is None or not all(map(torch.equal, _dense_parts(copy), _dense_parts(tensor))):
            copy = self._copies[key] = _copy(tensor)
        return copy


def _alias(tensor: Any) -> Any:
    if not isinstance(tensor, Tensor):
        return tensor
    alias = tensor.detach()
    return alias if tensor.layout == torch.strided else tensor


def _layout(tensor: Tensor) -> Hashable:
    form = (tuple(tensor.shape), tensor.dtype, tensor.layout, tensor.is_conj(), tensor.is_neg())
    if tensor.layout != torch.strided:
        return form
    return (*form, tensor.stride(), tensor.storage_offset())


def _distinct(tensor: Tensor) -> Tensor:
    """Without the repeats along its expanded axes."""
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


def _bytes_of(tensor: Tensor) -> bytes:
    """NumPy lacks some short floats, all of which float32 holds exactly."""
    is_short_float = tensor.is_floating_point() and tensor.element_size() < 4
    return (tensor.float() if is_short_float else tensor).numpy(force=True).tobytes()


def _copy(tensor: Tensor) -> Tensor:
    if tensor._is_zerotensor():
        return torch.zeros(tensor.shape, dtype=tensor.dtype, device=tensor.device)
    if tensor.layout != torch.strided:
        return tensor.detach().clone()
    return _distinct(tensor.detach()).resolve_conj().resolve_neg().clone().expand(tensor.shape)


def _dense_parts(tensor: Tensor) -> Iterator[Tensor]:
    if tensor.layout == torch.strided:
        yield tensor
    else:
        entries = tensor.to_sparse_coo()
        yield from (entries._indices(), entries._values())
