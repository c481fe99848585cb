"""Families of systems whose kind of motion follows from how they are built.

Each function draws one member from a `random.Random`. Constants are Python numbers or float64
tensors, which are cast to the state's dtype where they are used.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import cat, stack

GOLDEN = (1 + math.sqrt(5)) / 2
FAMILIES = {}


@dataclass(frozen=True)
class Case:
    field: Callable  # f(t, x), or for a map step(x) or step(u, x).
    start: list
    duration: float
    verdict: str
    exponents: list  # The leading ones, where they are known.
    is_map: bool = False
    inputs: torch.Tensor | None = None
    k: int | None = None
    sound: bool = True  # Whether the default solver can follow it in either precision.


def family(kind):
    def register(draw):
        FAMILIES[draw.__name__] = kind, draw
        return draw

    return register


def normal(rng, *shape):
    generator = torch.Generator().manual_seed(rng.getrandbits(32))
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def orthogonal(rng, n):
    return torch.linalg.qr(normal(rng, n, n)).Q


def irrational(rng):
    """A ratio of frequencies that no small fraction comes near."""
    return rng.choice([GOLDEN, math.sqrt(2), math.sqrt(3), 1 + math.sqrt(2), math.sqrt(7) / 2])


def hopf(x, growth, omega, shear=0.0):
    """A cycle of radius √growth, with the exponents 0 and −2·growth."""
    squared = x[0] ** 2 + x[1] ** 2
    pull, turn = growth - squared, omega + shear * squared
    return stack([pull * x[0] - turn * x[1], pull * x[1] + turn * x[0]])


def skew_tent(x, peak):
    return torch.where(x < peak, x / peak, (1 - x) / (1 - peak))


def entropy(p):
    return -p * math.log(p) - (1 - p) * math.log(1 - p)


@family("contractions")
def centred_network(rng):
    """Its layers' norms multiply to below 1, and it rests near 0, where round-off is large."""
    first, second, bias = normal(rng, 32, 6) / 4, normal(rng, 6, 32), normal(rng, 32)
    bound = torch.linalg.matrix_norm(first, 2) * torch.linalg.matrix_norm(second, 2)
    second *= rng.uniform(0.2, 0.95) / bound
    offset = 0.003 - second @ bias.tanh()

    def step(x):
        return second.to(x) @ (first.to(x) @ x + bias.to(x)).tanh() + offset.to(x)

    return Case(step, normal(rng, 6).tolist(), 300, "fixed point", [], is_map=True, k=2)


@family("contractions")
def linear_sink(rng):
    """Not normal, with eigenvalues that may lie close together."""
    rates = sorted((-rng.uniform(0.3, 2) for _ in range(4)), reverse=True)
    turn, centre = orthogonal(rng, 4), normal(rng, 4)
    matrix = turn @ (torch.tensor(rates).double().diag() + normal(rng, 4, 4).triu(1)) @ turn.T

    def field(t, x):
        return matrix.to(x) @ (x - centre.to(x))

    return Case(field, normal(rng, 4).tolist(), 100, "fixed point", rates)


@family("contractions")
def algebraic_sink(rng):
    """x₁⁴ + x₂⁴ falls along every orbit, as 1/t²."""
    damping, turn = rng.uniform(0.1, 0.5), rng.uniform(0.5, 2)

    def field(t, x):
        a, b = x**3
        return stack([-damping * a - turn * b, turn * a - damping * b])

    return Case(field, [rng.uniform(1, 2), 0.0], 1000, "fixed point", [0, 0])


@family("integrable")
def pendulum(rng):
    """It swings, or goes over the top."""
    speed = rng.choice([rng.uniform(0.3, 1.8), rng.uniform(2.2, 4)])
    return Case(lambda t, x: stack([x[1], -x[0].sin()]), [0.0, speed], 1000, "periodic", [0, 0])


