"""heyoka's Taylor integrator on its own variational equations, in batch mode for a batch.

It has no Lyapunov routine, so NumPy orthonormalises the frames once in each interval.
"""

import heyoka as hy
import numpy as np

from experiments.benchmarks.tools import over_cores
from experiments.benchmarks.work import equations


def prepare(work, frame):
    n, x0 = work.n, work.starts()
    hy.llvm_state.set_diskcache_enabled(False)
    x = hy.make_vars(*(f"x{i}" for i in range(n)))
    system = list(zip(x, equations(work, x, hy.tanh, hy.sum), strict=True))
    system = hy.var_ode_sys(system, hy.var_args.vars)
    options = {"tol": work.tolerance or 0.0, "compact_mode": work.system != "lorenz"}
    lanes = 1 if len(x0) == 1 else hy.recommended_simd_size()
    if lanes == 1:
        solver = hy.taylor_adaptive(system, x0[0], **options)
    else:
        solver = hy.taylor_adaptive_batch(system, np.zeros((n, lanes)), **options)
    state = solver.state.reshape(-1, lanes).T  # A view, with a member in each row.

    def members(starts, steps):
        count, span = work.intervals(steps)
        size = -(-len(starts) // lanes) * lanes
        y = np.hstack([np.resize(starts, (size, n)), np.tile(frame.ravel(), (size, 1))])
        frames, blocks, logs = y[:, n:].reshape(size, n, n), y.reshape(-1, *state.shape), 0
        for _ in range(count):
            for block in blocks:
                state[:] = block
                solver.propagate_for(span)
                block[:] = state
            frames[:], r = np.linalg.qr(frames)
            logs += np.log(abs(r.diagonal(0, 1, 2)))
        return logs[: len(starts)] / (count * span)

    return lambda steps: {"exponents": over_cores(lambda x: members(x, steps), x0, lanes)}
