"""The packed state y = (x, the frame's columns, running integrals) that torchdiffeq integrates."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.engines.orthonormal import factor, is_lost, polish
from torchcdm.engines.tangent import Task
from torchcdm.fields import Stability


class Vectors(NamedTuple):
    """The parts of a `Tangent` that carry gradients."""

    x: Tensor
    frame: Tensor
    coefficients: Tensor


def with_stand_ins(vectors: Vectors, alive: Tensor | None) -> Vectors:
    """A living member in the place of each failed one keeps NaN out of shared gradients."""
    if alive is None:
        return vectors
    first = alive.byte().argmax()[None]
    return Vectors(*(where_alive(alive, v, v.detach().index_select(0, first)) for v in vectors))


def where_alive(alive: Tensor, values: Tensor, otherwise: Tensor | float) -> Tensor:
    return values.where(alive.view(-1, *[1] * (values.ndim - 1)), otherwise)


@dataclass(frozen=True)
class Packing:
    """For states of n variables, each with k columns of this length."""

    task: Task
    n: int
    length: int
    k: int

    @property
    def size(self) -> int:
        return self.n + self.k * self.length + self.task.sums(self.k)

    def pack(self, x: Tensor, frame: Tensor) -> Tensor:
        return torch.cat([x, frame.mT.flatten(1), x.new_zeros(len(x), self.task.sums(self.k))], 1)

    def unpack(self, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        x, columns, sums = y.split([self.n, self.k * self.length, self.task.sums(self.k)], 1)
        return x, columns.unflatten(1, (self.k, self.length)).mT, sums

    def derivative(self, linearize: Callable[[Tensor], Stability], y: Tensor) -> Tensor:
        """ẏ for a flow, and the next y for a map."""
        x, frame, _ = self.unpack(y)
        stability = linearize(x)
        velocity, *stretched = self.task.velocities(stability, frame)
        parts = [stability.value, velocity.mT.flatten(1)]
        parts += [stability.trace()[:, None]] if self.task.trace else []
        return torch.cat(parts + [(frame.mT @ v).flatten(1) for v in stretched], 1)

    def error_ratios(
        self, error: Tensor, y: Tensor, z: Tensor, rtol: float, atol: Tensor
    ) -> Tensor:
        """Each member's worst ratio of error to tolerance, in a step from y to z.

        The state, each column and the sums have their own scales. It is infinite in place of NaN.
        """
        x, frame, sums = self.unpack(torch.maximum(y.abs(), z.abs()))
        lengths = frame.amax(1, keepdim=True).expand_as(frame).mT.flatten(1)
        allowed = torch.cat([rtol * x + atol[:, None], rtol * lengths, rtol * (1 + sums)], 1)
        return (error.abs() / allowed).amax(1).nan_to_num(torch.inf, torch.inf)

    def orthonormalise(self, y: Tensor, coefficients: Tensor) -> tuple[Vectors, Tensor, Tensor]:
        """Also returns the growth, and how distorted each frame had become."""
        x, frame, sums = self.unpack(y)
        size, k, c = coefficients.shape
        if not k:
            return Vectors(x, frame, coefficients), sums, y.new_ones(size)
        if self.task.turns:
            q = polish(frame)
            growth = torch.cat([y.new_zeros(size, 2 * k + c), sums], 1)
            broken = ~q.isfinite().all(2).all(1)
            x = x.where(~broken[:, None], torch.nan)
            return Vectors(x, q, coefficients), growth, y.new_ones(size)
        q, r = factor(frame)
        lengths, diagonal = vector_norm(frame.detach(), dim=1), r.diagonal(0, 1, 2)
        lost = is_lost(frame.detach(), r.detach())
        diagonal = diagonal.where(~lost, torch.finfo(y.dtype).eps * lengths)
        carried = r @ coefficients
        scales = vector_norm(carried, dim=1)
        carried = carried / scales.where(scales > 0, 1)[:, None]
        growth = torch.cat([_log(diagonal), lost.to(y.dtype), _log(scales), sums], 1)
        with torch.no_grad():
            distortions = torch.maximum(lengths / diagonal, (diagonal.log().abs() / 4).exp())
            distortions = distortions.where(~lost, math.inf).where(lengths.isfinite(), math.nan)
        return Vectors(x, q, carried), growth, distortions.amax(1)


def _log(values: Tensor) -> Tensor:
    """ln, with a zero gradient at zero."""
    return values.where(values != 0, 1).log().where(values != 0, -math.inf)
