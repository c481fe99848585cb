"""The equations of an equilibrium, in units that make their unknowns and their sides about 1."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcdm.analysis.structures.descent import LEAST_DAMPING, DenseLinearization
from torchcdm.fields import Stability
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points, ScatteredField

# Up to the first n, A is formed. Up to the second, it is formed if products with it do not suffice.
_ALWAYS_DENSE = 64
LARGEST_DENSE = 2048
# Conjugate gradients end when the gradient has fallen so far, or else after so many products.
_GRADIENT_TOLERANCE = 1e-5
_MOST_PRODUCTS = 400
_PROBES = 4  # Random directions, which measure a row of the Jacobian without forming it.


@dataclass
class Balance:
    """F = displacement/weights as a function of u = x/scales, for a field frozen at the time t."""

    field: ScatteredField
    t: float
    members: Tensor  # (M,), on the CPU.
    scales: Tensor  # (n,)
    weights: Tensor  # (M, n)
    needs_matrix: bool = False  # Whether products have failed to solve it.
    is_exact: bool = True  # Whether every linear solve so far has converged.

    def linearize(self, rows: Tensor, u: Tensor) -> "LocalBalance":
        times = torch.full((len(rows),), self.t, dtype=torch.float64, device="cpu")
        x = u * self.scales
        stability = self.field.stability(Points(times, self.members[rows], x))
        return LocalBalance(self, stability, x, self.weights[rows])


@dataclass
class LocalBalance:
    """A `Linearization` of a `Balance`."""

    balance: Balance
    stability: Stability
    x: Tensor
    weights: Tensor

    @cached_property
    def residual(self) -> Tensor:
        return self._displacement(self.stability.value, self.x) / self.weights

    def apply(self, step: Tensor) -> Tensor:
        """Jδ."""
        v = step * self.balance.scales
        return self._displacement(self.stability.apply(v[..., None])[..., 0], v) / self.weights

    def apply_transpose(self, residual: Tensor) -> Tensor:
        v = residual / self.weights
        pulled = self.stability.apply_transpose(v[..., None])[..., 0]
        return self._displacement(pulled, v) * self.balance.scales

    def row_sizes(self) -> Tensor:
        """About how large each equation's terms are, (M, n)."""
        sizes = 1 + (self.x / self.balance.scales).abs()
        slopes = [self.apply(sizes * noise(sizes, seed)).abs() for seed in range(_PROBES)]
        return self.residual.abs() + torch.stack(slopes).amax(0)

    def solve(self, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        n = self.x.shape[1]
        if n > _ALWAYS_DENSE and not self.balance.needs_matrix:
            step, is_solved = self._conjugate_gradients(residual, damping)
            if is_solved or n > LARGEST_DENSE:
                self.balance.is_exact &= is_solved
                return step, self.apply(step)
            self.balance.needs_matrix = True
        identity = torch.eye(n, dtype=self.x.dtype, device=self.x.device)
        matrix = self._displacement(self.stability.matrix(), identity)
        scaled = matrix * self.balance.scales / self.weights[..., None]
        return DenseLinearization(residual, scaled).solve(residual, damping)

    def _conjugate_gradients(self, residual: Tensor, damping: Tensor) -> tuple[Tensor, bool]:
        """On the normal equations, by products with J and Jᵀ alone. Also says if all converged."""
        size = residual.abs().amax(1, keepdim=True).nan_to_num(0, 0)
        left = (-residual / size).nan_to_num(0, 0, 0)
        ridge = damping.nan_to_num(1, 1).clamp(min=LEAST_DAMPING)[:, None] ** 2
        step = torch.zeros_like(left)
        direction = gradient = self.apply_transpose(left).nan_to_num(0, 0, 0)
        slope = _square(gradient)
        enough = _GRADIENT_TOLERANCE**2 * slope
        for _ in range(_MOST_PRODUCTS):
            is_open = slope > enough
            if not is_open.any():
                return step * size, True
            image = self.apply(direction)
            length = (slope / (_square(image) + ridge * _square(direction))).where(is_open, 0)
            step, left = step + length * direction, left - length * image
            gradient = self.apply_transpose(left) - ridge * step
            turn = (_square(gradient) / slope).where(is_open, 0)
            direction, slope = gradient.where(is_open, 0) + turn * direction, turn * slope
        return step * size, False

    def _displacement(self, value: Tensor, x: Tensor) -> Tensor:
        return self.balance.field.system.problem.displacement(value, x)


def _square(vectors: Tensor) -> Tensor:
    return vectors.square().sum(1, keepdim=True)
