"""Flows, called as `f(t, x)` with the coordinates along the last axis of x."""

import torch
from torch import Tensor, nn

from torchcdm.aliases import ArrayLike
from torchcdm.errors import checked_keywords, integer, warn
from torchcdm.systems._checks import Constant, constant, sized

_ESCAPE_ENERGY = 1 / 6  # That of the three saddles of the Hénon–Heiles potential.
_ENERGY_ROUND_OFF = 1e-15  # A few ulps, by which a turning point may seem to lack energy.


@checked_keywords
class HarmonicOscillator(nn.Module):
    """The damped oscillator q̇ = p, ṗ = −ω²q − γp, for states (q, p) of shape (..., 2).

    Args:
        omega: ω, the angular frequency without damping.
        gamma: γ, the damping.

    >>> HarmonicOscillator(omega=2)(0.0, torch.tensor([1.0, 3.0])).tolist()
    [3.0, -4.0]
    """

    def __init__(self, omega: Constant = 0.5, gamma: Constant = 0.0) -> None:
        super().__init__()
        self.omega = constant("omega", omega)
        self.gamma = constant("gamma", gamma)

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity (q̇, ṗ), of shape (..., 2).

        Args:
            t: the time, which has no effect.
            state: (q, p), of shape (..., 2).
        """
        q, p = sized(self, state, 2).unbind(-1)
        return torch.stack([p, -(self.omega**2) * q - self.gamma * p], -1)


@checked_keywords
class HenonHeiles(nn.Module):
    """The flow of Hénon and Heiles (1964), for states (x, y, p_x, p_y) of shape (..., 4).

    Its Hamiltonian is H = (p_x² + p_y² + x² + y²)/2 + x²y − y³/3.

    >>> HenonHeiles()(0.0, torch.tensor([0.5, 0.0, 0.0, 1.0])).tolist()
    [0.0, 1.0, -0.5, -0.25]
    """

    def __init__(self) -> None:
        super().__init__()

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity (ẋ, ẏ, ṗ_x, ṗ_y), of shape (..., 4).

        Args:
            t: the time, which has no effect.
            state: (x, y, p_x, p_y), of shape (..., 4).
        """
        x, y, px, py = sized(self, state, 4).unbind(-1)
        return torch.stack([px, py, -x - 2 * x * y, -y - x * x + y * y], -1)

    @checked_keywords
    def energy(self, x: ArrayLike) -> Tensor:
        """H = (p_x² + p_y² + x² + y²)/2 + x²y − y³/3, of shape (...).

        Args:
            x: states (x, y, p_x, p_y), of shape (..., 4).

        >>> HenonHeiles().energy([0.0, 0.0, 0.5, 0.0]).item()
        0.125
        """
        qx, qy, px, py = sized(self, x, 4).unbind(-1)
        return (px**2 + py**2 + qx**2 + qy**2) / 2 + qx**2 * qy - qy**3 / 3

    @checked_keywords
    def start(self, energy: ArrayLike, y: ArrayLike, py: ArrayLike = 0.0) -> Tensor:
        """The float64 state (0, y, p_x, p_y) with H = energy and p_x ≥ 0, of shape (..., 4).

        The arguments broadcast, so that arrays give a batch. It warns when the orbit can escape:
        above the energy 1/6, or beyond the saddle at y = 1.

        Args:
            energy: the value of H.
            y: the position along the axis of symmetry.
            py: the momentum along it.

        >>> HenonHeiles().start(energy=0.125, y=0.0).tolist()
        [0.0, 0.0, 0.5, 0.0]
        """
        given = (energy, y, py)
        device = next((value.device for value in given if isinstance(value, Tensor)), None)
        tensors = [torch.as_tensor(value, dtype=torch.float64, device=device) for value in given]
        if not all(tensor.isfinite().all() for tensor in tensors):
            raise ValueError(f"energy, y and py must be finite, but got {given}.")
        return self._start(*torch.broadcast_tensors(*tensors))

    def _start(self, energy: Tensor, y: Tensor, py: Tensor) -> Tensor:
        zero = torch.zeros_like(y)
        least = self.energy(torch.stack([zero, y, zero, py], -1))
        short = least - energy > _ENERGY_ROUND_OFF * least.abs()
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
        px = (2 * (energy - least)).clamp(min=0).sqrt()
        return torch.stack([zero, y, px, py], -1)


