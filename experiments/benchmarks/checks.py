"""Whether the tools found the same answer, and how far it is from the true one."""

import numpy as np

from experiments.benchmarks.work import BETA, SIGMA, lorenz


def compare(ours, theirs, work, steps, same_method):
    """Two tests, since chaos parts two correct runs and the timed ones can agree only roughly.

    The short runs start from one frame, so they must agree member by member: to round-off if
    the method is the same, and else to RK4's own error (torchdiffeq's RK4 is the 3/8 rule, and the
    peers' is the classical one). The timed runs must agree within their scatter.
    `work` is torchcdm's, and `steps` is how many the peer took.
    """
    size = len(theirs["exponents"])
    a, b = falling(ours["short"][:size]), falling(theirs["short"])
    scale = max(abs(a).max(), 1)
    if "frame" in theirs:  # From another frame, only the growth of the whole volume is the same.
        a, b = a.mean(1), b.mean(1)
    short = abs(a - b).max() / scale
    limit = 1e-9 if same_method and work.dtype == "float64" else 1e-3

    gap = falling(ours["exponents"][:size]) - falling(theirs["exponents"])
    scatter = rms(ours["stderr"][:size]) * np.sqrt(1 + work.steps / steps)
    # A frame needs time to settle, which shows where the frames or the durations differ.
    settling = 5 / (steps * work.dt) if "frame" in theirs or steps != work.steps else 0
    close = rms(gap) <= 4 * scatter + settling + 1e-3 * scale
    return {
        "short_gap": float(short),
        "long_gap": float(rms(gap).max()),
        "agrees": bool(short <= limit and close.all()),
    }


def falling(exponents):
    return -np.sort(-exponents.astype(float))


def rms(values):
    return np.sqrt(np.mean(np.square(values), 0))


class Cycle:
    """Lorenz's stable limit cycle at a large ρ, from SciPy's DOP853 at its finest tolerance.

    Over whole periods the true exponents from any frame follow from the monodromy matrix, to about
    1e-12. So what is left of a tool's error is that of integration, and none is of sampling.
    """

    def __init__(self, rho):
        from scipy.integrate import solve_ivp

        def tangent(t, state):
            x, y, z = state[:3]
            a = np.array([[-SIGMA, SIGMA, 0], [rho - z, -1, -x], [y, x, -BETA]])
            return np.append(lorenz(x, y, z, rho), a @ state[3:].reshape(3, 3))

        def section(t, state):
            return state[0]

        section.direction = 1
        options = {"method": "DOP853", "rtol": 2.3e-14, "atol": 1e-14, "events": section}
        orbit = solve_ivp(lambda t, x: lorenz(*x, rho), (0, 100), [1, 1, rho], **options)
        self.start, period = orbit.y_events[0][-1], np.diff(orbit.t_events[0])[-1]
        state = np.append(self.start, np.eye(3))
        turn = solve_ivp(tangent, (0, 1.2 * period), state, max_step=period / 500, **options)
        self.period, end = turn.t_events[0][-1], turn.y_events[0][-1]
        if abs(end[:3] - self.start).max() > 1e-10:
            raise ValueError(f"rho={rho:g} gives no simple limit cycle. Use one such as 350.")
        self.monodromy = end[3:].reshape(3, 3)

    def error(self, exponents, frame, periods):
        logs = np.empty((frame.shape[1], periods))
        for i in range(periods):
            frame, r = np.linalg.qr(self.monodromy @ frame)
            logs[:, i] = np.log(abs(r.diagonal()))
        return float(abs(falling(exponents) - falling(logs.mean(1) / self.period)).max())
