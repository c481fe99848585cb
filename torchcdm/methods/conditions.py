"""Butcher's order conditions, solved for a method's dense output.

Weights b have order p if b·Φ(τ) = 1/γ(τ) for every rooted tree τ with up to p vertices. See
Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, sections II.2 and II.6.
"""

import functools
import math

import numpy as np

Tree = tuple["Tree", ...]  # The subtrees on its root, sorted.

_HERMITE_DEGREE = 3  # The lowest that can match the value and the slope at both ends of a step.
_NEGLIGIBLE = 1e-10  # A residual, singular value or weight that is only round-off.


@functools.cache
def trees(vertices: int) -> tuple[Tree, ...]:
    """Every rooted tree of this size. Each is a smaller tree with one more branch on its root."""
    if vertices == 1:
        return ((),)
    grafts = {
        tuple(sorted((*trunk, branch)))
        for size in range(1, vertices)
        for branch in trees(size)
        for trunk in trees(vertices - size)
    }
    return tuple(sorted(grafts))


def elementary_weights(tree: Tree, matrix: np.ndarray) -> np.ndarray:
    """Φ(τ), with an entry for each stage."""
    branches = (matrix @ elementary_weights(branch, matrix) for branch in tree)
    return math.prod(branches, start=np.ones(len(matrix)))


def density(tree: Tree) -> int:
    """γ(τ)."""
    return _size(tree) * math.prod(map(density, tree))


def continuous_weights(matrix: np.ndarray, highest_order: int) -> np.ndarray:
    """B (degree, stages), for the weights b(θ) = Σⱼ Bⱼ θʲ⁺¹ of the highest order possible.

    The last row of `matrix` holds the method's weights. Any freedom that is left goes to making
    the error of the next order small.
    """
    for order in range(highest_order, 0, -1):
        degree = max(order, _HERMITE_DEGREE)
        blocks = [_order_conditions(matrix, size, degree) for size in range(1, order + 1)]
        conditions = np.concatenate([*blocks, _end_conditions(matrix, degree)])
        solution, freedom, residual = _solve(conditions)
        if residual < _NEGLIGIBLE:
            next_order = _order_conditions(matrix, order + 1, degree)
            left, right = next_order[:, :-1], next_order[:, -1]
            shift, _, _ = _solve(np.column_stack([left @ freedom, right - left @ solution]))
            weights = (solution + freedom @ shift).reshape(degree, -1)
            return np.where(abs(weights) < _NEGLIGIBLE, 0, weights)
    raise ValueError("the weights of a tableau must add up to 1.")


def _size(tree: Tree) -> int:
    return 1 + sum(map(_size, tree))


def _order_conditions(matrix: np.ndarray, vertices: int, degree: int) -> np.ndarray:
    """b(θ)·Φ(τ) = θ^|τ|/γ(τ), for each power of θ, as rows that end with their right side."""
    powers = np.arange(1, degree + 1)
    blocks = []
    for tree in trees(vertices):
        left = np.kron(np.eye(degree), elementary_weights(tree, matrix))
        blocks.append(np.column_stack([left, (powers == vertices) / density(tree)]))
    return np.concatenate(blocks)


def _end_conditions(matrix: np.ndarray, degree: int) -> np.ndarray:
    """The curve ends where the step does, and has the field's slope at both ends."""
    powers, stages = np.arange(1, degree + 1), np.eye(len(matrix))
    value_at_end = np.kron(np.ones(degree), stages), matrix[-1]
    slope_at_start = np.kron(powers == 1, stages), stages[0]
    slope_at_end = np.kron(powers, stages), stages[-1]
    return np.concatenate([*map(np.column_stack, (value_at_end, slope_at_start, slope_at_end))])


def _solve(conditions: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The least-squares solution, a basis of the null space as columns, and the worst residual."""
    left, right = conditions[:, :-1], conditions[:, -1]
    u, singular_values, vh = np.linalg.svd(left, full_matrices=len(left) < left.shape[1])
    rank = int((singular_values > _NEGLIGIBLE).sum())
    solution = vh[:rank].T @ (u[:, :rank].T @ right / singular_values[:rank])
    return solution, vh[rank:].T, float(abs(left @ solution - right).max())
