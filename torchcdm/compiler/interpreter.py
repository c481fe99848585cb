"""Run a traced function again in eager torch, so that autograd can differentiate it at will.

Each tensor's memory is a flat vector of real numbers here. A view reads from it by index, and a
result is written to a new copy of it, so nothing is changed in place.
"""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchcdm.compiler.lowering import without_mutation
from torchcdm.compiler.trace import Function, needed_for
from torchcdm.fields.tracing import storage


def interpret(
    function: Function, output: str, inputs: Mapping[str, Tensor], weights: Tensor
) -> Tensor:
    """One output, from flat inputs and from all the weights as `weights.joined` gives them."""
    memory = _Memory()
    parts = weights.split([weight.copy.numel() for weight in function.weights] or [0])
    for weight, values in zip(function.weights, parts, strict=False):
        memory.begin_with_own_values(weight.copy)
        memory.write(weight.of(weight.copy), values)
    for name, given in inputs.items():
        tensors = function.inputs[name]
        sizes = [tensor.numel() for tensor in tensors]
        for tensor, values in zip(tensors, given.split(sizes or [0]), strict=False):
            memory.write(tensor, values)
    for call in map(without_mutation, needed_for([function.outputs[output]], function.calls)):
        args, kwargs = tree_map_only(Tensor, memory.read, (list(call.args), dict(call.kwargs)))
        found = call.function(*args, **kwargs)
        results: Sequence[Tensor] = found if isinstance(found, tuple | list) else [found]
        for result, values in zip(call.results, results, strict=True):
            if result is not None:
                memory.write(result, values.detach() if call.name == "detach_copy" else values)
    return memory.read(function.outputs[output])


class _Memory:
    def __init__(self) -> None:
        self._vectors: dict[int, Tensor] = {}

    def begin_with_own_values(self, tensor: Tensor) -> None:
        if storage(tensor) not in self._vectors:
            self._vectors[storage(tensor)] = _whole(tensor).clone()

    def read(self, tensor: Tensor) -> Tensor:
        if storage(tensor) not in self._vectors:
            return tensor
        values = self._vectors[storage(tensor)][_places(tensor)]
        return _with_signs(torch.view_as_complex(values) if tensor.is_complex() else values, tensor)

    def write(self, tensor: Tensor, values: Tensor) -> None:
        values = _with_signs(values.reshape(tensor.shape).to(tensor.dtype), tensor)
        values = torch.view_as_real(values) if tensor.is_complex() else values
        before = self._vectors.get(storage(tensor), torch.zeros_like(_whole(tensor)))
        # Of the entries of an expanded tensor that share a place, one is written.
        once = tuple(slice(None if stride else 1) for stride in tensor.stride())
        places = _places(tensor)[once].flatten()
        self._vectors[storage(tensor)] = before.index_put((places,), values[once].flatten())


def _whole(tensor: Tensor) -> Tensor:
    """All of the tensor's memory, as real numbers."""
    dtype = tensor.dtype.to_real()
    return torch.empty(0, dtype=dtype, device=tensor.device).set_(tensor.untyped_storage())


def _places(tensor: Tensor) -> Tensor:
    places = torch.arange(len(_whole(tensor)), device=tensor.device)
    if not tensor.is_complex():
        return places.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())
    strides = [*(2 * stride for stride in tensor.stride()), 1]
    return places.as_strided((*tensor.shape, 2), strides, 2 * int(tensor.storage_offset()))


def _with_signs(values: Tensor, view: Tensor) -> Tensor:
    """Between a lazily conjugated or negated view, and what its memory holds."""
    values = values.conj_physical() if view.is_conj() else values.resolve_conj()
    return -values if view.is_neg() else values
