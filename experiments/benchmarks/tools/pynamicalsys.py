"""pynamicalsys on Numba functions. It needs the Jacobian, and orthonormalises at every step."""

import numpy as np
from numba import njit
from pynamicalsys import ContinuousDynamicalSystem

from experiments.benchmarks.tools import over_cores
from experiments.benchmarks.work import BETA, FORCING, SIGMA

SEED = 13


def prepare(work, frame):
    field, jacobian = {"lorenz": lorenz, "lorenz96": lorenz96, "network": network}[work.system](
        work
    )
    system = ContinuousDynamicalSystem(
        equations_of_motion=njit(field),
        jacobian=njit(jacobian),
        system_dimension=work.n,
        parameters=[work.rho],
    )
    if work.adaptive:
        limits = {"rtol": work.tolerance, "atol": work.tolerance} if work.tolerance else {}
        system.integrator("rk45", **limits)
    else:
        system.integrator("rk4", time_step=work.dt)

    def one(x, steps):
        options = {"num_exponents": work.columns, "seed": SEED, "endpoint": False}
        return system.lyapunov(x, steps * work.dt, **options)

    x0 = work.starts()
    one(x0[0], 1)  # Compile once, before the work is shared out.
    # It cannot be given a frame, but this is the one that it draws.
    own = np.linalg.qr(2 * np.random.RandomState(SEED).rand(work.n, work.columns) - 1).Q
    return lambda steps: {
        "exponents": over_cores(lambda starts: np.array([one(x, steps) for x in starts]), x0),
        "frame": own,
    }


def lorenz(work):
    def field(t, u, parameters):
        x, y, z = u
        return np.array([SIGMA * (y - x), x * (parameters[0] - z) - y, x * y - BETA * z])

    def jacobian(t, u, parameters):
        x, y, z = u
        return np.array(((-SIGMA, SIGMA, 0.0), (parameters[0] - z, -1.0, -x), (y, x, -BETA)))

    return field, jacobian


def lorenz96(work):
    n = work.n

    def field(t, x, parameters):
        return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + FORCING

    def jacobian(t, x, parameters):
        a = -np.eye(n)
        for i in range(n):
            a[i, (i + 1) % n], a[i, i - 2] = x[i - 1], -x[i - 1]
            a[i, i - 1] = x[(i + 1) % n] - x[i - 2]
        return a

    return field, jacobian


def network(work):
    (w1, b1), (w2, b2), (w3, b3) = work.layers()

    def field(t, x, parameters):
        return w3 @ np.tanh(w2 @ np.tanh(w1 @ x + b1) + b2) + b3 - x

    def jacobian(t, x, parameters):
        first = np.tanh(w1 @ x + b1)
        second = np.tanh(w2 @ first + b2)
        return (w3 * (1 - second**2)) @ w2 * (1 - first**2) @ w1 - np.eye(len(x))

    return field, jacobian
