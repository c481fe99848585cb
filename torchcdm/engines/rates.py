"""The field's fastest time scale, and warnings for when the clock is too coarse for it."""

import torch
from torch import Tensor

from torchcdm.engines.solver import Solver
from torchcdm.errors import warn
from torchcdm.fields import System
from torchcdm.fields.probes import nearby, noise

_DENSE = 16
_COARSE = 1.5  # Step times rate. RK4 is 10% off in the exponent here, and unstable from 2.8.
_BLURRED = 0.02  # The same, for the spacing of the times that the dtype can hold.


def fastest_rate(system: System, t: float, x: Tensor) -> float:
    """About the largest |eigenvalue| of A near some of the states, by power iteration."""
    system, x = nearby(system, x, 4)
    with torch.no_grad():
        stability, v, logs = system.stability(t, x), (x * noise(x, 0))[..., None], []
        if system.n <= _DENSE:
            stability.matrix()  # Products with it are then cheap.
        for _ in range(12):
            v = stability.apply(v / v.abs().amax(1, keepdim=True))
            logs.append(v.abs().amax((1, 2)).log())
    return float(torch.stack(logs[4:]).mean(0).exp().nan_to_num(0, 0).max())


def warn_of_coarse_steps(system: System, solver: Solver, t: float, x: Tensor, span: float) -> None:
    """Steps or times that do not resolve the fastest rate give plausible, wrong results."""
    blurs = x.dtype != torch.float64 and system.plan.clock is not None
    if system.discrete or not (solver.fixed or blurs) or not x.isfinite().all(1).any():
        return
    rate, steps = fastest_rate(system, t, x), solver.steps(span, discrete=False)
    if steps and abs(span) / steps * rate > _COARSE:
        warn(
            f"dt={solver.dt:g} is too long for this field, whose fastest rate is about "
            f"{rate:.3g}, so results may be far off. Use dt={0.3 / rate:.1g} or less, or leave "
            "dt out for adaptive steps."
        )
    if torch.finfo(x.dtype).eps * abs(t) * rate > _BLURRED and not system.autonomous(t, x):
        warn(f"{x.dtype} cannot resolve the field's time at t={t:g}. Use a float64 state.")
