"""Whether an orbit closes, and whether it fills a fixed set evenly.

Exponents cannot tell a torus from a closed orbit with a conserved quantity, nor a map's fixed
point from its cycles. The shape of the orbit can.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_STENCIL = 8  # Samples through which an interpolating polynomial passes.
SHORTEST_PATH = 2 * _STENCIL
_WIDEST_GAP = 2e-4  # Of the orbit's size. A wider one is never put down to numerical error.
_NEARLY_THERE = 0.03  # The distance still to go to an attracting cycle, of the orbit's size.
_STEADY, _STEADY_MISS = 1e-3, 1e-2  # Changes in the averages of the orbit, and of its near miss.
_POWERS = np.arange(_STENCIL + 1)
_FIT = np.linalg.inv((_POWERS - _STENCIL / 2)[:, None] ** _POWERS).T  # Samples to coefficients.


@dataclass
class Shape:
    """What is known of one member's orbit."""

    period: float | None = None
    open_for: float = 0.0  # For so long it did not close, nor come any nearer to closing.
    steady: bool = False  # Its averages converge as fast as only a regular orbit's do.
    neutral_for: float = 0.0  # Beyond the run, for so long neighbours neither fled nor closed in.

    @property
    def torus(self) -> bool:
        return self.steady and self.open_for > 0


@dataclass(frozen=True)
class Closure:
    """What the returns of one path show."""

    lag: float | None = None  # The least period, in samples.
    open: bool = False  # No return comes anywhere near closing.
    steady: bool = False  # The gap at the nearest return is regular too.


