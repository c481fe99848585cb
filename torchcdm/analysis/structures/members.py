"""What the searches need to know of a batch: its units, its settings, and whether it is driven."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.engines.rates import spectral_radius
from torchcdm.fields import System
from torchcdm.fields.probes import nearby, noise
from torchcdm.fields.tracing import Watch

_PROBES = 4  # States at which the field is tried.
# A variable that is this small beside where the field drives it is near zero by chance.
_CHANCE_ZERO = 1 / 32
# Sizes within this factor of the usual one differ by chance, and not by their units.
_SAME_UNITS = 16
_ENDLESS = 2**40  # Steps of an input that never changes. They take no memory.


def precision(system: System, t: float, x: Tensor) -> float:
    """The coarsest relative precision that the field computes in."""
    probe, point = nearby(system, x, 1)
    watch = Watch()
    replace(probe, watch=watch).value(t, point)
    return max(watch.eps, torch.finfo(x.dtype).eps)


def root_mean_square(values: Tensor, dim: int | tuple[int, ...]) -> Tensor:
    """It neither overflows nor underflows."""
    peak = values.abs().amax(dim, keepdim=True)
    shares = values / peak.where(peak > 0, 1)
    return peak.squeeze(dim) * shares.square().mean(dim).sqrt()


def without_zeros(scales: Tensor) -> Tensor:
    """Powers of two, by which division is exact. A variable with no scale takes the largest."""
    scales = scales.nan_to_num(0, 0, 0)
    largest = scales.amax(-1, keepdim=True)
    scales = scales.where(scales > 0, largest.where(largest > 0, 1))
    return scales.log2().round().exp2()


def evened(sizes: Tensor) -> Tensor:
    """With the usual size in place of those that are like it."""
    usual = sizes.median()
    return sizes.where((sizes > _SAME_UNITS * usual) | (_SAME_UNITS * sizes < usual), usual)


def variable_scales(system: System, t: float, x: Tensor, sizes: Tensor) -> Tensor:
    """A unit (n,) for each variable: its size, or else how far the field would move it."""
    probe, points = nearby(system, x, _PROBES)
    stability = probe.stability(t, points)
    own_rate = system.problem.displacement(x.new_zeros(()), x.new_ones(())).abs()
    rate = spectral_radius(stability, points).max().maximum(own_rate)
    pushes = stability.apply((sizes * noise(points, 0))[..., None])[..., 0]
    driven = (root_mean_square(pushes.nan_to_num(0, 0, 0), 0) / rate).nan_to_num(0, 0, 0)
    speeds = system.problem.displacement(stability.value, points).nan_to_num(0, 0, 0)
    driven = driven.maximum((root_mean_square(speeds, 0) / rate).nan_to_num(0).minimum(sizes.max()))
    return without_zeros(evened(sizes.where(sizes > _CHANCE_ZERO * driven, driven)))


def settings(system: System, size: int) -> Tensor:
    """A number (B,) on the CPU that is equal for members with equal parameters and inputs."""
    columns = [values.reshape(size, -1) for values in system.params.values()]
    inputs = system.inputs
    if inputs is not None and inputs.stride(1):
        steps = inputs if inputs.stride(0) else inputs[:1]
        columns.append(steps.transpose(0, 1).reshape(size, -1))
    if not columns:
        return torch.zeros(size, dtype=torch.int64, device="cpu")
    table = torch.cat([column.cpu().double() for column in columns], 1)
    return table.unique(dim=0, return_inverse=True)[1]


def with_lasting_inputs(system: System) -> System:
    """An input that is the same at every step goes on for ever."""
    inputs = system.inputs
    if inputs is None or not bool((inputs == inputs[:1]).all()):
        return system
    return replace(
        system, inputs=inputs[:1].expand(_ENDLESS // inputs[0].numel(), *inputs.shape[1:])
    )


def is_driven(system: System, t: float, x: Tensor) -> bool:
    """Whether the field changes with time. One may read t, and have its forcing set to zero."""
    if system.inputs is not None:
        return bool(system.inputs.stride(0) and (system.inputs != system.inputs[:1]).any())
    if system.autonomous(t, x):
        return False
    probe, points = nearby(system, x, len(x) if system.params else _PROBES)
    now = probe.value(t, points)
    try:
        later = [probe.value(t + wait, points) for wait in system.problem.trial_times]
    except Exception:  # The user's code reads a table that has ended.
        return True
    return not all(torch.allclose(now, value, 0, 0, equal_nan=True) for value in later)


def require_any_batch(system: System, call: str) -> None:
    if (system.plan.size or 1) > 1:
        raise ValueError(
            f"{call} runs some of the starts by themselves, but the field takes only batches of "
            f"{system.plan.size}. Take the size from the state, as in u.expand(len(x), -1), and "
            "vary the members with params."
        )