@checked_keywords
class Lorenz(nn.Module):
    """The flow of Lorenz (1963), for states of shape (..., 3).

    ẋ = σ(y − x), ẏ = x(ρ − z) − y, ż = xy − βz.

    Args:
        sigma: σ, the Prandtl number.
        rho: ρ, the Rayleigh number, relative to the onset of convection.
        beta: β, which the shape of the cell sets.

    >>> Lorenz()(0.0, torch.tensor([1.0, 2.0, 0.0])).tolist()
    [10.0, 26.0, 2.0]
    """

    def __init__(self, sigma: Constant = 10, rho: Constant = 28, beta: Constant = 8 / 3) -> None:
        super().__init__()
        self.sigma = constant("sigma", sigma)
        self.rho = constant("rho", rho)
        self.beta = constant("beta", beta)

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity (ẋ, ẏ, ż), of shape (..., 3).

        Args:
            t: the time, which has no effect.
            state: (x, y, z), of shape (..., 3).
        """
        x, y, z = sized(self, state, 3).unbind(-1)
        return torch.stack(
            [self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z], -1
        )


@checked_keywords
class Lorenz96(nn.Module):
    """The ring of Lorenz (1996), ẋᵢ = (xᵢ₊₁ − xᵢ₋₂)xᵢ₋₁ − xᵢ + F, for states of shape (..., n).

    Args:
        n: the number of sites, at least 4.
        forcing: F.

    >>> Lorenz96(n=4)(0.0, torch.ones(4)).tolist()
    [7.0, 7.0, 7.0, 7.0]
    """

    def __init__(self, n: int = 40, forcing: Constant = 8) -> None:
        super().__init__()
        self.n = integer("n", n, least=4)
        self.forcing = constant("forcing", forcing)

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity ẋ, of shape (..., n).

        Args:
            t: the time, which has no effect.
            state: the value at each site, of shape (..., n).
        """
        x = sized(self, state, self.n)
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + self.forcing


@checked_keywords
class Chua(nn.Module):
    """Chua's circuit, for states of shape (..., 3).

    ẋ = α(y − x − h(x)), ẏ = x − y + z, ż = −βy, with a continuous, piecewise linear diode h.

    Args:
        alpha: α, the ratio of the two capacitances.
        beta: β, which the inductance sets.
        m0: the slope of h for |x| < 1.
        m1: the slope of h outside that.

    >>> Chua(beta=14)(0.0, torch.tensor([0.0, 1.0, 0.0])).tolist()
    [9.0, -1.0, -14.0]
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

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity (ẋ, ẏ, ż), of shape (..., 3).

        Args:
            t: the time, which has no effect.
            state: (x, y, z), of shape (..., 3).
        """
        x, y, z = sized(self, state, 3).unbind(-1)
        diode = self.m1 * x + (self.m0 - self.m1) * x.clamp(-1, 1)
        return torch.stack([self.alpha * (y - x - diode), x - y + z, -self.beta * y], -1)


@checked_keywords
class Rossler(nn.Module):
    """The flow of Rössler (1976), for states of shape (..., 3).

    ẋ = −y − z, ẏ = x + ay, ż = b + z(x − c).

    Args:
        a: the gain of the spiral in the plane of x and y.
        b: the source of z.
        c: the value of x beyond which z grows.

    >>> Rossler(a=0.5, b=2, c=4)(0.0, torch.ones(3)).tolist()
    [-2.0, 1.5, -1.0]
    """

    def __init__(self, a: Constant = 0.2, b: Constant = 0.2, c: Constant = 5.7) -> None:
        super().__init__()
        self.a = constant("a", a)
        self.b = constant("b", b)
        self.c = constant("c", c)

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity (ẋ, ẏ, ż), of shape (..., 3).

        Args:
            t: the time, which has no effect.
            state: (x, y, z), of shape (..., 3).
        """
        x, y, z = sized(self, state, 3).unbind(-1)
        return torch.stack([-y - z, x + self.a * y, self.b + z * (x - self.c)], -1)


@checked_keywords
class Duffing(nn.Module):
    """Duffing's oscillator ẍ + δẋ + αx + βx³ = γ cos ωt, for states (x, ẋ) of shape (..., 2).

    Args:
        delta: δ, the damping.
        alpha: α, the linear stiffness. It is negative for a double well.
        beta: β, the cubic stiffness.
        gamma: γ, the amplitude of the drive.
        omega: ω, the angular frequency of the drive.

    >>> Duffing(gamma=0.5)(0.0, torch.tensor([1.0, 0.0])).tolist()
    [0.0, 0.5]
    """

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

    @checked_keywords
    def forward(self, t: float | Tensor, state: Tensor) -> Tensor:
        """The velocity (ẋ, ẍ), of shape (..., 2).

        Args:
            t: the time, which sets the phase of the drive.
            state: (x, ẋ), of shape (..., 2).
        """
        x, v = sized(self, state, 2).unbind(-1)
        if not isinstance(t, Tensor):
            t = torch.tensor(t, dtype=torch.float64, device=x.device)
        drive = self.gamma * torch.cos(self.omega * t).to(x.dtype)
        return torch.stack([v, drive - self.delta * v - self.alpha * x - self.beta * x**3], -1)