def map_closure(autonomous: bool, y: np.ndarray, pull: float, error: float) -> Closure:
    """Of the states y (T, n). Rates are per step."""
    lags = np.arange(1, len(y) // 2 + 1)
    ends = np.linspace(len(y) // 2, len(y) - 1, 9).astype(int)
    gaps = np.sort([np.abs(y[end] - y[end - lags]).max(1) for end in ends], 0)
    gaps = gaps[len(ends) * 2 // 3]  # Not the largest: an angle may wrap on one side of a pair.
    nearest = np.minimum.accumulate(gaps[:-1])
    to_go = _NEARLY_THERE * -np.expm1(-pull * lags) * np.concatenate([[0.0], nearest])
    allowed = np.maximum(np.minimum(error * lags, math.sqrt(error) / 16), to_go)
    for lag in lags[gaps <= allowed]:
        # One return is enough for an autonomous map. A drive may do anything between two.
        if autonomous or np.abs(y[lag:] - y[:-lag]).max() <= allowed[lag - 1]:
            return Closure(float(lag))
    lag = int(gaps[: len(lags) // 2].argmin()) + 1
    miss = y[lag:] - y[:-lag]
    wraps = np.abs(miss) > 0.9 * np.ptp(y, axis=0)
    miss = np.where(wraps, np.median(miss, 0), miss)
    wide = gaps.min() > _WIDEST_GAP * np.ptp(y, axis=0).max() / 10
    return Closure(open=bool(wide), steady=_misses_steadily(miss, error * lag))


def flow_closure(y: np.ndarray, pull: float, error: float) -> Closure:
    """The same for a flow, whose returns fall between the samples. Rates are per sample."""
    extent, delay = np.ptp(y, axis=0).max(), 2
    if extent == 0:
        return Closure()
    y = np.concatenate([y[: -2 * delay], y[delay:-delay], y[2 * delay :]], 1) / extent
    windows = sliding_window_view(y, _STENCIL + 1, axis=0)  # Centred on y[_STENCIL // 2 :].
    centres = windows[..., _STENCIL // 2]
    roughness = np.abs(np.diff(y, _STENCIL, axis=0)).max(1) / 2**_STENCIL
    start = int(roughness[: len(roughness) // 3 + 1].argmin())
    distance = np.square(centres - centres[start]).sum(1)
    dips = 1 + np.flatnonzero((distance[1:-1] < distance[:-2]) & (distance[1:-1] <= distance[2:]))
    dips = dips[dips > start + 2]
    if not len(dips):
        return Closure()
    offsets, gaps = _nearest(windows[dips] - centres[start, :, None])
    lags = dips + offsets - start
    doubt = roughness[dips] + error * lags / extent
    to_go = _NEARLY_THERE * -np.expm1(-pull * lags)
    # Where the orbit hardly moves, as beside a saddle, nearness is no sign of a return.
    stride = np.abs(centres[start + 1] - centres[start]).max()
    closed = gaps <= doubt.clip(max=min(_WIDEST_GAP, 3 * stride))
    closed |= gaps + roughness[dips] <= to_go
    # Orbits that linger ever longer at saddles also return, but not twice in the same time.
    again = np.abs(lags[:, None] / lags - 2) < 0.02
    closed &= (again & (gaps < _NEARLY_THERE)[:, None]).any(0)
    if closed.any():
        lag = lags[closed][0]
        # An orbit that nears its cycle from alternate sides closes first after two turns.
        for earlier, gap in zip(lags[lags < lag], gaps, strict=False):
            if pull and gap < _NEARLY_THERE and abs(lag / earlier - round(lag / earlier)) < 0.01:
                return Closure(float(earlier))
        return Closure(float(lag))
    if len(dips) < 8 or (gaps <= 3 * doubt).any():
        return Closure()
    best = int(np.where(lags < len(y) / 4, gaps, np.inf).argmin())
    whole = dips[best] - start
    later = windows[whole:] @ (_FIT @ offsets[best] ** _POWERS)
    return Closure(open=True, steady=_misses_steadily(later - centres[:-whole], doubt[best]))


def _misses_steadily(miss: np.ndarray, error: float) -> bool:
    """Whether the gap (T, n) at the nearest return is regular too, as it is on a torus.

    It shrinks on the way to a weakly attracting cycle, and is erratic in a narrow band of chaos.
    """
    return bool(np.ptp(miss, axis=0).max() <= error) or is_steady(miss, error, _STEADY_MISS)


def _nearest(windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the polynomial through each window (R, n, stencil) is nearest 0, and how near."""
    coefficients = windows @ _FIT
    slopes, s = coefficients[..., 1:] * _POWERS[1:], np.zeros(len(windows))
    for _ in range(6):
        monomials = s[:, None, None] ** _POWERS
        value, slope = (coefficients * monomials).sum(2), (slopes * monomials[..., :-1]).sum(2)
        s = (s - (value * slope).sum(1) / np.square(slope).sum(1).clip(min=1e-300)).clip(-1, 1)
    return s, np.abs(value).max(1)


def is_steady(y: np.ndarray, error: float, tolerance: float = _STEADY) -> bool:
    """Whether smoothly weighted averages over the two halves of y (T, n) agree.

    On a torus they converge faster than any power of T. Chaos gives 1/√T, and a spiral drifts.
    """
    half, low, extent = len(y) // 2, y.min(0), np.ptp(y, axis=0)
    moving = extent > max(_STEADY * extent.max(), error)
    if half < 100 or not moving.any():
        return False
    u = (y[:, moving] - low[moving]) / extent[moving]
    s = (np.arange(half) + 0.5) / half
    weights = np.exp(-1 / (s * (1 - s)))

    def change(values: np.ndarray) -> np.ndarray:
        return np.abs(weights @ (values[:half] - values[-half:])) / weights.sum()

    plain = np.maximum(change(2 * u), change((2 * u - 1) ** 2))
    wrapped = change(np.exp(2j * np.pi * u))  # Smooth for an angle that jumps back to 0.
    wrapped[np.diff(np.sort(u, 0), axis=0).max(0) > 0.05] = np.inf  # An angle leaves no holes.
    return bool((np.minimum(plain, wrapped) < tolerance).all())
