"""Time `trajectory` against diffrax under `jax.jit`, and time an orbit diagram.

Both tools take Lorenz in float64 with Dormand and Prince's 5(4) pair, at the same tolerances, and
each member has its own steps. A time is the least of several whole calls, after one that compiles.
"""

import argparse
import time

import numpy as np
import torch

import torchcdm as cdm

RTOL, ATOL = 1e-8, 1e-10
CASES = {  # Orbits, duration and output times.
    "One orbit": (1, 10_000, 100_001),
    "One short orbit": (1, 100, 1001),
    "4096 orbits": (4096, 10, 101),
}
CHECKED_TIME = 1.0  # The error of each tool is measured here, before chaos has amplified it.


def lorenz(stack, state):
    x, y, z = state[..., 0], state[..., 1], state[..., 2]
    return stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], -1)


def ours(t, rtol=RTOL, atol=ATOL):
    def field(x):
        return lorenz(torch.stack, x)

    options = {"rtol": rtol, "atol": atol, "progress": False}
    return lambda x0: cdm.trajectory(field, x0, t, **options).x.numpy()


def with_diffrax(t):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def solve(x0):
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda _, x, args: lorenz(jax.numpy.stack, x)),
            diffrax.Dopri5(),
            t[0],
            t[-1],
            None,
            x0,
            saveat=diffrax.SaveAt(ts=t),
            stepsize_controller=diffrax.PIDController(RTOL, ATOL),
            adjoint=diffrax.ForwardMode(),  # A plain loop, which is its fastest.
            max_steps=None,
        ).ys

    one, many = jax.jit(solve), jax.jit(jax.vmap(solve, out_axes=1))
    return lambda x0: np.asarray(one(x0[0]))[:, None] if len(x0) == 1 else np.asarray(many(x0))


def least_seconds(call, repeats):
    result, seconds = call(), []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def measure(tool, orbits, duration, count, repeats):
    """The seconds of a call, and its largest error at `CHECKED_TIME`."""
    x0 = np.array([1.0, 1.0, 20.0]) + np.random.default_rng(0).normal(size=(orbits, 3))
    t = np.linspace(0, duration, count)
    run, index = tool(t), np.searchsorted(t, CHECKED_TIME)
    seconds, x = least_seconds(lambda: run(x0), repeats)
    exact = ours(t[[0, index]], rtol=1e-13, atol=0)(x0)[-1]
    return seconds, np.abs(x[index] - exact).max()


def orbit_diagram(values):
    params = {"c": np.linspace(2.5, 6, values)}
    return cdm.poincare_section(
        cdm.systems.Rossler(), [1, 1, 0], 600, lambda x: x[1], transient=500, params=params
    )


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.trajectory", None, __doc__)
    parser.add_argument("--repeats", type=int, default=3, help="(%(default)s)")
    options = parser.parse_args(arguments)
    if options.repeats < 1:
        parser.error(f"--repeats must be at least 1, but is {options.repeats}.")
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print("| Work | torchcdm, s | diffrax, s | Times as fast | Errors |\n|---|---|---|---|---|")
    for name, case in CASES.items():
        own, own_error = measure(ours, *case, options.repeats)
        other, error = measure(with_diffrax, *case, options.repeats)
        figures = f"{own:.3g} | {other:.3g} | {other / own:.2g} | {own_error:.1g}, {error:.1g}"
        print(f"| {name} | {figures} |", flush=True)
    seconds, section = least_seconds(lambda: orbit_diagram(1000), 1)
    print(f"\nRössler at 1000 values of c: {len(section.t)} points in {seconds:.2g} s")


if __name__ == "__main__":
    main()
