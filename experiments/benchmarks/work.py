"""A piece of work, in plain NumPy, so that every tool gets the same numbers."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

MAPS = ("gru", "reservoir")
SYSTEMS = (
    *("lorenz", "lorenz96", "network", "pendulum"),
    *("conv1d", "conv2d", "spectral", "mass", "table"),
    *MAPS,
)
EVERY = 10  # Steps between orthonormalisations, where a fixed-step tool leaves that to its user.
SIGMA, BETA, FORCING, DRIVES = 10.0, 8 / 3, 8.0, 4
KERNELS = {"conv1d": (5,), "conv2d": (3, 3)}
SPACING = 22 / 32  # Of the Kuramoto–Sivashinsky grid, which is the usual one for a length of 22.
SAMPLE_TIME = 0.1  # Between the rows of a recorded control.
LINKS, LEAK = 10, 0.5  # Of a reservoir's unit: how many others it reads on average, and its rate.


@dataclass(frozen=True)
class Work:
    """The top k exponents of `batch` orbits over `steps * dt`, with no transient."""

    system: str
    steps: int
    n: int = 3
    k: int | None = None
    batch: int = 1
    width: int = 64  # The units, or the channels, of a network's two hidden layers.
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

    @property
    def grid(self):
        """The shape of a convolution's ring or torus."""
        return (self.n,) if self.system == "conv1d" else (math.isqrt(self.n),) * 2

    def layers(self):
        """The weights and biases of a network, or the input and hidden ones of a GRU."""
        kernel = KERNELS.get(self.system, ())
        gain = 0.5 if self.system in ("pendulum", "mass") else 2.0
        normal = np.random.default_rng(1).standard_normal
        layers = []
        for inputs, outputs in self._layer_sizes():
            terms = inputs * math.prod(kernel)
            weight = gain * normal((outputs, inputs, *kernel)) / math.sqrt(terms)
            layers.append((weight.astype(self.dtype), (0.1 * normal(outputs)).astype(self.dtype)))
        return layers

    def _layer_sizes(self):
        n, joints = self.n, self.n // 2
        if self.system == "gru":
            return [(DRIVES, 3 * n), (n, 3 * n)]
        first, last = {
            "pendulum": (n, 1),
            "conv1d": (1, 1),
            "conv2d": (1, 1),
            "mass": (n, joints * (joints + 1)),  # A factor of the mass matrix, and the forces.
            "table": (n + DRIVES, n),
        }.get(self.system, (n, n))
        return pairwise([first, self.width, self.width, last])

    def inputs(self):
        """A row for each step of a map, or for each sample of a flow's control."""
        rows = self.steps if self.system in MAPS else int(self.steps * self.dt / SAMPLE_TIME) + 3
        return np.random.default_rng(2).standard_normal((rows, DRIVES)).astype(self.dtype)

    def links(self):
        """The rows, columns and entries of a reservoir's matrix, whose spectral radius is 2."""
        generator = np.random.default_rng(3)
        places = np.unique(generator.integers(self.n**2, size=LINKS * self.n))
        entries = 2 * generator.standard_normal(len(places)) / math.sqrt(LINKS)
        return *np.divmod(places, self.n), entries.astype(self.dtype)

    def wavenumbers(self):
        return (math.tau * np.fft.rfftfreq(self.n, SPACING)).astype(self.dtype)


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
