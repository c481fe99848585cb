"""Points at which to try a field, and what it means for two tries to agree."""

import functools
import math

import torch
from torch import Tensor

from torchcdm.fields.system import System
from torchcdm.fields.tracing import is_traced

_LARGEST_KEPT = 4096  # Up to so many numbers of noise, making them costs more than copying them.
_SPREAD = 1 / 16  # The largest share of itself by which an entry is moved to a general point.
_CLOSE = 1 / 1024  # Well inside any range of interaction, and well above float32's round-off.
_ROUND_OFF = 100  # In eps of the largest component: what a sum whose terms cancel may lose.


def noise(like: Tensor, seed: int, *extra: int) -> Tensor:
    """Fixed numbers of either sign, between ½ and 1 in size. They cost no random state."""
    shape = (*like.shape, *extra)
    can_keep = math.prod(shape) <= _LARGEST_KEPT and not is_traced()
    make = _kept_noise if can_keep else _noise
    return make(shape, seed, torch.get_default_dtype()).to(like, copy=can_keep)


def _noise(shape: tuple[int, ...], seed: int, dtype: torch.dtype) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    uniform = torch.rand(shape, generator=generator, dtype=dtype, device="cpu") - 0.5
    return uniform + uniform.sign() / 2


_kept_noise = functools.lru_cache(maxsize=256)(_noise)


def nearby(system: System, x: Tensor, size: int, floor: float = 0.0) -> tuple[System, Tensor]:
    """`size` general points near finite members of x, and the system of those members.

    Each entry keeps its sign and its units. One that is zero, or below `floor`, is moved off it.
    """
    rows, x = _finite_members(x.detach(), size, system.plan.size)
    sizes = x.abs()
    if not sizes.min().item() > floor:
        largest = sizes.amax(1, keepdim=True)
        fill = torch.where(largest > 0, largest / 10, 0.1).clamp(min=floor)
        x = torch.where(sizes > floor, x, fill)
    return system.select(rows), x * (1 + noise(x, 0) * noise(x, 1).abs() * _SPREAD)


def _finite_members(x: Tensor, size: int, only_size: int | None) -> tuple[Tensor, Tensor]:
    """`size` evenly spread rows of x and their states, or the first `only_size` if it is given.

    A state that is not finite is passed over if it can be, and otherwise becomes zero.
    """
    if only_size:
        rows = torch.arange(only_size, device=x.device)
    else:
        rows = torch.arange(0, size * len(x), len(x), device=x.device) // size
    if math.isfinite(x.sum().item()):
        return rows, x[rows]
    finite = x.isfinite().all(1)
    if not only_size:
        pool = finite.nonzero()[:, 0] if finite.any() else finite.new_zeros(1, dtype=torch.long)
        rows = pool[torch.arange(size, device=x.device) * len(pool) // size]
    return rows, torch.where(finite[rows, None], x[rows], 0)


def with_one_setting(system: System, size: int) -> System:
    """`size` copies of the first member with the fewest zero parameters, which switch terms off."""
    member = 0
    if system.params:
        zeros = [(values == 0).reshape(len(values), -1).sum(1) for values in system.params.values()]
        member = int(torch.stack(zeros).sum(0).argmin())
    return system.select(torch.full((size,), member, device=system.model.device))


def close_to(x: Tensor) -> Tensor:
    """Points so near that any interaction of finite range acts, but distinct even in float32."""
    return x * (1 + noise(x, 9) * _CLOSE)


def agree(a: Tensor, b: Tensor, digits: float = 0.6) -> bool:
    """Whether two results share this fraction of their digits, with NaN in the same places.

    Each component is measured against its own size over the batch.
    """
    if torch.equal(a, b):
        return True
    eps = torch.finfo(a.dtype).eps
    size = torch.maximum(a.abs(), b.abs()).nan_to_num(0, 0).amax(0)
    close = (a - b).abs() <= eps**digits * size + _ROUND_OFF * eps * size.max()
    return bool((close | (a == b) | (a.isnan() & b.isnan())).all())
