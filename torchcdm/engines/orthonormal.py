"""Batched orthonormalisation, differentiable and with no loop over members."""

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.engines.factoring import LARGEST_UNSCALED_GRAM, LOST_UNITS, MOST_POLISHING_ROUNDS

# Up to so many columns, batched Gram–Schmidt is faster than LAPACK.
_FEW_COLUMNS = 8
# On a device, asking whether polishing is done would be a wait. Each round squares the gap, so
# these bring a gap of 0.3 down to round-off, and only useless steps leave a larger one.
_UNCHECKED_ROUNDS = 5


def factor(frame: Tensor) -> tuple[Tensor, Tensor]:
    """V = QR for real frames (B, n, k), with no negative entry on R's diagonal.

    Q is orthonormal even if V has dependent columns.
    """
    size, _, k = frame.shape
    loops_over_batch = frame.device.type != "cpu" and size > k  # As qr does on CUDA.
    if k <= _FEW_COLUMNS or loops_over_batch:
        return _gram_schmidt(frame)
    q, r = torch.linalg.qr(frame)
    if frame.requires_grad and is_lost(frame, r.abs()).any():  # Its gradient would be NaN.
        return _gram_schmidt(frame)
    signs = torch.where(r.diagonal(0, 1, 2) < 0, -1, 1)
    return q * signs[:, None], r * signs[..., None]


def span_of(frame: Tensor) -> Tensor:
    """The Q of `factor`, up to the signs of its columns, and with no gradient.

    For one frame on the CPU this is much faster, and wakes none of torch's threads.
    """
    if frame.device.type != "cpu":
        return factor(frame)[0]
    return torch.linalg.householder_product(*torch.geqrf(frame))


def is_lost(frame: Tensor, r: Tensor) -> Tensor:
    """Which columns lie, to round-off, in the span of those before them."""
    return _negligible(r.diagonal(0, 1, 2), vector_norm(frame, dim=1))


def _negligible(remainder: Tensor, length: Tensor) -> Tensor:
    return remainder <= LOST_UNITS * torch.finfo(length.dtype).eps * length


def _gram_schmidt(frame: Tensor) -> tuple[Tensor, Tensor]:
    """Project twice. A lost column restarts from an arbitrary direction."""
    n = frame.shape[1]
    lengths = vector_norm(frame.detach(), dim=1)
    index = torch.arange(1, n + 1, device=frame.device, dtype=frame.dtype)
    q, diagonal = frame[..., :0], []

    def project(v: Tensor) -> Tensor:
        return v - (q * (q * v[..., None]).sum(1, keepdim=True)).sum(2) if q.shape[2] else v

    for j, column in enumerate(frame.unbind(2)):
        rest = project(column)
        remainder = vector_norm(rest.detach(), dim=1)
        lost = _negligible(remainder, lengths[:, j])
        rest = project(torch.where(lost[:, None], (index * index * (j + 1.5)).sin(), rest))
        length = vector_norm(rest, dim=1)
        diagonal.append(torch.where(lost, remainder, length))
        q = torch.cat([q, (rest / length[:, None])[..., None]], 2)
    return q, (q.mT @ frame).triu(1) + torch.stack(diagonal, 1).diag_embed()


def polish(frame: Tensor) -> Tensor:
    """The nearest orthonormal frame, which favours no column, by Newton–Schulz iteration."""
    identity = torch.eye(frame.shape[2], dtype=frame.dtype, device=frame.device)
    is_on_host = frame.device.type == "cpu"
    last_gap = torch.finfo(frame.dtype).eps ** 0.5 / 8
    for _ in range(MOST_POLISHING_ROUNDS if is_on_host else _UNCHECKED_ROUNDS):
        gram = frame.mT @ frame
        bound = gram.detach().abs().sum(2).amax(1)[:, None, None]
        scale = torch.where(bound > LARGEST_UNSCALED_GRAM, 1 / bound, 1)
        frame = frame @ (1.5 * identity - scale * gram / 2) * scale.sqrt()
        if is_on_host and not ((gram - identity).abs() > last_gap).any():
            break
    return frame


def random_frame(n: int, k: int, seed: int, like: Tensor) -> Tensor:
    """An orthonormal frame (n, k) that depends on `seed` alone."""
    generator = torch.Generator().manual_seed(seed)
    normal = torch.randn(k, n, generator=generator, dtype=torch.float64, device="cpu")
    return factor(normal.mT[None])[0][0].to(like)
