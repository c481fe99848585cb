"""`scipy_solver`: SciPy's LSODA, a step at a time, so that the frame is factored in time."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchcdm.engines.eager.adaptive import AdaptiveSteps, Steps
from torchcdm.engines.eager.solvers import Derivative
from torchcdm.fields.layout import widest
from torchcdm.methods import control

# LSODA starts again at first order after each factoring, so it takes so many steps for each one
# that another method would.
_STEPS_PER_ATTEMPT = 16
# The columns' tolerance is absolute, so they are factored before one has shrunk by more than this.
_MOST_SHRINKING = math.exp(2.5)
_FINEST_RTOL = 100 * np.finfo(float).eps  # SciPy warns of a finer one.
_RETREAT = 0.25  # Of a step that met a value which is not finite.


class LsodaSteps(AdaptiveSteps):
    def run(
        self,
        derivative: Derivative,
        origin: float,
        y: Tensor,
        alive: Tensor,
        start: float,
        end: float,
        count: int,
    ) -> Steps:
        from scipy.integrate import LSODA  # It is slow to import.

        self._derivative, self._alive = partial(derivative, origin), alive
        self._note_state(y.detach())
        self._broken = torch.zeros_like(alive)
        tolerance = self._tolerance_of_entries()
        stepper = LSODA(
            self._slope,
            0.0,
            _as_array(y),
            end - start,
            first_step=min(self.step, abs(end - start)),
            max_step=self.solver.dt or math.inf,
            rtol=max(self.solver.tolerance(y.dtype), _FINEST_RTOL),
            atol=_as_array(tolerance),
            lband=y.shape[1] - 1,  # Members do not interact.
            uband=y.shape[1] - 1,
        )
        first_size, grid, attempts = self._size, [0.0], 0
        while stepper.status == "running" and attempts < _STEPS_PER_ATTEMPT * count:
            stepper.step()
            attempts += 1
            if self._broken.any() or stepper.status == "failed" or stepper.t == grid[-1]:
                self.step *= _RETREAT
                break
            step = abs(stepper.t - grid[-1])
            self.step = step if stepper.status == "running" else max(step, self.step)
            self.longest = max(self.longest, step)
            grid.append(stepper.t)
            self._note_state(y.new_tensor(stepper.y).view_as(y))
            if self._tolerance_is_stale(first_size):
                break
        reached = end if grid[-1] == end - start else start + grid[-1]
        failures = self._failures(attempts, reached, self._blame(), underflow=False)
        return Steps(self._y, reached, grid, None, failures)

    def _slope(self, t: float, flat: np.ndarray) -> np.ndarray:
        """ẏ as LSODA wants it. Values that are not finite are noted, and kept from it."""
        y = self._y.new_tensor(flat).view_as(self._y)
        slope = self._derivative(y.new_tensor(t, dtype=widest(y.device)), y)
        require_no_gradient(slope.requires_grad)
        self._last_slope, values = slope, _as_array(slope)
        if np.isfinite(values).all():
            return values
        self._broken |= self._alive & ~slope.isfinite().all(1)
        return np.nan_to_num(values, nan=0, posinf=0, neginf=0)

    def _blame(self) -> Tensor:
        """As ratios of error: should the step collapse, the fastest member is the cause."""
        speed, turning, _ = self.packing.unpack(self._last_slope.abs())
        rates = (speed.amax(1) / self._size).nan_to_num(0, 0).maximum(turning.amax((1, 2)))
        rates = rates.nan_to_num(0).where(self._alive, 0)
        fastest = (rates == rates.max()) & ~self._broken.any()
        return fastest.to(rates.dtype).where(~self._broken, torch.inf)

    def _tolerance_of_entries(self) -> Tensor:
        """For each entry of y. A state that has always been zero takes its scale from ẋ."""
        y, n = self._y, self.packing.n
        rtol = self.solver.tolerance(y.dtype)
        tolerance = torch.full_like(y, rtol / _MOST_SHRINKING)
        floor = self._absolute_tolerance()
        if (self.peak == 0).any():
            now = y.new_zeros((), dtype=widest(y.device))
            speed = self._derivative(now, y).detach()[:, :n].abs().amax(1).nan_to_num(0, 0)
            distance = control.TRUSTED_STEP_FROM_ZERO * self.span * speed
            first = distance.where(speed > 0, rtol * control.SHARE_OF_LARGEST)
            floor = floor.where(self.peak > 0, first)
        tolerance[:, :n] = floor[:, None]
        return tolerance

    def _tolerance_is_stale(self, first_size: Tensor) -> bool:
        """Whether the frame is out of shape, or a state has shrunk far or has left zero."""
        _, frame, _ = self.packing.unpack(self._y)
        diagonal = torch.linalg.qr(frame, mode="r").R.diagonal(0, 1, 2).abs()
        distortion = (frame.norm(dim=1).clamp(min=1) / diagonal).amax(1)
        shrunk = self._size < first_size / _MOST_SHRINKING
        woken = (first_size == 0) & (self._size > 0)
        return bool((self._alive & ((distortion > _MOST_SHRINKING) | shrunk | woken)).any())


def _as_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy().reshape(-1)


def require_no_gradient(wanted: bool) -> None:
    if wanted:
        raise ValueError("method='scipy_solver' carries no gradient: use torch.no_grad().")
