"""Record the aten operations of one eager call."""

import hashlib
from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch._ops import OpOverload

from torchcdm.compiler.rules import Call
from torchcdm.compiler.weights import Origin, Weight, weights_of
from torchcdm.fields.replay.tape import written_by
from torchcdm.fields.tracing import Tracer, aten, storage, tensors_in


class Trace(Tracer):
    """The calls that compute something from the sources. Views are not among them.

    Any other tensor is a constant, and is copied as it is read, since it may change afterwards.
    With `learns`, a constant that requires a gradient is also kept itself.
    """

    def __init__(self, sources: Iterable[Tensor], learns: bool = False) -> None:
        super().__init__(sources)
        self.calls: list[Call] = []
        self.learns = learns
        self._copies: dict[Hashable, Tensor] = {}
        self._before_writes: dict[int, Tensor] = {}  # By storage, flat, and with their graphs.
        self.origins: dict[int, Origin] = {}  # These two are by the storage of each copy.
        self.constants: dict[int, Tensor] = {}
        self.hides_derivative = False  # Whether the calls of a value leave its derivative open.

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
            self.calls.append(Call(func, given, named, [_alias(part) for part in parts]))
        return result

    def held(self, value: Any) -> Any:
        """An argument as it is now, safe from changes to its shape, or to a constant's values."""
        if isinstance(value, list | tuple):
            return [self.held(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        return _alias(value) if self.is_live(value) else self._constant(value)

    def expect_write(self, target: Tensor) -> None:
        """Keep the graph of a learnt constant, which a write replaces before `record` sees it."""
        if self.is_live(target) or not target.requires_grad or target.layout != torch.strided:
            return
        base = target if target._base is None else target._base
        if base.is_contiguous() and base.nbytes == base.untyped_storage().nbytes():
            self._before_writes[storage(base)] = base.flatten().clone()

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
        before = self._before_writes.get(storage(target), whole)
        has_history = before is not whole and torch.equal(before, whole)
        if self.learns and target.requires_grad and not has_history:
            self.refuse("it writes in place to a tensor that is made from its weights")
        values = self._constant(before if has_history else whole)
        self.calls.append(Call(aten.copy_.default, [whole, values], {}, [whole]))
        self._live.add(storage(target))

    def _constant(self, tensor: Tensor) -> Tensor:
        """A copy, which is shared by the calls that read the same values from the same place."""
        is_learnt = self.learns and tensor.requires_grad
        if is_learnt and tensor.layout != torch.strided:
            self.refuse("it learns the entries of a sparse tensor")
        if (base := _rearranged_base(tensor)) is not None and base.requires_grad >= is_learnt:
            copy = self._copy_of(base, is_learnt)  # So W and Wᵀ are the same weights.
            return copy.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
        return self._copy_of(tensor, is_learnt)

    def _copy_of(self, tensor: Tensor, is_learnt: bool) -> Tensor:
        key = storage(tensor), _layout(tensor), id(tensor) if is_learnt else None
        copy = self._copies.get(key)
        if copy is None or not all(map(torch.equal, _dense_parts(copy), _dense_parts(tensor))):
            copy = self._copies[key] = _copy(tensor)
            version = tensor._version if is_learnt else None
            self.origins[storage(copy)] = Origin(tensor, storage(tensor), version)
            self.constants[storage(copy)] = copy
        return copy


def needed_for(results: Sequence[Tensor], calls: Sequence[Call]) -> list[Call]:
    """The calls that these results may depend on, in order."""
    wanted = set(map(storage, results))
    needed = []
    for call in reversed(calls):
        if not wanted.isdisjoint(map(storage, tensors_in(call.results))):
            wanted.update(map(storage, tensors_in((call.args, call.kwargs))))
            needed.append(call)
    return needed[::-1]


class Function:
    """The part of a complete trace that computes named outputs from named inputs.

    Each input is a list of the trace's sources, which its array holds one after another.
    """

    def __init__(
        self, trace: Trace, inputs: dict[str, list[Tensor]], outputs: dict[str, Tensor]
    ) -> None:
        self.inputs = inputs
        self.outputs: dict[str, Tensor] = {name: trace.held(t) for name, t in outputs.items()}
        self.calls = needed_for(list(self.outputs.values()), trace.calls)
        read = tensors_in([*((call.args, call.kwargs) for call in self.calls), self.outputs])
        places = dict.fromkeys(map(storage, read))
        self.constants = [trace.constants[place] for place in places if place in trace.constants]
        self.weights: list[Weight] = [
            weight
            for copy in filter(_is_inexact, self.constants)
            for weight in weights_of(copy, trace.origins[storage(copy)].is_learnt)
        ]

    @cached_property
    def digest(self) -> bytes:
        """Equal for two functions only if they differ in nothing but their weights' values."""
        numbers: dict[int, int] = {}

        def described(value: object) -> object:
            if isinstance(value, list | tuple):
                return [described(item) for item in value]
            if isinstance(value, Tensor):
                return numbers.setdefault(storage(value), len(numbers)), _layout(value)
            return value

        lines = [described(list(self.inputs.items()))]
        for call in self.calls:
            parts = (call.args, list(call.kwargs.items()), call.results)
            lines.append((id(call.function), described(parts)))
        lines.append(described(list(self.outputs.items())))
        lines.append([(described(weight.copy), weight.form()) for weight in self.weights])
        hashed = hashlib.sha256(repr(lines).encode())
        for copy in self.constants:
            for part in self._other_values(copy):
                widest = torch.promote_types(part.dtype, torch.float64)
                hashed.update(part.cpu().to(widest).numpy().tobytes())
        return hashed.digest()

    def _other_values(self, constant: Tensor) -> Iterator[Tensor]:
        """Those that are no weights. Of a part that is all alike, one is enough."""
        if not _is_inexact(constant):
            yield from map(_distinct, _dense_parts(constant))
            return
        parts = [constant.real, constant.imag] if constant.is_complex() else [constant]
        taken = {weight.part or 0 for weight in self.weights if weight.copy is constant}
        for index, part in enumerate(parts):
            if index not in taken:
                yield part[(slice(1),) * part.ndim]


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and (tensor.is_floating_point() or tensor.is_complex())


def _alias(tensor: Any) -> Any:
    is_plain = isinstance(tensor, Tensor) and tensor.layout == torch.strided
    return tensor.detach() if is_plain else tensor


def _layout(tensor: Tensor) -> Hashable:
    form = (tuple(tensor.shape), tensor.dtype, tensor.layout, tensor.is_conj(), tensor.is_neg())
    if tensor.layout != torch.strided:
        return form
    return (*form, tensor.stride(), tensor.storage_offset())


def _rearranged_base(tensor: Tensor) -> Tensor | None:
    """The plain tensor that this is a transposed or reshaped view of, if it is one."""
    base = tensor._base
    if base is None or tensor.layout != torch.strided or tensor.is_conj() or tensor.is_neg():
        return None
    is_whole = base.dtype == tensor.dtype and base.numel() == tensor.numel()
    return base if is_whole and base.is_contiguous() and not base.storage_offset() else None


def _distinct(tensor: Tensor) -> Tensor:
    """Without the repeats along its expanded axes."""
    return tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]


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
