"""Flows, called as `f(t, x)` with the coordinates along the last axis of x."""

from typing import Any

import torch
from torch import Tensor, nn

from torchcdm.errors import integer, warn
from torchcdm.systems._checks import Constant, constant, sized

_ESCAPE_ENERGY = 1 / 6


class HarmonicOscillator(nn.Module):
    """q̇ = p, ṗ = −ω²q − γp, for the state (q, p)."""

    def __init__(self, omega: Constant = 0.5, gamma: Constant = 0.0) -> None:
        super().__init__()
        self.omega = constant("omega", omega)
        self.gamma = constant("gamma", gamma)

    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        q, p = sized(self, state, 2).unbind(-1)
        return torch.stack([p, -(self.omega**2) * q - self.gamma * p], -1)


class HenonHeiles(nn.Module):
    """The flow of H = (p_x² + p_y² + x² + y²)/2 + x²y − y³/3, for the state (x, y, p_x, p_y)."""

    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        x, y, px, py = sized(self, state, 4).unbind(-1)
        return torch.stack([px, py, -x - 2 * x * y, -y - x * x + y * y], -1)

    def energy(self, x: Tensor) -> Tensor:
        """H for states `(..., 4)`, of shape `(...)`."""
        qx, qy, px, py = sized(self, x, 4).unbind(-1)
        return (px**2 + py**2 + qx**2 + qy**2) / 2 + qx**2 * qy - qy**3 / 3

    def start(self, energy: Any, y: Any, py: Any = 0.0) -> Tensor:
        """The float64 state (0, y, p_x, p_y) with this energy and p_x ≥ 0.

        The arguments broadcast, so that arrays give a batch. It warns when the orbit can escape:
        above the energy 1/6, or beyond the saddle at y = 1.
        """
        given = (energy, y, py)
        device = next((value.device for value in given if isinstance(value, Tensor)), None)
        energy, y, py = torch.broadcast_tensors(
            *(torch.as_tensor(value, dtype=torch.float64, device=device) for value in given)
        )
        if not torch.stack([energy, y, py]).isfinite().all():
            raise ValueError(f"energy, y and py must be finite, but got {given}.")
        zero = torch.zeros_like(y)
        least = self.energy(torch.stack([zero, y, zero, py], -1))
        short = least - energy > 1e-15 * least.abs()  # Round-off may put a turning point outside.
        if short.any():
            raise ValueError(
                f"energy={energy[short][0]:g} is too low for y={y[short][0]:g} and "
                f"py={py[short][0]:g}, which take {least[short][0]:g}. Raise the energy, or start "
                "nearer to the origin."
            )
        if (energy > _ESCAPE_ENERGY).any():
            warn(f"energy={energy.max():.9g} is above the escape energy 1/6: the orbit may escape.")
        elif (y > 1).any():
            warn(f"y={y.max():g} is beyond the saddle at y = 1: the orbit will escape.")
        return torch.stack([zero, y, (2 * (energy - least)).clamp(min=0).sqrt(), py], -1)


class Lorenz(nn.Module):
    """ẋ = σ(y − x), ẏ = x(ρ − z) − y, ż = xy − βz."""

    def __init__(self, sigma: Constant = 10, rho: Constant = 28, beta: Constant = 8 / 3) -> None:
        super().__init__()
        self.sigma = constant("sigma", sigma)
        self.rho = constant("rho", rho)
        self.beta = constant("beta", beta)

    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        x, y, z = sized(self, state, 3).unbind(-1)
        return torch.stack(
            [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], -1
        )


class Lorenz96(nn.Module):
    """ẋᵢ = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ + F, on a ring of n ≥ 4 sites."""

    def __init__(self, n: int = 40, forcing: Constant = 8) -> None:
        super().__init__()
        self.n = integer("n", n, least=4)
        self.forcing = constant("forcing", forcing)

    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        x = sized(self, state, self.n)
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing


class Chua(nn.Module):
    """ẋ = α(y − x − h(x)), ẏ = x − y + z, ż = −βy.

    The diode h is continuous, with the slope m0 for |x| < 1 and m1 outside.
    """

    def __init__(
        self,
        alpha: Constant = 9,
        beta: Constant = 100 / 7,
        m0: Constant = -8 / 7,
        m1: Constant = -5 / 7,
    ) -> None:
        super().__init__()
        self.alpha = constant("alpha", alpha)
        self.beta = constant("beta", beta)
        self.m0 = constant("m0", m0)
        self.m1 = constant("m1", m1)

    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        x, y, z = sized(self, state, 3).unbind(-1)
        diode = self.m1 * x + (self.m0 - self.m1) * x.clamp(-1, 1)
        return torch.stack([self.alpha * (y - x - diode), x - y + z, -self.beta * y], -1)


class Rossler(nn.Module):
    """ẋ = −y − z, ẏ = x + ay, ż = b + z(x − c)."""

    def __init__(self, a: Constant = 0.2, b: Constant = 0.2, c: Constant = 5.7) -> None:
        super().__init__()
        self.a = constant("a", a)
        self.b = constant("b", b)
        self.c = constant("c", c)

    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        x, y, z = sized(self, state, 3).unbind(-1)
        return torch.stack([-y - z, x + self.a * y, self.b + z * (x - self.c)], -1)


class Duffing(nn.Module):
    """ẍ + δẋ + αx + βx³ = γ cos ωt, for the state (x, ẋ)."""

    def __init__(
        self,
        delta: Constant = 0.2,
        alpha: Constant = -1,
        beta: Constant = 1,
        gamma: Constant = 0.3,
        omega: Constant = 1,
    ) -> None:
        super().__init__()
        self.delta = constant("delta", delta)
        self.alpha = constant("alpha", alpha)
        self.beta = constant("beta", beta)
        self.gamma = constant("gamma", gamma)
        self.omega = constant("omega", omega)

    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        x, v = sized(self, state, 2).unbind(-1)
        if not isinstance(t, Tensor):
            t = torch.tensor(t, dtype=torch.float64, device=x.device)
        drive = self.gamma * torch.cos(self.omega * t).to(x.dtype)
        return torch.stack([v, drive - self.delta * v - self.alpha * x - self.beta * x**3], -1)
