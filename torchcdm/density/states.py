"""Density matrices and what is measured on them, as Das and Green define them.

Every function takes any leading axes, real or complex, and gives NaN for a member that holds NaN.
"""

import numpy as np
import torch
from torch import Tensor

from torchcdm import eigen
from torchcdm.aliases import ArrayLike
from torchcdm.errors import checked_keywords, warn
from torchcdm.fields.kernels.tf32 import free_of_tf32
from torchcdm.fields.layout import widest

# How far, relative to its size, a solver may have left ρ from a density matrix.
_DENSITY_TOLERANCE = 1e-4
# A volume draws a warning when round-off could have moved it by this share of itself, or of 1.
_DOUBTFUL_VOLUME = 0.01


@checked_keywords
def split(A: ArrayLike) -> tuple[Tensor, Tensor]:
    """A₊ = (A + A†)/2, which stretches vectors, and A₋ = (A − A†)/2, which turns them.

    Args:
        A: square matrices, (..., n, n).

    Returns:
        A₊ and A₋, each of shape (..., n, n).

    >>> [part.tolist() for part in split([[0, 2], [0, 0]])]
    [[[0.0, 1.0], [1.0, 0.0]], [[0.0, 1.0], [-1.0, 0.0]]]
    """
    A = _square("A", A)
    return (A + A.mH) / 2, (A - A.mH) / 2


@checked_keywords
@free_of_tf32
def pure_state(v: ArrayLike) -> Tensor:
    """The density matrix of one direction, ρ = vv†/‖v‖².

    Args:
        v: vectors that are not zero, (..., n).

    Returns:
        ρ, of shape (..., n, n).

    >>> pure_state([0, 3]).tolist()
    [[0.0, 0.0], [0.0, 1.0]]
    """
    column = _tensor("v", v, "(..., n)", axes=1)[..., None]
    u = _unit_columns("v", column)
    return u @ u.mH


@checked_keywords
@free_of_tf32
def maximally_mixed(V: ArrayLike) -> Tensor:
    """The equal mixture of the pure states of k vectors: ρ = VV†/k, once they have unit length.

    Args:
        V: the vectors, as columns, (..., n, k).

    Returns:
        ρ, of shape (..., n, n) and of trace 1.

    >>> maximally_mixed([[2, 0], [0, 5]]).tolist()
    [[0.5, 0.0], [0.0, 0.5]]
    """
    U = _unit_columns("V", _tensor("V", V, "(..., n, k)", axes=2))
    return U @ U.mH / U.shape[-1]


@checked_keywords
@free_of_tf32
def expect(operator: ArrayLike, rho: ArrayLike) -> Tensor:
    """The expectation ⟨O⟩ = Re Tr(Oρ). With O = A₊ and Tr ρ = 1, it is the rate.

    Args:
        operator: the matrices O, (..., n, n).
        rho: density matrices, (..., n, n). The leading axes broadcast with those of O.

    Returns:
        ⟨O⟩, of shape (...).

    >>> expect([[1, 0], [0, -3]], pure_state([0, 1])).item()
    -3.0
    """
    operator = _square("operator", operator, device=_device_of(rho))
    rho = _square("rho", rho, device=operator.device)
    sizes = zip(operator.shape[::-1], rho.shape[::-1], strict=False)
    broadcasts = all(a == b or 1 in (a, b) for a, b in sizes)
    if operator.shape[-1] != rho.shape[-1] or not broadcasts:
        raise ValueError(
            "operator and rho must be matrices of one size, with leading axes that broadcast, but "
            f"have shapes {tuple(operator.shape)} and {tuple(rho.shape)}."
        )
    return (operator * rho.mT).sum((-2, -1)).real


@checked_keywords
def purity(rho: ArrayLike) -> Tensor:
    """Tr ρ², which runs from 1/n for ρ = I/n to 1 for a pure state.

    Args:
        rho: density matrices, (..., n, n).

    Returns:
        The purity, of shape (...).

    >>> purity(torch.eye(4) / 4).item()
    0.25
    """
    rho = _square("rho", rho)
    return expect(rho, rho)