@family("integrable")
def lotka_volterra(rng):
    rate = rng.uniform(0.5, 2)

    def field(t, x):
        return stack([x[0] * (1 - x[1]), rate * x[1] * (x[0] - 1)])

    return Case(field, [rng.uniform(1.5, 12), 1.0], 1500, "periodic", [0, 0])


def precessing_orbit(rng, eccentricity):
    """Under a central force. It precesses by an irrational part of a turn."""
    ratio = 1 / irrational(rng) + rng.choice([0.5, 1])
    radial = 1 - eccentricity**2  # The squared angular momentum that the radius feels.
    momentum = ratio * math.sqrt(radial)

    def field(t, x):
        q, p = x[:2], x[2:]
        squared = (q * q).sum()
        return cat([p, -q / squared**1.5 + (radial - momentum**2) * q / squared**2])

    start = [1 + eccentricity, 0, 0, momentum / (1 + eccentricity)]
    return Case(field, start, 800, "quasi-periodic", [0] * 4)


@family("integrable")
def round_orbit(rng):
    return precessing_orbit(rng, rng.uniform(0.05, 0.35))


@family("integrable")
def eccentric_orbit(rng):
    """In float32 the solver's errors at the closest approach give it a positive exponent."""
    return replace(precessing_orbit(rng, rng.uniform(0.6, 0.9)), sound=False)


@family("integrable")
def separable_henon_heiles(rng):
    """With this sign of the cubic term, x + y and x − y oscillate apart."""

    def field(t, s):
        x, y, p, q = s
        return stack([p, q, -x - 2 * x * y, -y - x**2 - y**2])

    wide, narrow = rng.uniform(0.3, 0.42), rng.uniform(0.1, 0.2)
    start = [(wide - narrow) / 2, (wide + narrow) / 2, 0, 0]
    return Case(field, start, 2000, "quasi-periodic", [0] * 4)


@family("cycles")
def sheared_cycle(rng):
    growth, omega, shear = rng.uniform(0.1, 2), rng.uniform(0.5, 3), rng.uniform(0, 2)

    def field(t, x):
        return hopf(x, growth, omega, shear)

    return Case(field, [0.3, 0.1], 300, "periodic", [0, -2 * growth])


@family("cycles")
def van_der_pol(rng):
    """By Liénard's theorem it has one cycle, which attracts."""
    mu = rng.uniform(0.3, 6)

    def field(t, x):
        return stack([x[1], mu * (1 - x[0] ** 2) * x[1] - x[0]])

    return Case(field, [0.5, 0.0], 500, "periodic", [0])


@family("cycles")
def locked_phases(rng):
    """Kuramoto's oscillators, coupled far above the threshold of locking."""
    speeds, coupling = 1 + 0.2 * normal(rng, 5), rng.uniform(0.6, 1.2)

    def field(t, x):
        return speeds.to(x) + coupling * (x[None] - x[:, None]).sin().sum(1)

    return Case(field, normal(rng, 5).tolist(), 300, "periodic", [0])


@family("cycles")
def logistic_two_cycle(rng):
    r = rng.choice([rng.uniform(3.03, 3.2), rng.uniform(3.27, 3.42)])
    exponent = math.log(abs(4 + 2 * r - r * r)) / 2
    return Case(lambda x: r * x * (1 - x), [0.3], 1000, "periodic", [exponent], is_map=True)


@family("tori")
def two_cycles(rng):
    first, second, ratio = rng.uniform(0.2, 0.5), rng.uniform(0.6, 1), irrational(rng)
    turn = orthogonal(rng, 4)

    def field(t, x):
        y = turn.to(x) @ x
        return turn.T.to(x) @ cat([hopf(y[:2], first, 1), hopf(y[2:], second, ratio)])

    exponents = [0, 0, -2 * first, -2 * second]
    return Case(field, normal(rng, 4).tolist(), 600, "quasi-periodic", exponents)


