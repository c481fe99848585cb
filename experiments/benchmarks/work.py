"""A piece of work, in plain NumPy, so that every tool gets the same numbers."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

SYSTEMS = ("lorenz", "lorenz96", "network", "gru", "pendulum")
EVERY = 10  # Steps between orthonormalisations, where a fixed-step tool leaves that to its user.
SIGMA, BETA, FORCING, DRIVES = 10.0, 8 / 3, 8.0, 4


@dataclass(frozen=True)
class Work:
    """The top k exponents of `batch` orbits over `steps * dt`, with no transient."""

    system: str
    steps: int
    n: int = 3
    k: int | None = None
    batch: int = 1
    width: int = 64  # Of a network's two hidden layers.
    rho: float = 28.0
    dtype: str = "float64"
    dt: float = 0.01
    adaptive: bool = False  # Otherwise RK4, in every tool that has it.
    tolerance: float | None = None  # Of adaptive solvers. None is each tool's default.
    interval: float = 1.0  # The time between orthonormalisations, in adaptive peers.
    start: list[float] | None = None
    engine: str = "auto"
    device: str = "cpu"

    @property
    def columns(self):
        return self.k or self.n

    def shortened(self, share):
        return replace(self, steps=EVERY * max(1, round(share * self.steps / EVERY)))

    def intervals(self, steps):
        """How many equal intervals an adaptive peer takes, and their length."""
        count = max(1, math.ceil(steps * self.dt / self.interval - 1e-9))
        return count, steps * self.dt / count

    def starts(self):
        if self.start is not None:
            return np.array([self.start], self.dtype)
        centre, spread = {"lorenz": ([1, 1, 20], 1), "lorenz96": (2, 3)}.get(self.system, (0, 0.5))
        noise = np.random.default_rng(0).standard_normal((self.batch, self.n))
        return (centre + spread * noise).astype(self.dtype)

    def layers(self):
        """The weights and biases of a network, or the input and hidden ones of a GRU."""
        sizes = [self.n, self.width, self.width, 1 if self.system == "pendulum" else self.n]
        shapes = [(DRIVES, 3 * self.n), (self.n, 3 * self.n)]
        shapes = shapes if self.system == "gru" else pairwise(sizes)
        gain = 0.5 if self.system == "pendulum" else 2.0
        normal = np.random.default_rng(1).standard_normal
        pairs = [(gain * normal((o, i)) / math.sqrt(i), 0.1 * normal(o)) for i, o in shapes]
        return [(weight.astype(self.dtype), bias.astype(self.dtype)) for weight, bias in pairs]

    def inputs(self):
        return np.random.default_rng(2).standard_normal((self.steps, DRIVES)).astype(self.dtype)


def lorenz(x, y, z, rho):
    """For numbers, arrays or symbols."""
    return [SIGMA * (y - x), x * (rho - z) - y, x * y - BETA * z]


def equations(work, x, tanh, total):
    """The field on a list of symbols, for the peers that differentiate symbolically."""
    if work.system == "lorenz":
        return lorenz(*x, work.rho)
    if work.system == "lorenz96":
        return [(x[(i + 1) % work.n] - x[i - 2]) * x[i - 1] - x[i] + FORCING for i in range(work.n)]
    units = x
    for depth, (weight, bias) in enumerate(work.layers()):
        units = [tanh(unit) for unit in units] if depth else units
        rows = zip(weight.tolist(), bias.tolist(), strict=True)
        units = [b + total([w * u for w, u in zip(row, units, strict=True)]) for row, b in rows]
    return [unit - own for unit, own in zip(units, x, strict=True)]
