"""Time four exponents of Mackey–Glass, with a delay of 17, here and in JiTCDDE at equal accuracy.

Chance hides a solver's error in chaotic exponents. So each tool gets the loosest setting at which
its orbit stays within a given error of the true one, and its exponents must then be right too.
"""

import argparse
import tempfile
import time
import warnings
from contextlib import chdir

import numpy as np

import torchcdm as cdm

DELAY, START, K = 17.0, 1.2, 4
EXPONENTS = np.array([0.0051, 0.0, -0.0387, -0.0527])
AGREEMENT = 8e-4  # About four standard errors of the default duration.
TRANSIENT = 1000.0
# JiTCDDE orthonormalises once in so long, and the orbits are compared at as many times. Six e-folds
# part its first and last tangent vectors by then, so it could not wait much longer.
INTERVAL = 100.0
TIMES = INTERVAL * np.arange(4)
# Each is tried in turn, from the loosest.
STEP_COUNTS = np.unique(np.round(8 * 2 ** np.arange(0, 6.5, 0.5)))
TOLERANCES = 10 ** -np.arange(2, 12, 0.25)


def velocity(x, past):
    return 0.2 * past / (1 + past**10) - 0.1 * x


class Ours:
    field = cdm.Delay(velocity, DELAY)
    settings = DELAY / STEP_COUNTS

    def orbit(self, dt):
        return cdm.trajectory(self.field, [START], TIMES, dt=dt, engine="fused").x[1:, 0].numpy()

    def exponents(self, dt, duration):
        result = cdm.lyapunov_spectrum(
            self.field,
            [START],
            duration,
            transient=TRANSIENT,
            k=K,
            dt=dt,
            engine="fused",
            progress=False,
        )
        return result.exponents.numpy()


class Peer:
    settings = TOLERANCES

    def __init__(self):
        from jitcdde import jitcdde_lyap, t, y

        self.solver = jitcdde_lyap([velocity(y(0), y(0, t - DELAY))], n_lyap=K, verbose=False)
        with tempfile.TemporaryDirectory() as folder, chdir(folder):  # Away from pyproject.toml.
            self.solver.compile_C()  # Left to itself it would fall back to Python if this failed.

    def orbit(self, tolerance):
        self._restart(tolerance)
        return np.array([self.solver.integrate(t)[0][0] for t in TIMES[1:]])

    def exponents(self, tolerance, duration):
        self._restart(tolerance)
        ends = np.arange(INTERVAL, TRANSIENT + duration + INTERVAL / 2, INTERVAL)
        counted = [self.solver.integrate(t) for t in ends][round(TRANSIENT / INTERVAL) :]
        _, rates, spans = zip(*counted, strict=True)
        return np.average(rates, 0, spans)

    def _restart(self, tolerance):
        self.solver.purge_past()
        self.solver.constant_past([START])
        self.solver.set_integration_parameters(atol=tolerance, rtol=tolerance)
        self.solver.adjust_diff(1e-6)  # Its way to start from a history that has another slope.


def loosest_setting(tool, exact, error):
    """The first that meets the error, and whose next does too, so that it does not by chance."""
    met = []
    for setting in tool.settings:
        with warnings.catch_warnings(action="ignore"):  # The loosest steps are too long.
            met = [*met, setting] if np.abs(tool.orbit(setting) - exact).max() <= error else []
        if len(met) == 2:
            return met[0]
    raise SystemExit(f"{type(tool).__name__} does not reach an error of {error:g}.")


def seconds(tool, setting, duration, repeats):
    """The least processor time of so many runs, after one that compiles."""
    tool.exponents(setting, TRANSIENT)
    times = []
    for _ in range(repeats):
        began = time.process_time()
        found = tool.exponents(setting, duration)
        times.append(time.process_time() - began)
    if np.abs(found - EXPONENTS).max() > AGREEMENT:
        raise SystemExit(f"{type(tool).__name__} found {found}, and not {EXPONENTS}.")
    return min(times)


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.delay", None, __doc__)
    parser.add_argument("--errors", nargs="+", type=float, default=[1e-4, 1e-6])
    parser.add_argument("--duration", type=float, default=5e5, help="(%(default)g)")
    parser.add_argument("--repeats", type=int, default=2, help="(%(default)s)")
    options = parser.parse_args(arguments)
    if options.repeats < 1:
        parser.error(f"--repeats must be at least 1, but is {options.repeats}.")
    ours, peer = Ours(), Peer()
    exact = ours.orbit(ours.settings[-1])  # The peer could not meet an error if this were wrong.
    print("| Error of the orbit | `dt` | torchcdm (s) | Tolerance | JiTCDDE (s) | Times as fast |")
    print("|---|---|---|---|---|---|")
    for error in options.errors:
        dt, tolerance = (loosest_setting(tool, exact, error) for tool in (ours, peer))
        own = seconds(ours, dt, options.duration, options.repeats)
        other = seconds(peer, tolerance, options.duration, options.repeats)
        cells = f"{error:g} | {dt:.2g} | {own:.2f} | {tolerance:.1g} | {other:.2f}"
        print(f"| {cells} | {other / own:.1f} |", flush=True)


if __name__ == "__main__":
    main()
