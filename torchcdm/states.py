"""Density matrices and what is measured on them.

Every function takes any leading axes, real or complex, and gives NaN for a member that holds NaN.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdm.errors import warn

_SLACK = 1e-4  # How far, relative to its size, a solver may have left ρ from a density matrix.


def split(A: Tensor) -> tuple[Tensor, Tensor]:
    """A₊ = (A + A†)/2, which stretches, and A₋ = (A − A†)/2, which turns, for A `(..., n, n)`.

    >>> [part.tolist() for part in split([[0, 2], [0, 0]])]
    [[[0.0, 1.0], [1.0, 0.0]], [[0.0, 1.0], [-1.0, 0.0]]]
    """
    A = _square("A", A)
    return (A + A.mH) / 2, (A - A.mH) / 2


def pure_state(v: Tensor) -> Tensor:
    """ρ = vv†/‖v‖², of shape `(..., n, n)`, for vectors `(..., n)`.

    >>> pure_state([0, 3]).tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """
    u = _unit_columns("v", _tensor("v", v, "(..., n)", axes=1)[..., None])
    return u @ u.mH


def maximally_mixed(V: Tensor) -> Tensor:
    """The equal mixture of the pure states of the columns of V `(..., n, k)`.

    This is VV†/k once the columns have unit length, so its trace is 1.

    >>> maximally_mixed([[2, 0], [0, 5]]).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    U = _unit_columns("V", _tensor("V", V, "(..., n, k)", axes=2))
    return U @ U.mH / U.shape[-1]


def expect(operator: Tensor, rho: Tensor) -> Tensor:
    """⟨O⟩ = Re Tr(Oρ). The leading axes broadcast. With O = A₊ and Tr ρ = 1, it is the rate.

    >>> expect([[1, 0], [0, -3]], pure_state([0, 1])).item()
    -3.0
    """
    operator, rho = _square("operator", operator, beside=rho), _square("rho", rho, beside=operator)
    sizes = zip(operator.shape[::-1], rho.shape[::-1], strict=False)
    if operator.shape[-1] != rho.shape[-1] or any(a != b and 1 not in (a, b) for a, b in sizes):
        raise ValueError(
            "operator and rho must be matrices of one size, with leading axes that broadcast, but "
            f"have shapes {tuple(operator.shape)} and {tuple(rho.shape)}."
        )
    return (operator * rho.mT).sum((-2, -1)).real


def purity(rho: Tensor) -> Tensor:
    """Tr ρ², from 1/n for I/n to 1 for a pure state.

    >>> purity(torch.eye(4) / 4).item()
    0.25
    """
    rho = _square("rho", rho)
    return expect(rho, rho)


def entropy(rho: Tensor) -> Tensor:
    """−Tr ρ ln ρ, from 0 for a pure state to ln n for I/n.

    >>> round(entropy(torch.eye(2) / 2).item(), 4)
    0.6931
    """
    p = _populations(rho)
    return (p * -torch.where(p > 0, p, 1).log()).sum(-1)


def volume(rho: Tensor) -> Tensor:
    """√(nⁿ det ρ): for an equal mixture of n unit vectors, the volume that they span.

    At unit trace, round-off in ρ hides a volume below about 1e-8 in float64. It warns when ρ is so
    stretched that even a volume of 1 is in doubt. The `.volume` of a frame has no such limits.

    >>> round(volume(maximally_mixed([[1, 1], [0, 1]])).item(), 4)
    0.7071
    """
    p = _populations(rho)
    value, most = _spanned(p), _spanned(p + torch.finfo(p.dtype).eps * p[..., -1:])
    if (most - value > 0.01 * value.clamp(min=1)).any():
        warn(
            "rho is so stretched that round-off has spoilt its determinant. Use the .volume of a "
            "FrameEvolution, which is accumulated from logarithms."
        )
    return value


def _spanned(p: Tensor) -> Tensor:
    logs = (p.shape[-1] * torch.where(p == 0, 1, p)).log()  # nⁿ alone overflows at n = 144.
    return torch.where((p == 0).any(-1), 0, (logs.sum(-1) / 2).exp())


def _populations(rho: Tensor) -> Tensor:
    """The eigenvalues of ρ, with none below zero."""
    rho = _square("rho", rho)
    finite = rho.isfinite().all((-2, -1))
    rho = torch.where(finite[..., None, None], rho, 0)  # One NaN would stop the whole batch.
    p = torch.linalg.eigvalsh((rho + rho.mH) / 2)
    slack = _SLACK * p.abs().amax(-1)
    if ((rho - rho.mH).abs().amax((-2, -1)) > slack).any():
        raise ValueError(
            "rho must be a density matrix, but it is not Hermitian. To make one from the columns "
            "of a frame, call maximally_mixed(frame)."
        )
    if (p[..., 0] < -slack).any():
        raise ValueError(f"rho must be a density matrix, but has the eigenvalue {p.min():g} < 0.")
    return torch.where(finite[..., None], p.clamp(min=0), torch.nan)


def _unit_columns(name: str, V: Tensor) -> Tensor:
    largest = V.detach().abs().amax(-2, keepdim=True)
    if (largest == 0).any():
        raise ValueError(f"{name} holds a zero vector, which has no direction and so no state.")
    V = V / largest  # The squares of a long-stretched vector would overflow.
    return V / torch.linalg.vector_norm(V, dim=-2, keepdim=True)


def _square(name: str, value: Any, beside: Any = None) -> Tensor:
    matrix = _tensor(name, value, "(..., n, n)", axes=2, beside=beside)
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., n, n), but has {tuple(matrix.shape)}.")
    return matrix


def _tensor(name: str, value: Any, shape: str, axes: int, beside: Any = None) -> Tensor:
    """Lists and integers become float64, on the device of the tensor that they stand beside."""
    if not isinstance(value, Tensor):
        device = beside.device if isinstance(beside, Tensor) else None
        try:
            value = torch.as_tensor(np.array(value), device=device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, array or list of numbers of shape {shape}, but got "
                f"{value!r:.80}."
            ) from error
    if value.ndim < axes or 0 in value.shape[-axes:]:
        raise ValueError(f"{name} must have shape {shape}, but has {tuple(value.shape)}.")
    return value if value.is_floating_point() or value.is_complex() else value.double()
