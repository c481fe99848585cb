"""Normal random numbers that are a function of where they are used, and of nothing else.

The number for a seed, a member, a step and a source of noise is a hash of those four, by the
generator SplitMix64. So no engine, chunk or interruption can change it, and nothing is stored.
Saved runs go on with this noise, so it must never change.
"""

import math

import torch
from torch import Tensor

_BITS = 64
_MANTISSA_BITS = 52


def _signed(value: int) -> int:
    """The int64 with the same low bits. Its sums and products wrap as unsigned ones do."""
    half = 2 ** (_BITS - 1)
    return (value + half) % 2**_BITS - half


_INCREMENT = _signed(0x9E3779B97F4A7C15)
_ROUNDS = ((30, _signed(0xBF58476D1CE4E5B9)), (27, _signed(0x94D049BB133111EB)), (31, 1))


def split_mix(keys: Tensor, counters: Tensor) -> Tensor:
    """The outputs at these places, from 0, of the generators that have these keys as seeds."""
    bits = keys + (counters + 1) * _INCREMENT
    for shift, factor in _ROUNDS:
        without_sign = 2 ** (_BITS - shift) - 1
        bits ^= (bits >> shift).bitwise_and_(without_sign)
        bits *= factor
    return bits


def normals(seed: int, members: Tensor, steps: range, sources: int, dtype: torch.dtype) -> Tensor:
    """Independent standard normal numbers (steps, members, sources)."""
    key = split_mix(members.new_tensor(_signed(seed)), members.new_zeros(()))
    counters = torch.arange(steps.start * sources, steps.stop * sources, device=members.device)
    bits = split_mix(split_mix(key, members)[:, None], counters.view(len(steps), 1, sources))
    bits >>= _BITS - _MANTISSA_BITS
    uniform = bits.to(dtype).add_(0.5).mul_(2.0 ** (1 - _MANTISSA_BITS))
    inside = 1 - torch.finfo(dtype).eps  # A narrow dtype could round to ±1.
    return uniform.clamp_(-inside, inside).erfinv_().mul_(math.sqrt(2))
