"""The systems in JAX. Where there is a choice of usual ways to write one, this is the fastest."""

from functools import partial

import jax
import jax.numpy as jnp

from experiments.benchmarks.work import FORCING, LEAK, SAMPLE_TIME, lorenz

# lyapax takes no time or inputs, so these states end with a clock, which the frame leaves out.
CLOCKED = ("gru", "table")


def field_of(work):
    if work.system == "lorenz":
        return lambda x: jnp.array(lorenz(*x, work.rho))
    if work.system == "lorenz96":
        return lambda x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING
    if work.system == "spectral":
        return partial(spectral, jnp.asarray(work.wavenumbers()))
    if work.system == "reservoir":
        return partial(reservoir, *work.links())
    layers = jax.tree.map(jnp.asarray, work.layers())
    if work.system in CLOCKED:
        field = gru if work.system == "gru" else controlled
        return partial(field, layers, jnp.asarray(work.inputs()))
    if work.system in ("conv1d", "conv2d"):
        return partial(convolutional, layers, work.grid)
    field = {"network": network, "pendulum": pendulum, "mass": mechanism}[work.system]
    return partial(field, layers)


def perceptron(layers, x):
    for weight, bias in layers[:-1]:
        x = jnp.tanh(weight @ x + bias)
    return layers[-1][0] @ x + layers[-1][1]


def network(layers, x):
    return perceptron(layers, x) - x


def pendulum(layers, x):
    def energy(q, p):
        learned = perceptron(layers, jnp.concatenate([jnp.sin(q), p]))
        return (p**2 / 2 - jnp.cos(q)).sum() + learned[0]

    by_q, by_p = jax.grad(energy, (0, 1))(*jnp.split(x, 2))
    return jnp.concatenate([by_p, -by_q])


def convolutional(layers, grid, x):
    units = x.reshape(1, *grid)
    for depth, (weight, bias) in enumerate(layers):
        units = jnp.tanh(units) if depth else units
        edges = [(size // 2, size // 2) for size in weight.shape[2:]]
        padded = jnp.pad(units, [(0, 0), *edges], "wrap")
        units = correlate(padded, weight) + bias.reshape(-1, *[1] * len(grid))
    return units.ravel() - x


def correlate(padded, weight):
    """On a ring, one product with stacked shifts is faster than XLA's own convolution."""
    outputs, _, *kernel = weight.shape
    if len(kernel) > 1:
        return jax.lax.conv(padded[None], weight, (1,) * len(kernel), "VALID")[0]
    length = padded.shape[1] - kernel[0] + 1
    shifts = jnp.stack([padded[:, tap : tap + length] for tap in range(kernel[0])], 1)
    return weight.reshape(outputs, -1) @ shifts.reshape(-1, length)


def spectral(q, u):
    rfft = jnp.fft.rfft
    return jnp.fft.irfft((q**2 - q**4) * rfft(u) - 0.5j * q * rfft(u * u), len(u))


def mechanism(layers, x):
    q, v = jnp.split(x, 2)
    learned = perceptron(layers, x).reshape(-1, len(q))
    factor, force = learned[:-1], learned[-1]
    mass = factor @ factor.T + jnp.eye(len(q))
    return jnp.concatenate([v, jnp.linalg.solve(mass, force - q - v)])


def controlled(layers, table, state):
    x, place = state[:-1], jax.lax.stop_gradient(state[-1]) / SAMPLE_TIME
    row = place.astype(int)
    control = table[row] + (place - row) * (table[row + 1] - table[row])
    return jnp.append(perceptron(layers, jnp.concatenate([x, control])) - x, 1)


def gru(layers, inputs, state):
    h, count = state[:-1], jax.lax.stop_gradient(state[-1])
    drive, own = (
        (weight @ x + bias).reshape(3, -1)
        for (weight, bias), x in zip(layers, (inputs[count.astype(int)], h), strict=True)
    )
    reset, update = jax.nn.sigmoid(drive[:2] + own[:2])
    new = jnp.tanh(drive[2] + reset * own[2])
    return jnp.append((1 - update) * new + update * h, count + 1)


def reservoir(rows, columns, entries, x):
    """A sum by segments is faster than a BCOO matrix."""
    drive = jax.ops.segment_sum(entries * x[columns], rows, len(x), indices_are_sorted=True)
    return (1 - LEAK) * x + LEAK * jnp.tanh(drive)
