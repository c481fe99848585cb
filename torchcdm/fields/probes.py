"""Points at which to try a field, and what it means for two tries to agree."""

import torch
from torch import Tensor

from torchcdm.fields.system import System


def noise(like: Tensor, seed: int, *extra: int) -> Tensor:
    """Fixed numbers of either sign, between ½ and 1 in size. They cost no random state."""
    generator = torch.Generator().manual_seed(seed)
    uniform = torch.rand((*like.shape, *extra), generator=generator, device="cpu") - 0.5
    return (uniform + uniform.sign() / 2).to(like)


def nearby(system: System, x: Tensor, size: int, floor: float = 0.0) -> tuple[System, Tensor]:
    """`size` general points near finite members of x, and the system of those members.

    Each entry keeps its sign and its units. One that is zero, or below `floor`, is moved off it.
    """
    x = x.detach()
    finite = x.isfinite().all(1)
    if system.plan.size:
        rows = torch.arange(system.plan.size, device=x.device)
    else:
        pool = finite.nonzero()[:, 0] if finite.any() else finite.new_zeros(1, dtype=torch.long)
        rows = pool[torch.arange(size, device=x.device) * len(pool) // size]
    x = torch.where(finite[rows, None], x[rows], 0)
    largest = x.abs().amax(1, keepdim=True)
    fill = torch.where(largest > 0, largest / 10, 0.1).clamp(min=floor)
    x = torch.where(x.abs() > floor, x, fill)
    return system.select(rows), x * (1 + noise(x, 0) * noise(x, 1).abs() / 16)


def with_one_setting(system: System, size: int) -> System:
    """`size` copies of the first member with the fewest zero parameters, which switch terms off."""
    member = 0
    if system.params:
        zeros = [(values == 0).reshape(len(values), -1).sum(1) for values in system.params.values()]
        member = int(torch.stack(zeros).sum(0).argmin())
    return system.select(torch.full((size,), member, device=system.model.device))


def close_to(x: Tensor) -> Tensor:
    """Points so near that any interaction of finite range acts, but distinct even in float32."""
    return x * (1 + noise(x, 9) / 1024)


def agree(a: Tensor, b: Tensor, digits: float = 0.6) -> bool:
    """Whether two results share this fraction of their digits, with NaN in the same places.

    Each component is measured against its own size over the batch.
    """
    eps = torch.finfo(a.dtype).eps
    size = torch.maximum(a.abs(), b.abs()).nan_to_num(0, 0).amax(0)
    close = (a - b).abs() <= eps**digits * size + 100 * eps * size.max()
    return bool((close | (a == b) | (a.isnan() & b.isnan())).all())
