"""Whether an evenly sampled path closes.

A path y is (T, n), in variables of size 1. Rates are per sample: `pull` is that at which a cycle
would attract, and `error` that at which numerical error builds up.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from torchcdm.analysis.diagnosis.averages import averages_converge

# Of the orbit's size. A wider gap is never put down to numerical error.
_WIDEST_GAP = 2e-4
# An orbit this near to an attracting cycle, as a share of its size, will end on it.
_NEARLY_THERE = 0.03
# The averages of the gap at a return agree within this. It is small, and so noisier than the orbit.
_STEADY_GAP = 1e-2

# A map's gaps are measured at so many places, and the largest third is set aside, since an angle
# may wrap on one side of a pair.
_MAP_PLACES = 9
# A difference of over this share of a variable's range is such a wrap.
_WRAP = 0.9
# A map is not interpolated, so a gap this narrow is already a true one.
_NARROWEST_MAP_GAP = _WIDEST_GAP / 10
# Round-off adds up over a long period, but to no more than this share of its square root.
_ROUNDING_CAP = 1 / 16

# A flow is interpolated by a polynomial of this degree, which is exact enough at 32 samples a turn.
_DEGREE = 8
SHORTEST_PATH = 2 * _DEGREE
_POWERS = np.arange(_DEGREE + 1)
_SAMPLES_TO_COEFFICIENTS = np.linalg.inv((_POWERS - _DEGREE / 2)[:, None] ** _POWERS).T
# Of Gauss and Newton's method, for the point of such a curve that is nearest to another.
_ITERATIONS = 6
# Each sample is joined by two later ones, so many apart, so that a return must match in its
# direction and in the drive's phase too.
_DELAY = 2
# A return comes more than so many samples after the start.
_SHORTEST_LAG = 2
# Where the orbit hardly moves, as beside a saddle, nearness is no sign of a return. So a gap is at
# most so many times the distance between two samples there.
_MOST_SAMPLE_DISTANCES = 3
# How nearly a second return takes twice as long, and a period is a multiple of an earlier return.
_DOUBLE_TOLERANCE = 0.02
_MULTIPLE_TOLERANCE = 0.01
# An orbit is open if it has so many returns, and each misses by so many times its uncertainty.
_FEWEST_RETURNS = 8
_CLEAR_MISS = 3


@dataclass(frozen=True)
class Closure:
    """What the returns of one path show."""

    lag: float | None = None  # The least period, in samples.
    is_open: bool = False  # No return comes anywhere near closing.
    misses_steadily: bool = False  # The gap at the nearest return is regular, as on a torus.

    def period(self, spacing: float) -> float | None:
        return None if self.lag is None else self.lag * spacing


def map_closure(y: np.ndarray, pull: float, error: float, autonomous: bool) -> Closure:
    """For a map, whose returns fall on its samples."""
    lags = np.arange(1, len(y) // 2 + 1)
    ends = np.linspace(len(y) // 2, len(y) - 1, _MAP_PLACES).astype(int)
    gaps_at_ends = [np.abs(y[end] - y[end - lags]).max(1) for end in ends]
    gaps = np.sort(gaps_at_ends, 0)[_MAP_PLACES * 2 // 3]

    # A cycle's size is that of the least distance between its points.
    cycle_sizes = np.concatenate([[0.0], np.minimum.accumulate(gaps[:-1])])
    from_approach = _gap_near_a_cycle(pull, lags) * cycle_sizes
    from_rounding = np.minimum(error * lags, _ROUNDING_CAP * math.sqrt(error))
    allowed = np.maximum(from_rounding, from_approach)
    for lag in lags[gaps <= allowed]:
        # One return is enough for an autonomous map. A drive may do anything between two.
        if autonomous or np.abs(y[lag:] - y[:-lag]).max() <= allowed[lag - 1]:
            return Closure(float(lag))

    extent = np.ptp(y, axis=0)
    nearest = int(gaps[: len(lags) // 2].argmin()) + 1
    miss = y[nearest:] - y[:-nearest]
    miss = np.where(np.abs(miss) > _WRAP * extent, np.median(miss, 0), miss)
    return Closure(
        is_open=bool(gaps.min() > _NARROWEST_MAP_GAP * extent.max()),
        misses_steadily=_misses_steadily(miss, error * nearest),
    )


def flow_closure(y: np.ndarray, pull: float, error: float, berth: int = 0) -> Closure:
    """For a flow, whose returns fall between its samples. `berth` is as in `_Returns`."""
    extent = np.ptp(y, axis=0).max()
    if extent == 0:
        return Closure()
    delayed = np.concatenate([y[: -2 * _DELAY], y[_DELAY:-_DELAY], y[2 * _DELAY :]], 1)
    returns = _Returns(delayed / extent, berth)
    if not len(returns.lags):
        return Closure()
    uncertainty = returns.interpolation_error + error * returns.lags / extent

    closed = _closes(returns, uncertainty, pull) & _comes_twice(returns)
    if closed.any():
        return Closure(_least_period(returns, returns.lags[closed][0], pull))
    if len(returns.lags) < _FEWEST_RETURNS or (returns.gaps <= _CLEAR_MISS * uncertainty).any():
        return Closure()
    leaves_enough_to_average = returns.lags < len(delayed) / 4
    nearest = int(np.where(leaves_enough_to_average, returns.gaps, np.inf).argmin())
    steadily = _misses_steadily(returns.misses(nearest), uncertainty[nearest])
    return Closure(is_open=True, misses_steadily=steadily)


class _Returns:
    """The times at which a path comes nearest to an early point of its own, where it is smoothest.

    Attributes:
        lags: (R,), in samples and fractions of one.
        gaps: (R,), the distances that remain.
        sizes: (R,), the extent of the loop that each return ends.
        interpolation_error: (R,), of each gap.
        sample_distance: how far the path moves in one sample at that point.
    """

    def __init__(self, y: np.ndarray, berth: int) -> None:
        """The path must be smooth for `berth` more samples on each side of that point."""
        self._windows = sliding_window_view(y, _DEGREE + 1, axis=0)
        self._centres = centres = self._windows[..., _DEGREE // 2]
        roughness = np.abs(np.diff(y, _DEGREE, axis=0)).max(1) / 2**_DEGREE
        around = sliding_window_view(np.pad(roughness, berth, "maximum"), 2 * berth + 1).max(1)
        start = int(around[: len(roughness) // 3 + 1].argmin())  # Two periods must follow.

        distance = np.square(centres - centres[start]).sum(1)
        is_minimum = (distance[1:-1] < distance[:-2]) & (distance[1:-1] <= distance[2:])
        minima = 1 + np.flatnonzero(is_minimum)
        minima = minima[minima > start + _SHORTEST_LAG]

        self._whole_lags = minima - start
        self._offsets, self.gaps = _nearest(self._windows[minima] - centres[start, :, None])
        self.lags = minima + self._offsets - start
        onwards = centres[start:]
        extents = np.maximum.accumulate(onwards) - np.minimum.accumulate(onwards)
        self.sizes = extents[self._whole_lags].max(1)
        self.interpolation_error = roughness[minima]
        self.sample_distance = np.abs(centres[start + 1] - centres[start]).max()

    def misses(self, index: int) -> np.ndarray:
        """y(t + lag) − y(t) all along the path, for the lag of one return."""
        whole = self._whole_lags[index]
        weights = _SAMPLES_TO_COEFFICIENTS @ self._offsets[index] ** _POWERS
        misses: np.ndarray = self._windows[whole:] @ weights - self._centres[:-whole]
        return misses


def _closes(returns: _Returns, uncertainty: np.ndarray, pull: float) -> np.ndarray:
    """Which gaps are numerical error, or what is left of the approach to a cycle.

    Each is judged by its own loop: a spiral into a point is tiny beside the path that led to it.
    """
    widest = np.minimum(
        _WIDEST_GAP * returns.sizes, _MOST_SAMPLE_DISTANCES * returns.sample_distance
    )
    is_error = returns.gaps <= uncertainty.clip(max=widest)
    at_most = returns.gaps + returns.interpolation_error
    return is_error | (at_most <= _gap_near_a_cycle(pull, returns.lags) * returns.sizes)


def _comes_twice(returns: _Returns) -> np.ndarray:
    """Orbits that linger ever longer at saddles also return, but not twice in the same time."""
    is_double = np.abs(returns.lags[:, None] / returns.lags - 2) < _DOUBLE_TOLERANCE
    is_near = returns.gaps < _NEARLY_THERE
    return np.asarray((is_double & is_near[:, None]).any(0))


def _least_period(returns: _Returns, lag: float, pull: float) -> float:
    """An orbit that nears its cycle from alternate sides closes first after two turns."""
    if pull:
        for earlier in returns.lags[(returns.lags < lag) & (returns.gaps < _NEARLY_THERE)]:
            turns = lag / earlier
            if abs(turns - round(turns)) < _MULTIPLE_TOLERANCE:
                return float(earlier)
    return float(lag)


def _gap_near_a_cycle(pull: float, lags: np.ndarray) -> np.ndarray:
    """How far an orbit that is nearly on a cycle of size 1 moves towards it in each lag."""
    return _NEARLY_THERE * -np.expm1(-pull * lags)


def _misses_steadily(miss: np.ndarray, error: float) -> bool:
    """Whether the gap (T, n) at the nearest return is regular too, as it is on a torus.

    It shrinks on the way to a weakly attracting cycle, and is erratic in a narrow band of chaos.
    """
    is_constant = bool(np.ptp(miss, axis=0).max() <= error)
    return is_constant or averages_converge(miss, error, _STEADY_GAP)


def _nearest(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the polynomial through each window (R, n, samples) is nearest 0, and how near."""
    coefficients = windows @ _SAMPLES_TO_COEFFICIENTS
    slope_coefficients = coefficients[..., 1:] * _POWERS[1:]
    offsets = np.zeros(len(windows))
    for _ in range(_ITERATIONS):
        monomials = offsets[:, None, None] ** _POWERS
        value = (coefficients * monomials).sum(2)
        slope = (slope_coefficients * monomials[..., :-1]).sum(2)
        squared_slope = np.square(slope).sum(1).clip(min=np.finfo(float).tiny)
        offsets = (offsets - (value * slope).sum(1) / squared_slope).clip(-1, 1)
    return offsets, np.abs(value).max(1)
