"""Whether an orbit fills a fixed set evenly, by weighted Birkhoff averages.

On a torus they converge faster than any power of the time (Das, Saiki, Sander and Yorke, 2017).
Chaos gives 1/√T, and a spiral drifts.
"""

import numpy as np

# The averages over two halves agree within this share of each variable's range. Chaos would need
# a million independent samples for that.
_AGREEMENT = 1e-3
# A variable whose range is below this share of the largest has no motion of its own to judge.
_LEAST_RANGE = 1e-3
# With fewer samples in a half, the weights are not smooth enough to tell.
_FEWEST_SAMPLES = 100
# An angle fills its range, with no hole wider than this share of it.
_WIDEST_HOLE = 0.05


def averages_converge(y: np.ndarray, error: float, tolerance: float = _AGREEMENT) -> bool:
    """Whether they agree over the two halves of y (T, n). A range below `error` is ignored."""
    half = len(y) // 2
    extent = np.ptp(y, axis=0)
    moving = extent > max(_LEAST_RANGE * extent.max(), error)
    if half < _FEWEST_SAMPLES or not moving.any():
        return False
    u = (y - y.min(0))[:, moving] / extent[moving]  # From 0 to 1.
    s = (np.arange(half) + 0.5) / half
    weights = np.exp(-1 / (s * (1 - s)))

    def change(values: np.ndarray) -> np.ndarray:
        return np.abs(weights @ (values[:half] - values[-half:])) / weights.sum()

    # The second moment shows a spiral, whose mean stays put.
    as_number = np.maximum(change(2 * u), change((2 * u - 1) ** 2))
    # This is smooth for an angle that jumps back to 0.
    as_angle = change(np.exp(2j * np.pi * u))
    has_holes = np.diff(np.sort(u, 0), axis=0).max(0) > _WIDEST_HOLE
    as_angle[has_holes] = np.inf
    return bool((np.minimum(as_number, as_angle) < tolerance).all())
