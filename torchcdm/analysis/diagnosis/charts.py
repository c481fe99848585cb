"""Coordinates in which an orbit's returns can be seen: angles on a circle, and logarithms."""

import math

import numpy as np
import torch
from torch import Tensor

# A variable of one sign that varies by this factor is taken by its logarithm. Otherwise most of its
# cycle would be narrower than the gap at which an orbit counts as closed.
_CRASH = 1e6


def wrapped(x: Tensor, periods: Tensor) -> Tensor:
    """With each variable that has a period within half of that from zero."""
    exact = x.cpu().double()
    turns = torch.where(periods > 0, (exact / periods).round(), 0)
    return (exact - turns * periods).to(x)


def charts(x: np.ndarray, periods: np.ndarray, sizes: np.ndarray) -> list[np.ndarray]:
    """The path x (T, n) in variables of size 1, in the order in which to try them.

    `periods` (n,) is zero but for angles, and `sizes` (n,) is each variable's over the run.
    """
    is_angle = periods > 0
    radians = math.tau * x[:, is_angle] / periods[is_angle]
    circles = [np.cos(radians), np.sin(radians)]

    plain = x[:, ~is_angle]
    scaled = plain / np.maximum(sizes[~is_angle], np.abs(plain).max(0))
    linear = np.concatenate([scaled, *circles], 1)

    crashes = _crashes_and_recovers(plain)
    if not crashes.any():
        return [linear]
    logs = np.log(np.abs(plain[:, crashes]))
    logarithmic = np.concatenate([scaled[:, ~crashes], logs / np.ptp(logs, axis=0), *circles], 1)
    return [logarithmic, linear]


def _crashes_and_recovers(x: np.ndarray) -> np.ndarray:
    """Which variables do, as populations can. One that only decays is no part of the attractor."""
    has_one_sign = (x > 0).all(0) | (x < 0).all(0)
    magnitude = np.abs(x)
    first_peak, second_peak = (half.max(0) for half in np.array_split(magnitude, 2))
    crashes = np.minimum(first_peak, second_peak) > _CRASH * magnitude.min(0)
    recovers = second_peak > first_peak / _CRASH
    return has_one_sign & crashes & recovers
