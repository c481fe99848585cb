"""What a penalty aims for. A target that is a tensor stays the user's own, so it can be learnt."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchcdm.errors import number

TargetLike: TypeAlias = float | Tensor | np.ndarray | Sequence[float | Tensor | Sequence[float]]
Target: TypeAlias = float | Tensor | tuple["Target", ...]


def read_target(target: TargetLike | Target, name: str = "target") -> Target:
    """One finite number, or an array of them. Lists become tuples."""
    if isinstance(target, Tensor) and target.ndim > 0:
        if target.is_complex() or target.dtype == torch.bool:
            raise TypeError(f"each target must be one real number, but they are {target.dtype}.")
        if not target.isfinite().all():
            raise ValueError("each target must be finite, but some are NaN or infinite.")
        return target
    if isinstance(target, list | tuple) or (isinstance(target, np.ndarray) and target.ndim > 0):
        entries = tuple(read_target(entry, "each target") for entry in target)
        if len(set(map(_shape_as_entry, entries))) != 1:
            raise ValueError("a list of targets must not be empty, or have rows of unequal length.")
        return entries
    checked = number(name, target)
    return target if isinstance(target, Tensor) else checked


def shape_of(target: Target) -> tuple[int, ...]:
    if isinstance(target, tuple):
        return (len(target), *_shape_as_entry(target[0]))
    return tuple(target.shape) if isinstance(target, Tensor) else ()


def _shape_as_entry(entry: Target) -> tuple[int, ...]:
    """In a list, a tensor that holds one number is that number."""
    return () if isinstance(entry, Tensor) and entry.numel() == 1 else shape_of(entry)


def to_tensor(target: Target, like: Tensor) -> Tensor:
    """The target with its graph, in the dtype and on the device of `like`."""
    if isinstance(target, tuple):
        entries = [to_tensor(entry, like).reshape(_shape_as_entry(entry)) for entry in target]
        return torch.stack(entries)
    if isinstance(target, Tensor):
        return target.to(like, copy=target.is_inference())
    return like.new_full((), target)
