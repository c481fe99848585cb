"""What a penalty aims for. A target that is a tensor stays the user's own, so it can be learnt."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from torchcdm.errors import number

TargetLike: TypeAlias = float | Tensor | np.ndarray | Sequence[float | Tensor]
Target: TypeAlias = float | Tensor | tuple[float | Tensor, ...]


def read_number(name: str, value: object) -> float | Tensor:
    """One finite number."""
    checked = number(name, value)
    return value if isinstance(value, Tensor) else checked


def read_number_or_list(target: TargetLike) -> Target:
    """One finite number, or several."""
    if isinstance(target, Tensor) and target.ndim > 0:
        for entry in target.tolist():
            number("each target", entry)
        return target
    if isinstance(target, list | tuple) or (isinstance(target, np.ndarray) and target.ndim > 0):
        return tuple(read_number("each target", entry) for entry in target)
    return read_number("target", target)


def count_entries(target: Target) -> int | None:
    """The length of a list of targets, or None for one number."""
    if isinstance(target, tuple) or (isinstance(target, Tensor) and target.ndim > 0):
        return len(target)
    return None


def to_tensor(target: Target, like: Tensor) -> Tensor:
    """The target with its graph, in the dtype and on the device of `like`."""
    if isinstance(target, tuple):
        return torch.stack([to_tensor(entry, like).reshape(()) for entry in target])
    if isinstance(target, Tensor):
        return target.to(like)
    return like.new_tensor(target)
