"""One Runge–Kutta step in plain torch, so that autograd gives the Jacobian of the step itself."""

from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from torchcdm.methods.tableau import Tableau

Velocity = Callable[[float, Tensor], Tensor]
"""The slope at a state, given the fraction of the step that has passed."""


def next_state(tableau: Tableau, velocity: Velocity, x: Tensor, h: float | Tensor) -> Tensor:
    slopes = _slopes(tableau.nodes, tableau.stages, velocity, x, h)
    return _advanced(x, h, tableau.weights, slopes)


def points_of_step(tableau: Tableau) -> int:
    """How many evenly spaced states, after the first, fix the polynomial of a step."""
    return len(tableau.dense.weights)


def states_within(tableau: Tableau, velocity: Velocity, x: Tensor, h: float) -> list[Tensor]:
    """Those states, by the method's dense output. The last is the end of the step."""
    dense, count = tableau.dense, points_of_step(tableau)
    nodes = (*tableau.nodes, 1, *dense.nodes)
    rows = (*tableau.stages, tableau.weights, *dense.stages)
    slopes = _slopes(nodes, rows, velocity, x, h)
    powers = np.arange(1, count + 1)
    inner = [((j / count) ** powers @ dense.weights).tolist() for j in range(1, count)]
    return [_advanced(x, h, weights, slopes) for weights in (*inner, tableau.weights)]


def weighted_sum(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    """Of the first terms, as many as there are weights. Those of weight zero are not read."""
    first, *rest = (weight * term for weight, term in zip(weights, terms, strict=False) if weight)
    return sum(rest, first)


def _slopes(
    nodes: Sequence[float],
    rows: Sequence[Sequence[float]],
    velocity: Velocity,
    x: Tensor,
    h: float | Tensor,
) -> list[Tensor]:
    slopes: list[Tensor] = []
    for node, row in zip(nodes, rows, strict=True):
        slopes.append(velocity(node, _advanced(x, h, row, slopes)))
    return slopes


def _advanced(
    x: Tensor, h: float | Tensor, weights: Sequence[float], slopes: list[Tensor]
) -> Tensor:
    return x + h * weighted_sum(weights, slopes) if any(weights) else x
