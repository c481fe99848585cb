"""Dense output: the state between the ends of a step, as accurate as the step's own error estimate.

Most tableaus have such a curve among their own slopes. One of high order has not, and is raised an
order at a time by further slopes on the curve so far. That is the bootstrapping of Enright,
Jackson, Nørsett and Thomsen (1986).
"""

from dataclasses import dataclass

import numpy as np

from torchcdm.methods.conditions import continuous_weights

# The value at the end and the slopes at both ends fix so many coefficients of the curve.
_END_CONDITIONS = 3


@dataclass(frozen=True)
class DenseOutput:
    """The state at t + θh is y + h Σᵢ Σⱼ Bⱼᵢ θʲ⁺¹kᵢ, which has a continuous derivative.

    The slopes kᵢ are those of the stages, that at the end of the step, and the further ones.

    Attributes:
        weights: B.
        nodes: the time of each further slope, as a fraction of the step.
        stages: for each, the weights of the slopes before it.
    """

    weights: np.ndarray
    nodes: tuple[float, ...] = ()
    stages: tuple[tuple[float, ...], ...] = ()

    @classmethod
    def of(cls, matrix: np.ndarray, order: int) -> "DenseOutput":
        """For a method of this order, whose weights are the last row of `matrix`."""
        dense = cls(continuous_weights(matrix, order))
        while len(dense.weights) < order - 1:
            dense = dense._raised(matrix[-1])
        return dense

    def _raised(self, step_weights: np.ndarray) -> "DenseOutput":
        """The curve of one degree more that has the field's slope at some points of this one."""
        degree, known = len(self.weights) + 1, self.weights.shape[1]
        count, powers = degree - _END_CONDITIONS, np.arange(1, degree + 1)
        # Nodes that lie evenly about the middle of the step could leave the curve undetermined.
        nodes = (np.arange(1, count + 1) / (count + 1)) ** 2
        stages = nodes[:, None] ** powers[:-1] @ self.weights

        slopes = np.eye(known + count)
        end_slope = len(step_weights) - 1
        given = [np.pad(step_weights, (0, len(slopes) - len(step_weights)))]
        given += [slopes[0], slopes[end_slope], *slopes[known:]]
        derivatives = [powers * theta ** (powers - 1) for theta in (0.0, 1.0, *nodes)]
        weights = np.linalg.solve(np.array([np.ones(degree), *derivatives]), np.array(given))
        return DenseOutput(
            weights,
            (*self.nodes, *nodes.tolist()),
            (*self.stages, *map(tuple, stages.tolist())),
        )
