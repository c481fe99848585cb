"""The frames and density matrices that an evolution starts from."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.fields import System
from torchcdm.fields.layout import as_tensor

_SLACK = 1e-5  # How far from a density matrix round-off may have left rho0.


def read_frame(
    system: System, x: Tensor, frame0: Any, independent: bool
) -> tuple[System, Tensor, Tensor]:
    """The frame as (B, n, k), with the system and states broadcast to its batch."""
    frame = _read("frame0", frame0, x, "k")
    if (frame == 0).all(1).any():
        raise ValueError("frame0 has a column of zeros, which has no direction. Drop it.")
    if independent:
        units = frame.detach() / vector_norm(frame.detach(), dim=1, keepdim=True)
        rank = int(torch.linalg.matrix_rank(units).min())
        if rank < frame.shape[2]:
            raise ValueError(
                f"'qr' needs independent columns, but frame0 has {frame.shape[2]} of rank {rank}."
            )
    return _broadcast("frame0", system, x, frame)


def read_density(system: System, x: Tensor, rho0: Any) -> tuple[System, Tensor, Tensor]:
    """ρ as (B, n, n), exactly Hermitian and of trace 1, with the system and states broadcast."""
    rho = _read("rho0", rho0, x, "n") / (system.n if rho0 is None else 1)
    trace = rho.diagonal(0, 1, 2).real.sum(1)
    with torch.no_grad():
        flaws = {
            "is not Hermitian: it differs from its adjoint by": (rho - rho.mH).abs().max(),
            "has a trace that differs from 1 by": (trace - 1).abs().max(),
            "has a negative eigenvalue, of size": -torch.linalg.eigvalsh(rho).min(),
        }
    for flaw, size in flaws.items():
        if size > _SLACK:
            raise ValueError(
                f"rho0 must be a density matrix, but it {flaw} {size:.3g}. Make one with "
                "pure_state or maximally_mixed."
            )
    return _broadcast("rho0", system, x, (rho + rho.mH) / (2 * trace[:, None, None]))


def density_factor(rho: Tensor) -> tuple[Tensor, Tensor]:
    """Unit vectors (B, n, c) and weights (B, c) whose pure states add up to ρ.

    A pure state gets one vector: the dynamics would amplify the round-off in its zero eigenvalues.
    The rank is judged on the scale of each diagonal entry, so a truly small one is kept.
    """
    n, eps = rho.shape[-1], torch.finfo(rho.dtype).eps
    diagonal = rho.detach().diagonal(0, 1, 2).real
    scale = diagonal.where(diagonal > 0, 1).sqrt()[..., None]
    values, vectors = torch.linalg.eigh(rho.detach() / scale / scale.mT)
    values = values.where(values > 8 * n * eps * values[:, -1:], 0)
    rank = int((values > 0).sum(1).max())
    if (values > 0).all():
        vectors, values = torch.linalg.cholesky(rho), torch.ones_like(values)
    else:
        vectors, values = (scale * vectors)[..., n - rank :], values[:, n - rank :]
        if rho.requires_grad:
            probes, zeros = _as_pure_states(rho - rho.detach())
            vectors, values = torch.cat([vectors, probes], 2), torch.cat([values, zeros], 1)
    lengths = vector_norm(vectors, dim=1)
    return vectors / lengths[:, None], values * lengths**2


def _as_pure_states(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Fixed vectors v, and weights w linear in a Hermitian matrix, with Σ w vv† equal to it.

    With weights of zero, they carry the gradient that a factor of a singular ρ cannot.
    """
    size, n, _ = matrix.shape
    axes = torch.eye(n, dtype=matrix.dtype, device=matrix.device)
    vectors, weights = [axes], [-matrix.real.sum(2)]
    for phase in (1, -1j) if matrix.is_complex() else (1,):
        vectors.append((axes[:, :, None] + phase * axes[:, None, :]).flatten(1))
        weights.append((phase * matrix).real.flatten(1) / 2)
    return torch.cat(vectors, 1).expand(size, -1, -1), torch.cat(weights, 1)


def _read(name: str, given: Any, x: Tensor, width: str) -> Tensor:
    n = x.shape[1]
    if given is None:
        return torch.eye(n, dtype=x.dtype, device=x.device)[None]
    matrix = as_tensor(name, given, x.device)
    found = tuple(matrix.shape)
    matrix = matrix[:, None] if matrix.ndim == 1 and width == "k" else matrix
    columns = matrix.shape[-1:] if width == "k" else (n,)
    if matrix.ndim not in (2, 3) or matrix.shape[-2:] != (n, *columns) or not matrix.numel():
        raise ValueError(
            f"{name} must have shape (n, {width}) or (B, n, {width}), where the state has n={n} "
            f"variables, but got {found}."
        )
    if not matrix.isfinite().all():
        raise ValueError(f"{name} must be finite, but holds NaN or infinity.")
    matrix = matrix.to(x.device, x.dtype.to_complex() if matrix.is_complex() else x.dtype)
    return matrix if matrix.ndim == 3 else matrix[None]


def _broadcast(
    name: str, system: System, x: Tensor, start: Tensor
) -> tuple[System, Tensor, Tensor]:
    if len(x) == 1 < len(start):
        system = replace(system, layout=replace(system.layout, batched=True))
        x = x.expand(len(start), -1)
    if len(start) not in (1, len(x)):
        raise ValueError(
            f"{name} must be shared by the batch or given for each member, but it has "
            f"{len(start)} members and x0 has {len(x)}."
        )
    return system, x, start.expand(len(x), -1, -1)
