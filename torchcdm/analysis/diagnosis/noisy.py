"""The evidence about an orbit under noise, which has no shape, and whose speed wanders.

The system's own field is the drift plus a general push of the noise. It vanishes only where both
do, which is where such an orbit can rest.
"""

import math

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.exponents import BOUNDED_GROWTH, Exponents
from torchcdm.analysis.diagnosis.kinds import PROBES
from torchcdm.analysis.diagnosis.motion import VAST_FACTOR, Motion
from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.analysis.diagnosis.samples import EIGHTHS, Samples
from torchcdm.analysis.diagnosis.shapes import Shape
from torchcdm.fields import Stability
from torchcdm.fields.grids import driven_by
from torchcdm.fields.model.noisy import NoisyEquation
from torchcdm.fields.model.terms import shared_entry
from torchcdm.fields.operations import rounding_error
from torchcdm.fields.probes import noise
from torchcdm.problems import Stochastic

# Up to so many variables a trace is exact. Beyond, it is Hutchinson's estimate.
_EXACT_TRACE = 16
# In units of the last place of the state: what one step may change of it, at rest.
_STATE_ROUNDING = 64
# Estimates of round-off are rough, so a speed within this factor of them may be nothing else.
_SAFETY = 4
# The state follows λ₁ if it grows or decays by this share of what λ₁ gives over the run.
_SHARE_OF_GROWTH = 1 / 4


def take_samples(replays: Replays) -> Samples:
    """At the ends of the blocks, since no orbit falls in step with those under noise."""
    record, system = replays.record, replays.system
    ends = [
        (t, state.x.nan_to_num(1)) for t, state in zip(replays.times, replays.states, strict=True)
    ]
    speed = _by_eighths(torch.stack([system.value(t, x).abs() for t, x in ends]))
    size = _by_eighths(torch.stack([x.abs() for _, x in ends]))
    rates = [_volume_rate(replays, t, x, seed) for seed, (t, x) in enumerate(ends)]
    volume = torch.stack(rates).cpu().double()
    bounds = volume.new_full((*volume.shape, record.columns), math.nan)
    return Samples(speed, size, rounding_error(system, *ends[-1]).cpu().double(), volume, bounds)


def read_motion(replays: Replays, samples: Samples, exponents: Exponents) -> Motion:
    """From the first and the last eighth alone, since noise makes no trend steady."""
    limits, leading = torch.finfo(replays.record.dtype), exponents[:, 0]
    first_speed, last_speed = samples.speed[0], samples.speed[-1]
    rounding = limits.eps * samples.size[-1].amax(1, keepdim=True) + limits.tiny
    least_speed = _STATE_ROUNDING * rounding / replays.record.step + _SAFETY * samples.rounding
    is_still = last_speed <= least_speed

    by_exponent = _SHARE_OF_GROWTH * leading.value.abs() * replays.duration
    needed = by_exponent.clamp(BOUNDED_GROWTH, math.log(VAST_FACTOR))[:, None]
    decays = (first_speed / last_speed).log() > needed
    growth = (samples.size[-1] / samples.size[0]).log()
    never = torch.zeros_like(replays.record.finished)
    return Motion(
        has_stopped=is_still.all(1),
        decays_exponentially=(decays | is_still).all(1),
        approaches_as_a_power=never,
        grows_exponentially=(growth > needed).any(1) & (leading.value > 0),
        has_grown_vastly=(growth > math.log(VAST_FACTOR)).any(1),
        last_state_repels=never,
    )


def find_shapes(replays: Replays, *_: object) -> list[Shape]:
    return [Shape() for _ in range(replays.record.size)]


def _by_eighths(values: Tensor) -> Tensor:
    parts = values.cpu().double().tensor_split(min(EIGHTHS, len(values)))
    return torch.stack([part.amax(0) for part in parts])


def _volume_rate(replays: Replays, t: float, x: Tensor, seed: int) -> Tensor:
    """An unbiased estimate (B,) of the mean rate at which volume grows at the states x.

    That is Tr Df − ½ Σⱼ Tr(Dgⱼ Dgⱼ) for Itô's reading, and Tr Df + ½ Σⱼ gⱼ·∇Tr Dgⱼ for
    Stratonovich's. One push gξ, for ξ of random signs, stands for the sum over the noises.
    """
    system, equation = replays.system, replays.system.model.equation
    assert isinstance(equation, NoisyEquation) and isinstance(system.problem, Stochastic)
    probes = _probes(x, seed)

    def trace(images: Tensor) -> Tensor:
        return (probes * images).sum((1, 2))

    def push(inputs: Tensor, y: Tensor, /, **keywords: Tensor) -> Tensor:
        return equation.push(shared_entry(inputs, 0), y, inputs[..., 1:], **keywords)

    signs = noise(x[:, 0], seed, system.problem.sources).sign()
    pushing = driven_by(system, push, torch.cat([x.new_full((len(x), 1), t), signs], 1)[None])

    def pushed(y: Tensor) -> Stability:
        return pushing.stability(0, y)

    of_drift = trace(system.with_function(equation.drift).stability(t, x).apply(probes))
    here = pushed(x)
    if equation.calculus == "ito":
        return of_drift - trace(here.apply(here.apply(probes))) / 2
    reach = math.sqrt(replays.record.step) / 2  # Half as far as the noise of one step goes.
    ahead, behind = (trace(pushed(x + s * reach * here.value).apply(probes)) for s in (1, -1))
    return of_drift + (ahead - behind) / (4 * reach)


def _probes(x: Tensor, seed: int) -> Tensor:
    """Columns V (B, n, p), for which the mean of VVᵀ is the identity."""
    size, n = x.shape
    if n <= _EXACT_TRACE:
        return torch.eye(n, dtype=x.dtype, device=x.device).expand(size, -1, -1)
    return noise(x, _EXACT_TRACE * seed + 1, PROBES).sign() / math.sqrt(PROBES)
