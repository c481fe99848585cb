"""The checks that the systems share."""

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike
from torchcdm.errors import number

Constant = float | Tensor


def constant(name: str, value: object) -> Constant:
    """A float, which no cast can round, or the caller's scalar tensor, which may be learned."""
    if isinstance(value, Tensor) and value.ndim > 0:
        raise ValueError(
            f"{name} must be one number, but has shape {tuple(value.shape)}. To give each member "
            f"its own value, pass params={{{name!r}: values}} to lyapunov_spectrum, or use sweep."
        )
    checked = number(name, value)
    return value if isinstance(value, Tensor) else checked


def sized(system: object, state: ArrayLike, n: int) -> Tensor:
    """`state` as a tensor, if its last axis holds the system's n coordinates."""
    if not isinstance(state, Tensor):
        state = torch.as_tensor(state, dtype=torch.float64)
    if state.ndim == 0 or state.shape[-1] != n:
        raise ValueError(
            f"{type(system).__name__} has {n} coordinates, but the state has shape "
            f"{tuple(state.shape)}. Give it shape ({n},), or (B, {n}) for a batch."
        )
    return state
