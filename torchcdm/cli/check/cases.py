"""Small jobs with known answers. Between them, they take each path that a GPU has."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchcdm.analysis.lyapunov import lyapunov_spectrum
from torchcdm.density import FrameEvolution
from torchcdm.fields import Map
from torchcdm.systems import Lorenz

_MEMBERS = 128
_RATES = (-0.5, -2.0, -3.5)  # Far enough apart for a short transient to line up the frame.
TOLERANCE = 2e-4  # The error of the steps is within this, and that of TF32 is not.


@dataclass(frozen=True)
class Bench:
    """Where a job runs. Its random numbers are its own, and the same on every device."""

    device: torch.device
    dtype: torch.dtype
    engine: Any
    generator: torch.Generator

    def normal(self, *shape: int) -> Tensor:
        """In float64 on the CPU."""
        return torch.randn(shape, generator=self.generator, dtype=torch.float64, device="cpu")

    def put(self, values: Tensor) -> Tensor:
        return values.to(self.dtype).to(self.device)

    def exponents(self, field: Any, x: Tensor, duration: float, **options: Any) -> Tensor:
        options |= {"engine": self.engine, "progress": False}
        return lyapunov_spectrum(field, self.put(x), duration, **options).exponents.cpu()


@dataclass(frozen=True)
class Case:
    """`errors` runs the job, and gives the differences from the known answer."""

    name: str
    errors: Callable[[Bench], Tensor]
    dtype: torch.dtype  # Or float32, on a device that has no other.


def _lorenz(bench: Bench) -> Tensor:
    """The exponents sum to the divergence, −σ − 1 − β."""
    x = bench.normal(_MEMBERS, 3) + 10
    return bench.exponents(Lorenz(), x, 0.5, dt=0.002, transient=0).sum(1) + 41 / 3


def _network(bench: Bench, **solver: float) -> Tensor:
    """A 3-64-64-3 network whose last layer makes the origin a sink with known rates."""
    first, second = bench.normal(64, 3), bench.normal(64, 64) / 8
    first_bias, second_bias = bench.normal(2, 64) / 2
    inner = first_bias.tanh()
    outer = (second @ inner + second_bias).tanh()
    slope = (1 - outer**2)[:, None] * second * (1 - inner**2) @ first
    last = slope.new_tensor(_RATES).diag() @ torch.linalg.pinv(slope)
    layers = [(first, first_bias), (second, second_bias), (last, -last @ outer)]
    a, b, c = ([*map(bench.put, layer)] for layer in layers)

    def field(x: Tensor) -> Tensor:
        hidden = functional.linear(functional.linear(x, *a).tanh(), *b).tanh()
        return functional.linear(hidden, *c)

    x = bench.normal(_MEMBERS, 3) / 1000
    return bench.exponents(field, x, 0.2, transient=10, **solver) - x.new_tensor(_RATES)


def _gru(bench: Bench) -> Tensor:
    """With no bias and no input both gates are ½ at the origin, so A = I/2 + W/4 there."""
    width, leading = 32, torch.tensor([0.9, 0.7], dtype=torch.float64, device="cpu")
    multipliers = torch.cat([leading, leading.new_full((width - 2,), 0.5)])
    axes = torch.linalg.qr(bench.normal(width, width)).Q
    candidate = axes * (4 * multipliers - 2) @ axes.T
    recurrent = torch.cat([bench.normal(2 * width, width) / 8, candidate])
    cell = nn.GRUCell(1, width, bias=False, device="meta")
    cell.weight_ih = nn.Parameter(bench.put(bench.normal(3 * width, 1)))
    cell.weight_hh = nn.Parameter(bench.put(recurrent))
    field = Map(cell, bench.put(leading.new_zeros(90, 1)))
    x = bench.normal(_MEMBERS, width) / 1000
    return bench.exponents(field, x, 10, transient=80, k=2) - leading.log()


def _convolution(bench: Bench) -> Tensor:
    """Diffusion on a ring. Near zero, the mean of the exponents is the kernel's middle entry."""
    x = bench.normal(_MEMBERS, 1, 16) / 10_000
    kernel = bench.put(x.new_tensor([[[1, -math.pi, 1]]]))

    def field(x: Tensor) -> Tensor:
        return functional.conv1d(functional.pad(x.tanh(), (1, 1), mode="circular"), kernel)

    return bench.exponents(field, x, 0.4, dt=0.02, transient=0).mean(1) + math.pi


def _gradient(bench: Bench) -> Tensor:
    """The exponents of ẋ = Wx sum to Tr W, whose gradient is the identity."""
    weight = bench.put(bench.normal(3, 3) / 2).requires_grad_()
    identity = torch.eye(3, device="cpu")
    evolve = FrameEvolution(lambda x: x @ weight.T, "qr", dt=0.05, engine=bench.engine)
    with torch.enable_grad():
        path = evolve(bench.put(bench.normal(_MEMBERS, 3)), [0, 1], bench.put(identity))
        (gradient,) = torch.autograd.grad(path.mean_rates[-1].sum(1).mean(), weight)
    return gradient.cpu() - identity


CASES = (
    Case("Lorenz, rk4", _lorenz, torch.float64),
    Case("MLP, rk4", lambda bench: _network(bench, dt=0.04), torch.float32),
    Case("MLP, dopri5", lambda bench: _network(bench, rtol=1e-6), torch.float64),
    Case("GRU", _gru, torch.float32),
    Case("convolution, rk4", _convolution, torch.float32),
    Case("gradient, rk4", _gradient, torch.float32),
)
