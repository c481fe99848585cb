"""Explicit Runge–Kutta methods, as Butcher tableaus."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from torchcdm.methods.dense import DenseOutput
from torchcdm.methods.method import Method

Row = tuple[float, ...]

# Published coefficients are rounded, to no fewer digits than this.
_ROUNDING = 1e-12


@dataclass(frozen=True, kw_only=True)
class Tableau(Method):
    """With slopes kᵢ = f(t + cᵢh, y + h Σⱼ aᵢⱼkⱼ), a step goes to y + h Σᵢ bᵢkᵢ.

    Attributes:
        order: p, such that the error of one step is of order hᵖ⁺¹.
        nodes: cᵢ, the time of each stage as a fraction of the step.
        stages: aᵢⱼ, a row for each stage, with a weight for each earlier slope.
        weights: bᵢ.
        embedded: the weights of a solution of order p − 1, which make the method adaptive. They
            may go on to the slope at the end of the step, which is the next step's first.
    """

    order: int
    nodes: Row
    stages: tuple[Row, ...]
    weights: Row
    embedded: Row | None = None

    def __post_init__(self) -> None:
        count = len(self.nodes)
        if [len(row) for row in self.stages] != list(range(count)):
            raise ValueError(f"{count} nodes need rows of stages with 0 to {count - 1} entries.")
        if len(self.weights) != count:
            raise ValueError(f"{count} nodes need {count} weights, not {len(self.weights)}.")
        if self.embedded is not None and len(self.embedded) not in (count, count + 1):
            raise ValueError(f"{count} nodes need {count} or {count + 1} embedded weights.")
        for node, row in zip(self.nodes, self.stages, strict=True):
            _require_sum(row, node)
        _require_sum(self.weights, 1)
        _require_sum(self.embedded or self.weights, 1)

    @property
    def adaptive(self) -> bool:
        return self.embedded is not None

    @property
    def evaluations(self) -> int:
        return len(self.nodes)

    @property
    def error_weights(self) -> Row:
        """The estimate of a step's error is h Σᵢ eᵢkᵢ, over the stages and the slope at the end."""
        assert self.embedded is not None
        errors = self._padded(self.weights) - self._padded(self.embedded)
        return tuple(errors.tolist())

    @cached_property
    def dense(self) -> DenseOutput:
        return DenseOutput.of(self.matrix, self.order)

    def tolerance_of_estimate(self, rtol: float) -> float:
        """It is rtol itself, unless the embedded solution is almost as good as the true one.

        On ẏ = λy, with z = λh, Fehlberg's second-order pair estimates z²/512 for an error of z³/6.
        """
        if not self.adaptive:
            return rtol
        p, (error_constant, estimate_constant) = self.order, self._leading_constants
        if min(error_constant, estimate_constant) < _ROUNDING:
            return rtol  # A linear equation does not show the leading terms of this pair.
        longest_z = (rtol / error_constant) ** (1 / (p + 1))
        return min(rtol, estimate_constant * longest_z**p)

    @cached_property
    def _leading_constants(self) -> tuple[float, float]:
        """Of a step's error and of its estimate, on ẏ = λy."""
        p = self.order
        error = self._taylor_term(self.weights, p + 1) - 1 / math.factorial(p + 1)
        return abs(error), abs(self._taylor_term(self.error_weights, p))

    @cached_property
    def matrix(self) -> np.ndarray:
        """aᵢⱼ as a square matrix, with the slope at the end of the step as a last stage."""
        return np.array([self._padded(row) for row in (*self.stages, self.weights)])

    def _padded(self, row: Row) -> np.ndarray:
        return np.pad(np.array(row, dtype=float), (0, len(self.nodes) + 1 - len(row)))

    def _taylor_term(self, weights: Row, power: int) -> float:
        """The coefficient of zᵖᵒʷᵉʳ in h Σᵢ wᵢkᵢ, on ẏ = λy."""
        stages = np.linalg.matrix_power(self.matrix, power - 1).sum(1)
        return float(self._padded(weights) @ stages)


def _require_sum(row: Row, total: float) -> None:
    if abs(math.fsum(row) - total) > _ROUNDING:
        raise ValueError(f"the row {row} of a tableau must add up to {total}.")
