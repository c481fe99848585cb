"""The arguments of a call that hold a value for each state."""

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike
from torchcdm.fields.layout import as_tensor

Shape = tuple[int, ...]


def fits(given: Shape, states: Shape) -> bool:
    """Whether values of this shape are one for each state, or each orbit of a trajectory."""
    return given in (states, states[-1:], (1,) * len(given))


def read_real(name: str, value: ArrayLike, device: torch.device) -> Tensor:
    values = as_tensor(name, value, device)
    if values.is_complex() or not values.isfinite().all():
        raise ValueError(f"{name} must hold finite real numbers, but got {value!r:.80}.")
    return values


def read_times(times: ArrayLike) -> Tensor:
    """As (B,). Flow matching often keeps them as (B, 1, ...), to broadcast against the states."""
    values = torch.atleast_1d(read_real("times", times, torch.device("cpu")))
    if values.numel() != len(values):
        raise ValueError(f"times must have shape (B,), but has {tuple(values.shape)}.")
    return values.flatten()


def read_weights(weights: ArrayLike, states: Shape, like: Tensor) -> Tensor:
    """Flat, with their graph."""
    values = _for_each("weights", weights, states, like.device).to(like.dtype)
    if (values < 0).any() or not values.any():
        raise ValueError("weights must not be negative, and at least one must be above zero.")
    return values


def read_lengths(lengths: ArrayLike, states: Shape, like: Tensor) -> Tensor:
    """Flat, as integers."""
    values = _for_each("lengths", lengths, states, like.device)
    if values.dtype == torch.bool or (values != values.long()).any() or (values < 1).any():
        raise ValueError(
            f"lengths must be whole numbers of steps, of at least 1, but got {lengths!r:.80}."
        )
    return values.long()


def _for_each(name: str, value: ArrayLike, states: Shape, device: torch.device) -> Tensor:
    values = read_real(name, value, device).to(device)
    if values.shape not in (states, states[-1:] or (1,)):
        raise ValueError(
            f"{name} needs an entry for each state, so shape {states or (1,)}, but has "
            f"{tuple(values.shape)}."
        )
    return values.expand(states or (1,)).flatten()
