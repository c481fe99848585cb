"""Fourier transforms, as products with constant matrices.

Everything is made of two real maps, which are each other's transposes. For n points:

    analysis   Z_k = Σ_j x_j exp(−2πi·jk/n),      for k from 0 to n/2
    synthesis  x_j = Re Σ_k Z_k exp(2πi·jk/n),    over the same k

A long transform is split once, as Cooley and Tukey do: with n = n₁n₂ and j = n₂j₁ + j₂, it is a
transform over j₁, and then for each k mod n₁ a small matrix over j₂.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.graph import ZERO, Graph
from torchcdm.compiler.ops import blocked
from torchcdm.compiler.ops.product import matmul
from torchcdm.compiler.primitives import Ids
from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.rules import complex_rule
from torchcdm.compiler.values import Complex, Values

# Below this length, one matrix is faster than two steps.
_SHORTEST_SPLIT = 48
_LONGEST_MATRIX = 2048  # A prime length cannot be split, and its matrix grows as the square.
_COST_OF_A_RESULT = 6  # Of starting and storing a sum, in multiply-adds.
_ONE_VECTOR_PENALTY = 1.5  # Rows of one vector need a load for every multiply-add.
_ROUND_OFF = 1e-15  # A sine or cosine below this is exactly zero.


@complex_rule("_fft_r2c")
def real_to_complex(x: Complex, axes: list[int], normalisation: int, onesided: bool) -> Complex:
    lengths = [x.real.shape[axis] for axis in axes]
    if not onesided:
        return complex_to_complex(x, axes, normalisation, forward=True)
    scale = _scale(math.prod(lengths), normalisation)
    z = _along(axes[-1], x, lambda rows: _analysis(rows.real, scale))
    return complex_to_complex(z, axes[:-1], normalisation=0, forward=True)


@complex_rule("_fft_c2r")
def complex_to_real(z: Complex, axes: list[int], normalisation: int, n: int) -> Values:
    lengths = [*(z.real.shape[axis] for axis in axes[:-1]), n]
    k = np.arange(n // 2 + 1)
    weights = np.where(2 * k % n, 2, 1) * _scale(math.prod(lengths), normalisation)
    z = complex_to_complex(z, axes[:-1], normalisation=0, forward=False)
    rows = z.map(lambda part: part.moveaxis(axes[-1], -1)[..., k])
    return _synthesis(rows, n, weights).moveaxis(-1, axes[-1])


@complex_rule("_fft_c2c")
def complex_to_complex(z: Complex, axes: list[int], normalisation: int, forward: bool) -> Complex:
    for axis in axes:
        z = _along(axis, z, lambda rows: _transform(rows, normalisation, forward))
    return z


def _scale(n: int, normalisation: int) -> float:
    """torch numbers its normalisations: by nothing, by √n, and by n."""
    return n ** (-normalisation / 2)


def _along(axis: int, z: Complex, transform: Callable[[Complex], Complex]) -> Complex:
    rows = transform(z.map(lambda part: part.moveaxis(axis, -1)))
    return rows.map(lambda part: part.moveaxis(-1, axis))


def _transform(z: Complex, normalisation: int, forward: bool) -> Complex:
    """Along the last axis. The two parts of the result are apart, so an unused one costs nothing.

    That matters, since autograd writes the derivative of a real transform with complex ones.
    """
    n = z.real.shape[-1]
    scale, j = _scale(n, normalisation), np.arange(n)
    if z.imag.is_zero:
        half = _analysis(z.real, scale)
        whole = _joined(half, half.conj().map(lambda part: part[..., n - j[n // 2 + 1 :]]))
        return whole if forward else whole.conj()
    if forward:
        z = z.map(lambda part: part[..., -j])
    return Complex(_real_part(z, scale), _real_part(Complex(z.imag, -z.real), scale))


def _real_part(z: Complex, scale: float) -> Values:
    """Re Σ_k z_k exp(2πi·jk/n) over all k. The term n − k acts as its conjugate would at k."""
    n = z.real.shape[-1]
    k = np.arange(n // 2 + 1)
    mirrored = z.map(lambda part: part.like(np.where(2 * k % n, part.ids[..., -k], ZERO))).conj()
    return _synthesis(z.map(lambda part: part[..., k]) + mirrored, n, np.full(len(k), scale))


def _joined(first: Complex, second: Complex) -> Complex:
    real = np.concatenate([first.real.ids, second.real.ids], -1)
    imag = np.concatenate([first.imag.ids, second.imag.ids], -1)
    return Complex(first.real.like(real), first.real.like(imag))


def _analysis(x: Values, scale: float) -> Complex:
    graph, (*leading, n) = x.graph, x.shape
    plan = _Plan.of(n, graph.width, np.full(n // 2 + 1, scale))
    rows = x.ids.reshape(-1, plan.n1, plan.n2)
    if plan.n1 > 1 and not x.is_constant:
        first = np.broadcast_to(graph.constant(plan.first), (len(rows), *plan.first.shape))
        rows = blocked.by_variables(graph, first, rows)
    elif plan.n1 > 1:
        rows = matmul(x.lift(plan.first), x.like(rows)).ids
    blocks = rows.reshape(len(rows), len(plan.second), -1).swapaxes(0, 1)
    slots = matmul(x.like(blocks), x.lift(plan.second)).moveaxis(0, 1).reshape(len(rows), -1)
    real, imag = (slots[:, places].reshape(*leading, -1) for places in plan.slots)
    return Complex(real, imag)


def _synthesis(z: Complex, n: int, weights: np.ndarray) -> Values:
    """With each Z_k multiplied by its weight."""
    graph, leading = z.real.graph, z.real.shape[:-1]
    plan = _Plan.of(n, graph.width, weights)
    count = math.prod(leading)
    slots = np.full((count, len(plan.second) * plan.second.shape[2]), ZERO)
    for part, places in zip((z.real, z.imag), plan.slots, strict=True):
        slots[:, places] = part.ids.reshape(count, -1)
    blocks = z.real.like(slots.reshape(count, len(plan.second), -1).swapaxes(0, 1))
    rows = matmul(blocks, blocks.lift(plan.second).mT).moveaxis(0, 1).reshape(count, -1, plan.n2)
    if plan.n1 > 1:
        rows = _transposed_first_step(graph, plan, rows)
    return rows.reshape(*leading, n)


def _transposed_first_step(graph: Graph, plan: "_Plan", rows: Values) -> Values:
    if rows.is_constant:
        return matmul(rows.lift(plan.first.T), rows)
    first = np.broadcast_to(graph.constant(plan.first.T), (len(rows.ids), *plan.first.T.shape))
    return rows.like(blocked.by_variables(graph, first, rows.ids))


@dataclass(frozen=True)
class _Plan:
    """The analysis of n₁n₂ points.

    Attributes:
        first: (2·blocks, n₁), the real and the imaginary part of the transform over j₁.
        second: (blocks, inputs, outputs), from one block of that to its frequencies.
        slots: (2, n/2 + 1), where the two parts of each Z_k are among all blocks' outputs.
    """

    n1: int
    n2: int
    first: np.ndarray
    second: np.ndarray
    slots: Ids

    @classmethod
    def of(cls, n: int, width: int, weights: np.ndarray) -> "_Plan":
        n1 = _first_length(n, width)
        n2, blocks = n // n1, n1 // 2 + 1
        if n2 > _LONGEST_MATRIX:
            raise Unfusable(f"on {n} points")
        k = np.arange(n // 2 + 1)
        # The transform of real numbers over j₁ is conjugate at n₁ − k₁, so half of it serves.
        block = np.minimum(k % n1, -k % n1)
        conjugate = np.where(block == k % n1, 1, -1)
        rank = np.array([np.count_nonzero(block[:i] == block[i]) for i in k])
        outputs = int(rank.max()) + 1

        twiddles = weights[:, None] * _roots_of_unity(np.outer(k, np.arange(n2)), n)
        if n1 > 1:  # The block's imaginary parts follow its real ones.
            twiddles = np.concatenate([twiddles, 1j * conjugate[:, None] * twiddles], 1)
        second = np.zeros((blocks, twiddles.shape[1], 2 * outputs))
        second[block, :, rank] = twiddles.real
        second[block, :, outputs + rank] = twiddles.imag

        roots = _roots_of_unity(np.outer(np.arange(blocks), np.arange(n1)), n1)
        first = np.stack([roots.real, roots.imag], 1).reshape(-1, n1)
        slots = 2 * outputs * block + rank
        return cls(n1, n2, first, second, np.stack([slots, outputs + slots]))


def _roots_of_unity(powers: Ids, n: int) -> np.ndarray:
    roots = np.exp(-2j * np.pi * (powers % n) / n)
    real, imag = (np.where(abs(part) < _ROUND_OFF, 0, part) for part in (roots.real, roots.imag))
    return real + 1j * imag


def _first_length(n: int, width: int) -> int:
    """The n₁ that costs the least, where rows are whole vectors. 1 is for no split."""

    def product_cost(rows: int, depth: int, length: int) -> float:
        penalty = _ONE_VECTOR_PENALTY if length <= width else 1
        return penalty * rows * (depth + _COST_OF_A_RESULT) * (length + -length % width)

    def cost(n1: int) -> float:
        n2, blocks = n // n1, n1 // 2 + 1
        if n1 == 1:
            return product_cost(1, n, n + 2)
        return product_cost(2 * blocks, n1, n2) + product_cost(blocks, 2 * n2, 2 * n2)

    divisors = [n1 for n1 in range(1, n // 2) if n % n1 == 0] if n >= _SHORTEST_SPLIT else [1]
    return min(divisors, key=cost)
