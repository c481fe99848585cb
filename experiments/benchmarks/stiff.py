"""Time van der Pol's oscillator at μ = 1000, here and with diffrax's implicit methods.

Each tool gets the loosest tolerance at which it is accurate enough. Builds are not timed.
"""

import argparse
import math
import sys
import time
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.integrate import solve_ivp

import torchcdm as cdm

MU = 1000.0
SECTION = 1.5  # A value of x in the middle of a slow branch.
ACCURACY = 1e-6  # Of the last x, or of λ₂ relative to itself.
NEUTRAL = 1e-3  # The most that λ₁ may add up to in a period.
TOLERANCES = [10 ** (-half_decades / 2) for half_decades in range(6, 25)]
PEER_METHODS = ("Kvaerno3", "Kvaerno4", "Kvaerno5")
REPEATS = 3
MOST_STEPS = 10**5  # At a loose tolerance, a peer's steps may collapse.


def velocity(x, v):
    return v, MU * (1 - x * x) * v - x


def divergence(x):
    return MU * (1 - x * x)


class Cycle(NamedTuple):
    start: np.ndarray
    period: float
    exponent: float


def reference_cycle():
    """By SciPy, between two passes through the section."""

    def section(t, y):
        return y[0] - SECTION

    def field(t, y):
        return [*velocity(y[0], y[1]), divergence(y[0])]

    section.direction = -1
    found = solve_ivp(
        field, (0, 2.4 * MU), [2, 0, 0], "LSODA", events=section, rtol=1e-12, atol=1e-14
    )
    (before, after), period = found.y_events[0], np.diff(found.t_events[0]).item()
    return Cycle(after[:2], period, (after[2] - before[2]) / period)


def orbit_is_right(cycle, x):
    return abs(x - SECTION) < ACCURACY


def spectrum_is_right(cycle, exponents):
    is_neutral = abs(exponents[0]) * cycle.period < NEUTRAL
    return is_neutral and abs(exponents[1] / cycle.exponent - 1) < ACCURACY


def van_der_pol(state):
    return torch.stack(velocity(*state))


def our_orbit(cycle, duration, rtol):
    path = cdm.trajectory(van_der_pol, cycle.start, [0, duration], method="stiff", rtol=rtol)
    return path.x[-1, 0].item()


def our_spectrum(cycle, duration, rtol):
    options = {"transient": cycle.period, "method": "stiff", "rtol": rtol, "progress": False}
    return cdm.lyapunov_spectrum(van_der_pol, cycle.start, duration, **options).exponents.tolist()


def peer(method, with_tangent):
    """It gets the same short cut as ours: one tangent vector, and λ₂ from the divergence."""
    import diffrax
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def field(t, y, args):
        if not with_tangent:
            return jnp.stack(velocity(*y))
        value, image = jax.jvp(velocity, (y[0], y[1]), (y[2], y[3]))
        return jnp.stack([*value, *image, divergence(y[0])])

    @jax.jit
    def solve(y, duration, rtol):
        control = diffrax.PIDController(rtol=rtol, atol=rtol / MU)  # On a slow branch, v is 1/μ.
        term, solver = diffrax.ODETerm(field), getattr(diffrax, method)()
        options = {"stepsize_controller": control, "max_steps": MOST_STEPS, "throw": False}
        found = diffrax.diffeqsolve(
            term, solver, 0, duration, None, y, adjoint=diffrax.ForwardMode(), **options
        )
        return jnp.where(found.result == diffrax.RESULTS.successful, found.ys[-1], jnp.nan)

    def orbit(cycle, duration, rtol):
        return float(solve(cycle.start, duration, rtol)[0])

    def spectrum(cycle, duration, rtol):
        along = np.array(velocity(*cycle.start))
        end = np.asarray(solve(np.array([*cycle.start, *along, 0]), duration, rtol))
        leading = math.log(np.linalg.norm(end[2:4]) / np.linalg.norm(along)) / duration
        return [leading, end[4] / duration - leading]

    return spectrum if with_tangent else orbit


def timed(run, is_right, patience=math.inf):
    """The least processor time, with its tolerance. It gives up once a run exceeds `patience`."""
    run(TOLERANCES[0])
    for rtol in TOLERANCES:
        seconds, result = _once(run, rtol)
        print(f"rtol {rtol:.0e}: {result} in {seconds:.3f} s", file=sys.stderr)
        if is_right(result):
            return min(_once(run, rtol)[0] for _ in range(REPEATS)), rtol
        if seconds > patience and np.isfinite(result).all():
            break
    return math.inf, math.nan


def _once(run, rtol):
    began = time.process_time()
    result = run(rtol)
    return time.process_time() - began, result


def row(title, ours, is_right, cycle, periods):
    duration, is_right = periods * cycle.period, partial(is_right, cycle)
    seconds, rtol = timed(partial(ours, cycle, duration), is_right)
    best = (math.inf, math.nan, "")
    for method in reversed(PEER_METHODS):
        theirs = partial(peer(method, with_tangent=ours is our_spectrum), cycle, duration)
        print(f"{title}, {method}", file=sys.stderr)
        best = min(best, (*timed(theirs, is_right, patience=best[0]), method))
    their_seconds, their_rtol, method = best
    return (
        f"| {title} | {seconds:.3f} s, rtol {rtol:.0e} | {their_seconds:.3f} s, {method}, "
        f"rtol {their_rtol:.0e} | {their_seconds / seconds:.1f} |"
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--periods", type=int, default=10, help="how long a run is")
    periods = parser.parse_args(arguments).periods
    torch.set_num_threads(1)
    cycle = reference_cycle()
    print("| Work | torchcdm | diffrax's best | Times as fast |\n|---|---|---|---|")
    print(row("The orbit", our_orbit, orbit_is_right, cycle, periods), flush=True)
    print(row("Both exponents", our_spectrum, spectrum_is_right, cycle, periods))


if __name__ == "__main__":
    main()
