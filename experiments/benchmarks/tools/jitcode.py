"""JiTCODE's jitcode_lyap, compiled to C, with SciPy's dopri5. It has no fixed-step method."""

import numpy as np
from jitcode import jitcode, jitcode_lyap, y

from experiments.benchmarks.tools import over_cores
from experiments.benchmarks.work import equations


def prepare(work, frame):
    field = equations(work, [y(i) for i in range(work.n)], None, None)
    solver, x0 = jitcode_lyap(field, n_lyap=work.columns, verbose=False), work.starts()
    solver.compile_C()  # Left to itself it would fall back to Python where this fails.
    limits = {"rtol": work.tolerance, "atol": work.tolerance} if work.tolerance else {}
    solver.set_integrator("dopri5", **limits)

    def one(x, steps):
        count, span = work.intervals(steps)
        jitcode.set_initial_value(solver, np.hstack([x, *frame.T]), 0.0)  # Not a random frame.
        return sum(solver.integrate(span * (i + 1))[1] for i in range(count)) / count

    return lambda steps: {
        "exponents": over_cores(lambda starts: np.array([one(x, steps) for x in starts]), x0)
    }
