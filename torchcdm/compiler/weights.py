"""The real constants of a trace. A program depends on their shapes, and not on their values."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcdm.compiler.refusal import Unfusable
from torchcdm.fields import never_compiled
from torchcdm.fields.tracing import storage


class Origin(NamedTuple):
    """The tensor that a constant was copied from, with its storage and version at the time."""

    tensor: Tensor
    place: int
    version: int | None  # Only if it is learnt.

    @property
    def is_learnt(self) -> bool:
        return self.version is not None

    @property
    def has_another_history(self) -> bool:
        return self.tensor._version != self.version and not self.tensor.is_leaf


@dataclass(frozen=True, eq=False)
class Weight:
    """A real tensor, or one part of a complex one.

    Attributes:
        copy: its values when they were read. The traced calls hold views of this.
        is_learnt: whether the tensor that it was copied from wants a gradient.
        part: 0 for a real part, 1 for an imaginary part, and None for a real tensor.
    """

    copy: Tensor
    is_learnt: bool
    part: int | None

    def form(self) -> Hashable:
        return self.copy.shape, self.copy.stride(), self.part, self.is_learnt

    def of(self, tensor: Tensor) -> Tensor:
        """Its part of the copy, or of a view of that."""
        if self.part is None:
            return tensor
        return torch.view_as_real(tensor.resolve_conj())[..., self.part]


def weights_of(copy: Tensor, is_learnt: bool) -> Iterator[Weight]:
    """A part that is all 0 or all 1 is no weight, unless it is learnt: it saves arithmetic."""
    for part in (0, 1) if copy.is_complex() else (None,):
        weight = Weight(copy, is_learnt, part)
        if is_learnt or not _is_zero_or_one(weight.of(copy)):
            yield weight


def joined(weights: list[Weight], origins: dict[int, Origin], like: Tensor) -> Tensor:
    """All their values in one vector, through which gradients reach their origins."""
    learnt = [origins[storage(weight.copy)] for weight in weights if weight.is_learnt]
    if any(origin.has_another_history for origin in learnt):
        raise Unfusable("the field changes a learnt tensor in place after reading it")
    return _Joined.apply(weights, like.detach(), *(origin.tensor for origin in learnt))


class _Joined(torch.autograd.Function):
    """It reads only the copies. A sharded model has freed the originals' memory by now."""

    @staticmethod
    def forward(ctx: Any, weights: list[Weight], like: Tensor, *originals: Tensor) -> Tensor:
        ctx.forms = [(w.copy.shape, w.copy.dtype, w.part, w.is_learnt) for w in weights]
        parts = [weight.of(weight.copy).reshape(-1).to(like) for weight in weights]
        return torch.cat([like.new_zeros(0), *parts])

    @staticmethod
    @never_compiled
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        parts = cotangents[0].split([shape.numel() for shape, *_ in ctx.forms])
        gradients = []
        for (shape, dtype, part, is_learnt), values in zip(ctx.forms, parts, strict=True):
            if is_learnt:
                gradient = values.reshape(shape).to(dtype)
                gradients.append(1j * gradient if part == 1 else gradient)
        return None, None, *gradients


def _is_zero_or_one(values: Tensor) -> bool:
    if not values.numel():
        return True
    first = float(values[(0,) * values.ndim])
    return first in (0, 1) and bool((values == first).all())
