"""lyapax under jax.jit, and under jax.vmap for a batch."""

from functools import partial

import jax
import jax.numpy as jnp
from lyapax import lyapunov_spectrum, ode_problem
from lyapax.core import LyapunovCheckpoint

from experiments.benchmarks.tools.jax_fields import CLOCKED, field_of
from experiments.benchmarks.work import EVERY, MAPS


def prepare(work, frame):
    jax.config.update("jax_enable_x64", work.dtype == "float64")
    platform, _, index = work.device.partition(":")
    jax.config.update("jax_default_device", jax.devices(platform)[int(index or 0)])
    x0, frame = jnp.asarray(work.starts()), jnp.asarray(frame, work.dtype)
    if work.system in CLOCKED:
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
        step = field if work.system in MAPS else ode_problem(field, x, dt, integrator).step_fn
        # Resuming at time zero is the way to give it a first frame.
        start = LyapunovCheckpoint(x, frame, jnp.zeros_like(frame[0]), 0.0, dt)
        return lyapunov_spectrum(step, x, dt, count, renorm_every=every, resume=start).exponents

    @partial(jax.jit, static_argnums=1)
    def every_member(x, steps):
        return one(x[0], steps)[None] if len(x) == 1 else jax.vmap(partial(one, steps=steps))(x)

    return lambda steps: {"exponents": jax.device_get(every_member(x0, steps))}