@checked_keywords
def entropy(rho: ArrayLike) -> Tensor:
    """Von Neumann's entropy −Tr ρ ln ρ, which runs from 0 for a pure state to ln n for ρ = I/n.

    Args:
        rho: density matrices, (..., n, n).

    Returns:
        The entropy, of shape (...).

    >>> round(entropy(torch.eye(2) / 2).item(), 4)
    0.6931
    """
    p = _populations(rho)
    logs = torch.where(p > 0, p, 1).log()
    return (p * -logs).sum(-1)


@checked_keywords
def volume(rho: ArrayLike) -> Tensor:
    """√(nⁿ det ρ): for an equal mixture of n unit vectors, the volume that they span.

    At unit trace, round-off in ρ hides a volume below about 1e-8 in float64. It warns when ρ is so
    stretched that even a volume of 1 is in doubt. The `.volume` of a frame has no such limits.

    Args:
        rho: density matrices, (..., n, n).

    Returns:
        The volume, of shape (...).

    >>> round(volume(maximally_mixed([[1, 1], [0, 1]])).item(), 4)
    0.7071
    """
    p = _populations(rho)
    value = _volume_of(p)
    round_off = torch.finfo(p.dtype).eps * p[..., -1:]
    error = _volume_of(p + round_off) - value
    if (error > _DOUBTFUL_VOLUME * value.clamp(min=1)).any():
        warn(
            "rho is so stretched that round-off has spoilt its determinant. Use the .volume of a "
            "FrameEvolution, which is accumulated from logarithms."
        )
    return value


def _volume_of(p: Tensor) -> Tensor:
    """√Π(n·pᵢ), from logarithms: nⁿ alone overflows at n = 144."""
    logs = (p.shape[-1] * torch.where(p == 0, 1, p)).log()
    return torch.where((p == 0).any(-1), 0, (logs.sum(-1) / 2).exp())


def _populations(rho: ArrayLike) -> Tensor:
    """The eigenvalues of ρ, rising, with none below zero."""
    rho = _square("rho", rho)
    finite = rho.isfinite().all((-2, -1))
    rho = torch.where(finite[..., None, None], rho, 0)  # One NaN would stop the whole batch.
    p = eigen.eigvalsh((rho + rho.mH) / 2)
    tolerance = _DENSITY_TOLERANCE * p.abs().amax(-1)
    if ((rho - rho.mH).abs().amax((-2, -1)) > tolerance).any():
        raise ValueError(
            "rho must be a density matrix, but it is not Hermitian. To make one from the columns "
            "of a frame, call maximally_mixed(frame)."
        )
    if (p[..., 0] < -tolerance).any():
        raise ValueError(f"rho must be a density matrix, but has the eigenvalue {p.min():g} < 0.")
    return torch.where(finite[..., None], p.clamp(min=0), torch.nan)


def _unit_columns(name: str, V: Tensor) -> Tensor:
    largest = V.detach().abs().amax(-2, keepdim=True)
    if (largest == 0).any():
        raise ValueError(f"{name} holds a zero vector, which has no direction and so no state.")
    V = V / largest  # The squares of a long-stretched vector would overflow.
    return V / torch.linalg.vector_norm(V, dim=-2, keepdim=True)


def _device_of(value: ArrayLike) -> torch.device | None:
    return value.device if isinstance(value, Tensor) else None


def _square(name: str, value: ArrayLike, device: torch.device | None = None) -> Tensor:
    matrix = _tensor(name, value, "(..., n, n)", axes=2, device=device)
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape (..., n, n), but has {tuple(matrix.shape)}.")
    return matrix


def _tensor(
    name: str, value: ArrayLike, shape: str, axes: int, device: torch.device | None = None
) -> Tensor:
    """Lists and integers become float64. What is not a tensor yet goes to `device`."""
    if not isinstance(value, Tensor):
        try:
            value = torch.as_tensor(np.array(value), device=device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"{name} must be a tensor, array or list of numbers of shape {shape}, but got "
                f"{value!r:.80}."
            ) from error
    if value.ndim < axes or 0 in value.shape[-axes:]:
        raise ValueError(f"{name} must have shape {shape}, but has {tuple(value.shape)}.")
    is_inexact = value.is_floating_point() or value.is_complex()
    return value if is_inexact else value.to(widest(value.device))
