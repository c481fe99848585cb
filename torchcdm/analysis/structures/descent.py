"""Newton's method for many systems of equations F(u) = 0 at once, from far away.

Each step minimises ‖F + Jδ‖² + θ‖F‖²‖δ‖². This damping of Levenberg and Marquardt's method vanishes
with F. So it converges quadratically, even onto a line of solutions. Where there is no solution, it
ends at a minimum of ‖F‖. The unknowns must be scaled to a size of about 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torchcdm.analysis.structures.members import root_mean_square

_FIRST_CAUTION = 0.1  # θ. A step is at most 1/(2√θ) long, so the first is about the unknowns' size.
# θ changes by this factor if the gain is below or above these shares of what J promised. A step
# that gains nothing is shortened by it too.
_CAUTION_FACTOR = 4.0
_POOR_GAIN, _GOOD_GAIN = 0.25, 0.75
_SLOW_SHRINKING = 0.05  # At a double root each step is half of the last, or less in round-off.
# Beside J's largest entry. With less, round-off would send a step along a line of solutions.
LEAST_DAMPING = 1e-10


class Linearization(Protocol):
    """F and its Jacobian J at M points."""

    @property
    def residual(self) -> Tensor: ...

    def solve(self, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """The δ that minimises ‖residual + Jδ‖² + damping²‖δ‖², and Jδ."""


@dataclass(frozen=True)
class DenseLinearization:
    residual: Tensor  # (M, r)
    matrix: Tensor  # (M, r, u)

    def solve(self, residual: Tensor, damping: Tensor) -> tuple[Tensor, Tensor]:
        """By QR of J over the damping, which does not square J's condition number."""
        matrix, unknowns = self.matrix.nan_to_num(0, 0, 0), self.matrix.shape[2]
        floor = LEAST_DAMPING * matrix.abs().amax((1, 2)) + torch.finfo(matrix.dtype).tiny ** 0.5
        ridge = damping.nan_to_num(1, 1).maximum(floor)[:, None].expand(-1, unknowns)
        target = torch.cat([-residual.nan_to_num(0, 0, 0), torch.zeros_like(ridge)], 1)
        stacked = torch.cat([matrix, ridge.diag_embed()], 1)
        step = torch.linalg.lstsq(stacked, target[..., None], driver="gels").solution
        return step[..., 0], (matrix @ step)[..., 0]


@dataclass(frozen=True)
class Limits:
    """When a descent ends."""

    iterations: int
    step: float  # The shortest that is worth taking, beside the unknowns.
    progress: float  # The least share by which a step must lower ‖F‖, unless θ held it back.


@dataclass(frozen=True)
class Descent:
    """Where each of M descents ended."""

    u: Tensor
    norm: Tensor  # The root mean square of F. It is infinite if the start was outside F's domain.
    last_step: Tensor  # The length of the last one that was taken, beside the unknowns.
    is_linear: Tensor  # Whether its steps shrank only slowly in the end, as at a multiple root.


def descend(
    linearize: Callable[[Tensor, Tensor], Linearization], start: Tensor, limits: Limits
) -> Descent:
    """`linearize(rows, u)` evaluates the systems in these rows of `start`, which are on the CPU."""
    u, step = start.clone(), torch.zeros_like(start)
    norm = start.new_full((len(start),), torch.inf)
    caution, last_step = torch.full_like(norm, _FIRST_CAUTION), torch.zeros_like(norm)
    rows = torch.arange(len(start), device="cpu")
    linear = linearize(rows, u)
    residual, image = linear.residual.clone(), torch.zeros_like(linear.residual)
    step_before = last_step.clone()

    for _ in range(limits.iterations):
        old, new = norm[rows], root_mean_square(linear.residual, 1)
        promised = root_mean_square(residual[rows] + image[rows], 1)
        is_better, gain = new < old, (old - new) / (old - promised)
        is_poor, is_good = ~is_better | (gain < _POOR_GAIN), is_better & (gain > _GOOD_GAIN)
        caution[rows] *= _CAUTION_FACTOR ** (is_poor.to(new) - is_good.to(new))

        moved = rows[is_better.cpu()]
        u[moved] += step[moved]
        step_before[moved] = last_step[moved]
        last_step[moved] = _length(step[moved], u[moved])
        norm[moved], residual[moved] = new[is_better], linear.residual[is_better]

        fresh_step, fresh_image = linear.solve(linear.residual, caution[rows].sqrt() * new)
        step[rows] = fresh_step.where(is_better[:, None], step[rows] / _CAUTION_FACTOR)
        image[rows] = fresh_image.where(is_better[:, None], image[rows] / _CAUTION_FACTOR)

        has_stalled = is_better & ~is_good & (new > (1 - limits.progress) * old)
        rows = rows[((_length(step[rows], u[rows]) > limits.step) & ~has_stalled).cpu()]
        if not len(rows):
            break
        linear = linearize(rows, u[rows] + step[rows])
    return Descent(u, norm, last_step, last_step > _SLOW_SHRINKING * step_before)


def _length(step: Tensor, u: Tensor) -> Tensor:
    return (step.abs() / (1 + u.abs())).amax(1)
