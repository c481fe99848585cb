"""lyapax under jax.jit, and under jax.vmap for a batch."""

from functools import partial

import jax
import jax.numpy as jnp
from lyapax import lyapunov_spectrum, ode_problem
from lyapax.core import LyapunovCheckpoint

from experiments.benchmarks.work import EVERY, FORCING, lorenz


def prepare(work, frame):
    jax.config.update("jax_enable_x64", work.dtype == "float64")
    platform, _, index = work.device.partition(":")
    jax.config.update("jax_default_device", jax.devices(platform)[int(index or 0)])
    x0, frame = jnp.asarray(work.starts()), jnp.asarray(frame, work.dtype)
    if work.system == "gru":
        # lyapax takes no inputs, so the state carries a step count, which the frame leaves out.
        x0, frame = jnp.pad(x0, ((0, 0), (0, 1))), jnp.pad(frame, ((0, 1), (0, 0)))
    field, integrator = field_of(work), "rk4"
    if work.adaptive:
        from lyapax.adaptive import diffrax_adaptive_step

        limits = {"rtol": work.tolerance, "atol": work.tolerance} if work.tolerance else {}
        integrator = diffrax_adaptive_step(**limits, max_steps=10**6)

    def one(x, steps):
        (count, dt), every = work.intervals(steps), 1
        if not work.adaptive:
            count, dt, every = steps, work.dt, EVERY
        step = field if work.system == "gru" else ode_problem(field, x, dt, integrator).step_fn
        # Resuming at time zero is the way to give it a first frame.
        start = LyapunovCheckpoint(x, frame, jnp.zeros_like(frame[0]), 0.0, dt)
        return lyapunov_spectrum(step, x, dt, count, renorm_every=every, resume=start).exponents

    @partial(jax.jit, static_argnums=1)
    def every_member(x, steps):
        return one(x[0], steps)[None] if len(x) == 1 else jax.vmap(partial(one, steps=steps))(x)

    return lambda steps: {"exponents": jax.device_get(every_member(x0, steps))}


def field_of(work):
    if work.system == "lorenz":
        return lambda x: jnp.array(lorenz(*x, work.rho))
    if work.system == "lorenz96":
        return lambda x: (jnp.roll(x, -1) - jnp.roll(x, 2)) * jnp.roll(x, 1) - x + FORCING
    layers = jax.tree.map(jnp.asarray, work.layers())
    if work.system == "gru":
        return partial(gru, layers, jnp.asarray(work.inputs()))
    if work.system == "pendulum":
        return partial(pendulum, layers)
    return lambda x: perceptron(layers, x) - x


def perceptron(layers, x):
    for weight, bias in layers[:-1]:
        x = jnp.tanh(weight @ x + bias)
    return layers[-1][0] @ x + layers[-1][1]


def pendulum(layers, x):
    def energy(q, p):
        learned = perceptron(layers, jnp.concatenate([jnp.sin(q), p]))
        return (p**2 / 2 - jnp.cos(q)).sum() + learned[0]

    by_q, by_p = jax.grad(energy, (0, 1))(*jnp.split(x, 2))
    return jnp.concatenate([by_p, -by_q])


def gru(layers, inputs, state):
    h, count = state[:-1], jax.lax.stop_gradient(state[-1])
    drive, own = (
        (weight @ x + bias).reshape(3, -1)
        for (weight, bias), x in zip(layers, (inputs[count.astype(int)], h), strict=True)
    )
    reset, update = jax.nn.sigmoid(drive[:2] + own[:2])
    new = jnp.tanh(drive[2] + reset * own[2])
    return jnp.append((1 - update) * new + update * h, count + 1)
