"""The frames and density matrices that an evolution starts from."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm import eigen
from torchcdm.aliases import ArrayLike
from torchcdm.fields import System
from torchcdm.fields.layout import as_tensor

# How far from a density matrix rho0 may be. One that was computed in float32 is within this.
_DENSITY_TOLERANCE = 1e-5
# An eigenvalue below this many times n·eps of the largest is the eigensolver's round-off.
_ZERO_EIGENVALUE = 8


def read_frame(
    system: System, x: Tensor, frame0: ArrayLike | None
) -> tuple[System, Tensor, Tensor]:
    """The frame as (B, n, k), with the system and states broadcast to its batch."""
    n = system.n
    given = _identity(x) if frame0 is None else as_tensor("frame0", frame0, x.device)
    frame = given[:, None] if given.ndim == 1 else given
    if frame.ndim not in (2, 3) or frame.shape[-2] != n or not frame.numel():
        raise _wrong_shape("frame0", "k", n, given)
    frame = _as_batch("frame0", frame, x)
    if (frame == 0).all(1).any():
        raise ValueError("frame0 has a column of zeros, which has no direction. Drop it.")
    return _broadcast("frame0", system, x, frame)


def require_independent(frame: Tensor) -> None:
    """Refuse a frame (B, n, k) that has no unique Q."""
    units = frame.detach() / vector_norm(frame.detach(), dim=1, keepdim=True)
    rank = int(torch.linalg.matrix_rank(units.cpu()).min())
    if rank < frame.shape[2]:
        raise ValueError(
            "a frame that is kept orthonormal needs independent columns, but frame0 has "
            f"{frame.shape[2]} of rank {rank}."
        )


def read_density(
    system: System, x: Tensor, rho0: ArrayLike | None
) -> tuple[System, Tensor, Tensor]:
    """ρ as (B, n, n), exactly Hermitian and of trace 1, with the system and states broadcast."""
    n = system.n
    rho = _identity(x) / n if rho0 is None else as_tensor("rho0", rho0, x.device)
    if rho.ndim not in (2, 3) or rho.shape[-2:] != (n, n) or not rho.numel():
        raise _wrong_shape("rho0", "n", n, rho)
    rho = _as_batch("rho0", rho, x)
    trace = rho.diagonal(0, 1, 2).real.sum(1)
    _require_density(rho.detach(), trace.detach())
    return _broadcast("rho0", system, x, (rho + rho.mH) / (2 * trace[:, None, None]))


def _require_density(rho: Tensor, trace: Tensor) -> None:
    flaws = {
        "is not Hermitian: it differs from its adjoint by": (rho - rho.mH).abs().max(),
        "has a trace that differs from 1 by": (trace - 1).abs().max(),
        "has a negative eigenvalue, of size": -eigen.eigvalsh(rho).min(),
    }
    for flaw, size in flaws.items():
        if size > _DENSITY_TOLERANCE:
            raise ValueError(
                f"rho0 must be a density matrix, but it {flaw} {size:.3g}. Make one with "
                "pure_state or maximally_mixed."
            )


def density_factor(rho: Tensor) -> tuple[Tensor, Tensor]:
    """Unit vectors (B, n, c) and weights (B, c) whose pure states add up to ρ.

    A pure state gets one vector: the dynamics would amplify the round-off in its zero eigenvalues.
    """
    vectors, weights = _eigenstates(rho.detach())
    full_rank = weights.shape[1] == rho.shape[-1] and (weights > 0).all()
    if full_rank:  # This factor has a gradient even where eigenvalues are repeated.
        vectors = torch.linalg.cholesky(rho)
        weights = torch.ones_like(weights)
    elif rho.requires_grad:
        carriers, zeros = _as_pure_states(rho - rho.detach())
        vectors = torch.cat([vectors, carriers], 2)
        weights = torch.cat([weights, zeros], 1)
    lengths = vector_norm(vectors, dim=1)
    return vectors / lengths[:, None], weights * lengths**2


def _eigenstates(rho: Tensor) -> tuple[Tensor, Tensor]:
    """As many vectors v and weights w as the batch's highest rank, with Σ w vv† = ρ.

    The rank is judged on the scale of each diagonal entry, so a truly small one is kept.
    """
    n = rho.shape[-1]
    diagonal = rho.diagonal(0, 1, 2).real
    scale = diagonal.where(diagonal > 0, 1).sqrt()[..., None]
    values, vectors = eigen.eigh(rho / scale / scale.mT)
    round_off = _ZERO_EIGENVALUE * n * torch.finfo(rho.dtype).eps * values[:, -1:]
    values = values.where(values > round_off, 0)
    rank = int((values > 0).sum(1).max())
    return (scale * vectors)[..., n - rank :], values[:, n - rank :]


def _as_pure_states(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Fixed vectors v, and weights w linear in a Hermitian matrix, with Σ w vv† equal to it.

    With weights of zero, they carry the gradient that a factor of a singular ρ cannot.
    """
    size, n, _ = matrix.shape
    axes = torch.eye(n, dtype=matrix.dtype, device=matrix.device)
    vectors = [axes]
    weights = [-matrix.real.sum(2)]
    phases = (1, -1j) if matrix.is_complex() else (1,)
    for phase in phases:
        vectors.append((axes[:, :, None] + phase * axes[:, None, :]).flatten(1))
        weights.append((phase * matrix).real.flatten(1) / 2)
    return torch.cat(vectors, 1).expand(size, -1, -1), torch.cat(weights, 1)


def _identity(x: Tensor) -> Tensor:
    return torch.eye(x.shape[1], dtype=x.dtype, device=x.device)


def _wrong_shape(name: str, width: str, n: int, given: Tensor) -> ValueError:
    return ValueError(
        f"{name} must have shape (n, {width}) or (B, n, {width}), where the state has n={n} "
        f"variables, but got {tuple(given.shape)}."
    )


def _as_batch(name: str, matrix: Tensor, x: Tensor) -> Tensor:
    """With a batch axis, on the device of the states and in their precision."""
    if not matrix.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    dtype = x.dtype.to_complex() if matrix.is_complex() else x.dtype
    matrix = matrix.to(x.device, dtype)
    return matrix if matrix.ndim == 3 else matrix[None]


def _broadcast(
    name: str, system: System, x: Tensor, start: Tensor
) -> tuple[System, Tensor, Tensor]:
    if len(x) == 1 and len(start) > 1:
        system = replace(system, layout=replace(system.layout, batched=True))
        system = system.select(x.new_zeros(len(start), dtype=torch.int64))
        x = x.expand(len(start), -1)
    if len(start) not in (1, len(x)):
        raise ValueError(
            f"{name} must be shared by the batch or given for each member, but it has "
            f"{len(start)} members and x0 has {len(x)}."
        )
    return system, x, start.expand(len(x), -1, -1)
