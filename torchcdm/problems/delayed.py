"""Delay differential equations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

from torch import Tensor

from torchcdm.methods import Solver
from torchcdm.methods.stepping import points_of_step
from torchcdm.problems.grid import OnGrid

# A ratio of two times that is this near to a simple one is that one, even in float32.
_SAME_RATIO = 1e-6
# Steps are shortened by up to this factor, if they can then divide every delay.
_MOST_SHORTENING = 4


@dataclass(frozen=True)
class Delayed(OnGrid):
    """ẋ = f(t, x(t), x(t − τ), ...). The state is the history over the longest delay.

    It is held as rows of values at even times, from the present back. Those of one step fix its
    polynomial. The system's field is the map of one step, which adds rows and drops the oldest.
    """

    name = "delay equation"
    noun = "delay equation"

    dt: float = 1.0  # The longest step that was asked for, or chosen.
    intervals: int = 1  # How many steps the history covers.
    axes: int = 1  # How many one member's present state has. The axis of rows comes before them.
    delays: tuple[float, ...] | None = None  # None if they vary among the members, or are learnt.
    past_scale: float = 1.0  # Every row but the present is held multiplied by this.

    @property
    def points(self) -> int:
        """How many rows one step adds."""
        return points_of_step(self.tableau)

    @property
    def rows(self) -> int:
        return self.intervals * self.points + 1

    def with_mean_square_norm(self) -> "Delayed":
        """With ‖v‖² = |v(t)|² + the mean of |v|² over the past, whatever the step.

        Growth over a finite time depends on the norm, though the exponents do not.
        """
        return replace(self, past_scale=(self.rows - 1) ** -0.5)

    def pinned(self, solver: Solver) -> Solver:
        return replace(solver, method=self.scheme, dt=self.dt)

    def variables(self, size: int) -> int:
        return size // self.rows

    def require_columns(self, k: int, size: int) -> None:
        most = (self.intervals + 1) * self.variables(size)
        if k > most:
            raise ValueError(
                f"with steps of {self.step:.3g} the history has room for {most} exponents, but "
                f"k is {k}. Use a smaller dt, or leave it out."
            )

    def displacement(self, value: Tensor, x: Tensor) -> Tensor:
        return (value - x) / self.step

    def growth_rates(self, eigenvalues: Tensor) -> Tensor:
        return eigenvalues.abs().log() / self.step

    def volume_rate(self, matrix: Tensor) -> Tensor:
        """NaN: there is no end to the exponents, and they have no sum."""
        return matrix.new_full(matrix.shape[:1], math.nan)

    def true_collapses(self, lost: Tensor) -> Tensor:
        """All: a past that the field does not feel is forgotten."""
        return lost


def dividing_step(dt: float, delays: Sequence[float]) -> float:
    """The longest step up to dt that divides all the delays if it can, or else the longest one.

    The kinks that a history starts then fall between steps, and cost no order.
    """
    longest, dt = max(delays), min(dt, *delays)
    most_parts = math.ceil(_MOST_SHORTENING * longest / dt)
    ratios = [Fraction(delay / longest).limit_denominator(most_parts) for delay in delays]
    parts = math.lcm(*(ratio.denominator for ratio in ratios))
    pairs = zip(ratios, delays, strict=True)
    are_simple = all(math.isclose(r * longest, delay, rel_tol=_SAME_RATIO) for r, delay in pairs)
    unit = longest / parts if are_simple and parts <= most_parts else longest
    return unit / steps_to_cover(unit, dt)


def steps_to_cover(span: float, step: float) -> int:
    return math.ceil(span / step * (1 - _SAME_RATIO))
