"""The generators G of tangent dynamics, v̇ = Gv and ρ̇ = Gρ + ρGᵀ, each written once.

Every generator is a linear part less a multiple of the identity. The multiple only rescales,
so the engines integrate the linear part, and the scale is applied in closed form. That keeps
traces and norms to round-off for any duration.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import torch
from torch import Tensor

from torchcdm.errors import one_of
from torchcdm.fields.layout import as_tensor
from torchcdm.states import expect


class Operator(Protocol):
    def apply(self, frame: Tensor) -> Tensor: ...
    def apply_transpose(self, frame: Tensor) -> Tensor: ...


Generator = Callable[[Operator, Tensor], Tensor]


def linear(stability: Operator, frame: Tensor) -> Tensor:
    """AV: stretch the frame and turn it."""
    return stability.apply(frame)


def stretch(stability: Operator, frame: Tensor) -> Tensor:
    """A₊V: stretch the frame without turning it."""
    return (stability.apply_transpose(frame) + stability.apply(frame)) / 2


def rotation(stability: Operator, frame: Tensor) -> Tensor:
    """A₋V: turn the frame without stretching it."""
    return (stability.apply_transpose(frame) - stability.apply(frame)) / -2


@dataclass(frozen=True)
class Dynamics:
    """G = generator − shift, where the shift is nothing, the state's own rate r, or Tr A/n."""

    generator: Generator
    shift: Literal["rate", "trace"] | None = None


DYNAMICS = {
    "linear": Dynamics(linear),
    "normalized": Dynamics(linear, "rate"),
    "stretch": Dynamics(stretch, "rate"),
    "rotation": Dynamics(rotation),
    "volume": Dynamics(linear, "trace"),
    "shear": Dynamics(stretch, "trace"),
}


@dataclass(frozen=True)
class _Matrix:
    matrix: Tensor

    def apply(self, frame: Tensor) -> Tensor:
        return self.matrix @ frame

    def apply_transpose(self, frame: Tensor) -> Tensor:
        return self.matrix.mH @ frame


def density_derivative(A: Any, rho: Any, dynamics: str) -> Tensor:
    """The paper's ρ̇ = Gρ + ρGᵀ, for matrices (..., n, n) and the generator named `dynamics`.

    >>> density_derivative([[1, 0], [0, 3]], [[0.5, 0.5], [0.5, 0.5]], "normalized").diag().tolist()
    [-1.0, 1.0]
    """
    chosen = DYNAMICS[one_of("dynamics", dynamics, DYNAMICS)]
    device = next((m.device for m in (A, rho) if isinstance(m, Tensor)), torch.device("cpu"))
    A, rho = as_tensor("A", A, device), as_tensor("rho", rho, device)
    rate = expect(A, rho) / rho.diagonal(0, -2, -1).real.sum(-1)
    dtype = torch.promote_types(torch.result_type(A, rho), rate.dtype)
    A, rho = A.to(dtype), rho.to(dtype)
    shifts = {"rate": rate, "trace": A.diagonal(0, -2, -1).real.mean(-1)}
    shift = shifts[chosen.shift] if chosen.shift else torch.zeros_like(rate)
    half = chosen.generator(_Matrix(A), rho) - shift[..., None, None] * rho
    return half + half.mH
