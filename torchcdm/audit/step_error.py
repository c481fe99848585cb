"""The error that a fixed-step method makes in a rate, as the step gets longer.

It is that of the exponent of ẋ = −zx at a step of 1, where z is the step times the rate.
"""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torchdiffeq import odeint

from torchcdm.engines.eager.solvers import ADAMS_OPTIONS
from torchcdm.methods.catalogue import METHODS
from torchcdm.methods.method import Adams, Method
from torchcdm.methods.tableau import Tableau

# The error that a step may make in the field's fastest rate, as a fraction of that rate: anywhere
# in the run, and on average. RK4 reaches these at z = 1.4 and z = 1.2.
_WORST_ERROR = 0.1
_MEAN_ERROR = 0.04
# The step that a warning suggests stays below this.
_SAFE_ERROR = 1e-3

# From a z at which Euler's method is safe, to one at which RK4 is unstable.
_DECADES_OF_Z = (-4, 0.5)
_VALUES_OF_Z = 96
# A multistep method begins with other steps, and needs about so many to show its own error.
_ADAMS_STEPS = 32


@dataclass(frozen=True)
class ErrorCurve:
    """For rising z, the largest relative error in the exponent up to there."""

    z: np.ndarray
    errors: np.ndarray

    def is_too_large(self, products: Tensor) -> bool:
        """From a sample of the step times the fastest rate, along a run."""
        z = products.numpy()
        errors = np.interp(z, self.z, self.errors)
        is_bad_somewhere = errors.max() > _WORST_ERROR
        is_bad_on_average = (errors * z).sum() > _MEAN_ERROR * z.sum()
        return bool(is_bad_somewhere or is_bad_on_average)

    @property
    def largest_safe_z(self) -> float:
        return float(self.z[self.errors <= _SAFE_ERROR].max())


@functools.cache
def error_curve(method: Method) -> ErrorCurve:
    z = torch.logspace(*_DECADES_OF_Z, _VALUES_OF_Z, dtype=torch.float64, device="cpu")
    errors = (_exponent(method, z) / z + 1).abs()
    worst_so_far = errors.nan_to_num(1, 1).cummax(0).values
    return ErrorCurve(np.append(0, z.numpy()), np.append(0, worst_so_far.numpy()))


@functools.singledispatch
def _exponent(method: Method, z: Tensor) -> Tensor:
    """What the method finds for the exponent −z."""
    raise NotImplementedError(f"the error of a fixed step of {method} is not known.")


@_exponent.register
def _exponent_of_tableau(method: Tableau, z: Tensor) -> Tensor:
    """ln|R(−z)|, for the stability function R(w) = 1 + w bᵀ(I − wa)⁻¹1."""
    slopes: list[Tensor] = []

    def advanced(weights: tuple[float, ...]) -> Tensor:
        terms = (weight * slope for weight, slope in zip(weights, slopes, strict=True))
        return sum(terms, torch.ones_like(z))

    for row in method.stages:
        slopes.append(-z * advanced(row))
    return advanced(method.weights).abs().log()


@_exponent.register
def _exponent_of_adams(method: Adams, z: Tensor) -> Tensor:
    if method.implicit:
        # Its corrector gives up on the longest steps. It begins with RK4, which stands in for it.
        return _exponent(METHODS["rk4"], z)
    times = torch.arange(_ADAMS_STEPS + 1, dtype=torch.float64, device="cpu")
    start = torch.ones_like(z)
    path = odeint(lambda _, x: -z * x, start, times, method="explicit_adams", options=ADAMS_OPTIONS)
    return path[-1].abs().log() / _ADAMS_STEPS