@family("tori")
def unlocked_phases(rng):
    """Each angle has the mean speed √(ω² − a²), and these are not commensurate."""
    a, b, ratio = rng.uniform(0.1, 0.6), rng.uniform(0.1, 0.6), irrational(rng)

    def field(t, x):
        return stack([math.hypot(1, a) - a * x[0].sin(), math.hypot(ratio, b) - b * x[1].cos()])

    return Case(field, normal(rng, 2).tolist(), 800, "quasi-periodic", [0, 0])


@family("tori")
def invariant_circle(rng):
    """A map whose radius is drawn to 1, and whose angle turns by an irrational amount."""
    pull, angle = rng.uniform(0.05, 0.3), math.tau / irrational(rng)

    def step(x):
        scale, cos, sin = 1 + pull * (1 - (x * x).sum()), math.cos(angle), math.sin(angle)
        return scale * stack([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1]])

    exponents = [0, math.log(1 - 2 * pull)]
    return Case(step, [0.5, 0.2], 3000, "quasi-periodic", exponents, is_map=True)


@family("chaos")
def tent_with_a_follower(rng):
    peak, memory = rng.uniform(0.15, 0.45), rng.uniform(0.3, 0.8)

    def step(x):
        return stack([skew_tent(x[0], peak), memory * x[1] + x[0]])

    exponents = [entropy(peak), math.log(memory)]
    return Case(step, [rng.random(), 0], 1000, "chaotic", exponents, is_map=True)


@family("chaos")
def two_tents(rng):
    low, high = rng.uniform(0.1, 0.2), rng.uniform(0.3, 0.45)

    def step(x):
        return stack([skew_tent(x[0], high), skew_tent(x[1], low)])

    start, exponents = [rng.random(), rng.random()], [entropy(high), entropy(low)]
    return Case(step, start, 1000, "hyperchaotic", exponents, is_map=True)


@family("chaos")
def lorenz(rng):
    """Its attractor is proved to be chaotic. The exponents are the published ones."""

    def field(t, s):
        x, y, z = s
        return stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z])

    start = (5 * normal(rng, 3) + torch.tensor([0, 0, 25])).tolist()
    return Case(field, start, rng.uniform(100, 1000), "chaotic", [0.9056, 0, -14.5723])


@family("driven")
def forced_oscillator(rng):
    damping, omega, ratio = rng.uniform(0.1, 0.8), rng.uniform(0.5, 2), irrational(rng)

    def field(t, x):
        force = torch.cos(omega * t) + torch.sin(ratio * omega * t) / 2
        return stack([x[1], force - x[0] - damping * x[1]])

    return Case(field, [1.0, 0.0], 400, "entrained", [-damping / 2] * 2)


@family("driven")
def state_space_model(rng):
    """Diagonal, with 24 rates so close together that the frame hardly lines up."""
    rates = -rng.uniform(0.01, 0.03) * torch.logspace(0, 1, 24, dtype=torch.float64)
    gains, steps = normal(rng, 24), rng.choice([1000, 3000])

    def step(u, x):
        return rates.exp().to(x) * x + gains.to(x) * u

    inputs, exponents = normal(rng, 2 * steps, 1), rates[:4].tolist()
    return Case(step, [0.0] * 24, steps, "entrained", exponents, is_map=True, inputs=inputs, k=4)


@family("driven")
def pendulum_with_a_clock(rng):
    """A weak drive, whose phase is a variable, keeps it near the bottom, where it contracts."""
    damping, force, omega = rng.uniform(0.4, 1), rng.uniform(0.05, 0.2), rng.uniform(0.5, 1.5)

    def field(t, x):
        torque = force * x[2].cos() - x[0].sin() - damping * x[1]
        return stack([x[1], torque, torch.full_like(x[2], omega)])

    return Case(field, [0.2, 0, 0], 600, "periodic", [0, -damping / 2, -damping / 2])
