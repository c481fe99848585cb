"""The digest that sweep folders use. It is part of their format, so it must never change."""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_HEX_DIGITS = 32
# So many numbers of a `Cast` are converted at a time, which bounds the memory of the copy.
_NUMBERS_AT_ONCE = 2**16


@dataclass(frozen=True)
class Cast:
    """Has the digest of `values.to(dtype)`, which is never held whole."""

    values: Tensor
    dtype: torch.dtype


def digest(*values: object) -> str:
    """Of tensors, arrays and plain values, to the last bit."""
    hashed = hashlib.sha256()
    for value in values:
        if isinstance(value, Tensor) and value.layout == torch.strided:
            value = Cast(value, value.dtype)
        if isinstance(value, Cast):
            for block in _blocks(value.values):
                hashed.update(_bytes(block.to(value.dtype)))
        hashed.update(f"{_description(value)!r},".encode())
    return hashed.hexdigest()[:_HEX_DIGITS]


def _description(value: object) -> object:
    """What stands for a value in the text that is hashed."""
    if isinstance(value, Cast):
        return (value.dtype, *value.values.shape)
    if isinstance(value, Tensor):
        entries = value.to_sparse().coalesce()
        return digest(entries.shape, entries.indices(), entries.values())
    if isinstance(value, np.ndarray):
        return value.shape if value.dtype.hasobject else (value.shape, value.tobytes())
    return value


def _blocks(tensor: Tensor) -> tuple[Tensor, ...]:
    if tensor.numel() <= _NUMBERS_AT_ONCE:
        return (tensor,)
    rows = max(1, _NUMBERS_AT_ONCE // tensor[0].numel())
    return tensor.split(rows)


def _bytes(tensor: Tensor) -> memoryview:
    contiguous = torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())
    return contiguous.view(-1).view(torch.uint8).numpy().data
