"""The memory of each traced tensor has a shadow, which holds ids in the place of numbers.

A view of the tensor is the same view of the shadow, and an operation in place writes to it, so
neither needs a rule. A complex number takes two places, as it does in torch.
"""

import numpy as np
import torch
from torch import Tensor

from torchcdm.compiler.graph import Graph
from torchcdm.compiler.primitives import Ids
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.values import Complex, Sparse, Values
from torchcdm.compiler.weights import Weight
from torchcdm.fields.tracing import storage


class Shadows:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._shadows: dict[int, Ids] = {}
        self._dtypes: dict[int, torch.dtype] = {}  # Of the numbers that each stands for.
        self._kept: list[Tensor] = []  # So that no storage's identity is used twice.
        self._constants: dict[int, Ids] = {}

    def holds(self, tensor: Tensor) -> bool:
        return storage(tensor) in self._shadows

    def read(self, tensor: Tensor) -> Values | Complex | Sparse:
        """A tensor with no shadow is a constant."""
        if tensor.layout != torch.strided:
            return self._sparse(tensor)
        ids = self._view(tensor).copy() if self.holds(tensor) else self._constant(tensor)
        if not tensor.is_complex():
            values = Values(self._graph, ids, tensor.dtype)
            return -values if tensor.is_neg() else values
        real, imag = (Values(self._graph, ids[..., part]) for part in (0, 1))
        pair = Complex(real, -imag if tensor.is_conj() else imag)
        return pair.map(Values.__neg__) if tensor.is_neg() else pair

    def write(self, tensor: Tensor, values: Values | Complex) -> None:
        """The values are reshaped if they have the tensor's size, and otherwise broadcast."""
        shadow = self._shadow(tensor)
        if tensor.layout != torch.strided or not self._is_plain_view(tensor):
            assert isinstance(values, Values)  # They mark it all as unsupported.
            shadow[:] = values.ids.flat[0]
            return
        view = self._view(tensor)
        if tensor.is_complex():
            pair = values if isinstance(values, Complex) else Complex(values, values.lift(0))
            pair = pair.conj() if tensor.is_conj() else pair
            parts = [(view[..., 0], pair.real), (view[..., 1], pair.imag)]
        else:
            assert isinstance(values, Values)
            parts = [(view, values)]
        for place, part in parts:
            ids = (-part if tensor.is_neg() else part).ids
            place[...] = ids.reshape(place.shape) if ids.size == place.size else ids

    def write_weight(self, weight: Weight, ids: Ids) -> None:
        if weight.part is not None and not self.holds(weight.copy):  # The other part may be none.
            values = self.read(weight.copy)
            assert isinstance(values, Complex)
            self.write(weight.copy, values)
        self.write(weight.of(weight.copy), Values(self._graph, ids))

    def contents(self, tensor: Tensor) -> Ids:
        """Every id that the tensor may stand for, whatever its form."""
        if not self.holds(tensor):
            return np.zeros(0, dtype=np.int64)
        plain = tensor.layout == torch.strided and self._is_plain_view(tensor)
        return (self._view(tensor) if plain else self._shadow(tensor)).ravel()

    def _shadow(self, tensor: Tensor) -> Ids:
        key = storage(tensor)
        if key not in self._shadows:
            dtype = self._dtypes[key] = tensor.dtype.to_real()
            strided = tensor.layout == torch.strided
            length = tensor.untyped_storage().nbytes() // dtype.itemsize if strided else 1
            self._shadows[key] = np.zeros(length, dtype=np.int64)
            self._kept.append(tensor)
        return self._shadows[key]

    def _is_plain_view(self, tensor: Tensor) -> bool:
        return self._dtypes[storage(tensor)] == tensor.dtype.to_real()

    def _view(self, tensor: Tensor) -> Ids:
        if not self._is_plain_view(tensor):
            raise Unfusable(f"on a view of other numbers' bits as {tensor.dtype}")
        shadow = self._shadow(tensor)
        parts = (2,) if tensor.is_complex() else ()
        entry_bytes = shadow.itemsize * (2 if parts else 1)
        strides = [entry_bytes * stride for stride in tensor.stride()]
        strides += [shadow.itemsize] * len(parts)
        offset = entry_bytes * tensor.storage_offset() if tensor.numel() else 0
        return np.ndarray((*tensor.shape, *parts), np.int64, shadow, offset, strides)

    def _constant(self, tensor: Tensor) -> Ids:
        if id(tensor) not in self._constants:
            distinct = tensor[tuple(slice(None if stride else 1) for stride in tensor.stride())]
            if tensor.is_complex():
                parts = [self._numbers(distinct.real), self._numbers(distinct.imag)]
                ids = np.broadcast_to(np.stack(parts, -1), (*tensor.shape, 2))
            else:
                ids = np.broadcast_to(self._numbers(distinct), tensor.shape)
            self._constants[id(tensor)] = ids
            self._kept.append(tensor)
        return self._constants[id(tensor)]

    def _numbers(self, tensor: Tensor) -> Ids:
        return self._graph.constant(tensor.detach().to("cpu", torch.float64).numpy())

    def _sparse(self, tensor: Tensor) -> Sparse:
        if self.holds(tensor) or tensor.is_complex() or tensor.ndim != 2 or tensor.dense_dim():
            raise Unfusable("on a sparse tensor that is not a constant real matrix")
        entries = tensor.to_sparse_coo().coalesce()
        if id(tensor) not in self._constants:
            self._constants[id(tensor)] = self._numbers(entries.values())
            self._kept.append(tensor)
        rows, columns = entries.indices().cpu().numpy()
        values = Values(self._graph, self._constants[id(tensor)])
        return Sparse((tensor.shape[0], tensor.shape[1]), rows, columns, values)
