"""The matrices a·A₊ + b·A₋, which are what the engines integrate."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

# The integral of the rate is the growth divided by a, and so is its error. At this share of the
# other terms, it keeps all but two of the solver's digits.
_LEAST_STRETCH = 0.01


class Operator(Protocol):
    """A matrix A that is known by its products."""

    def apply(self, frame: Tensor) -> Tensor: ...
    def apply_transpose(self, frame: Tensor) -> Tensor: ...


@dataclass(frozen=True)
class Generator:
    """L = a·A₊ + b·A₋, where a is `stretch` and b is `turn`.

    Under v̇ = Lv the logarithm of ‖v‖ grows at a·r, where r = v†A₊v/‖v‖² is the rate of v. That
    of the volume of n vectors grows at a·Tr A.
    """

    stretch: float
    turn: float

    def __post_init__(self) -> None:
        least = _LEAST_STRETCH * max(1, abs(self.turn))
        if 0 < abs(self.stretch) < least:
            raise ValueError(
                f"stretch={self.stretch:g} changes lengths too little to read mean rates from "
                f"them. Make it 0, or at least {least:g} in size."
            )

    @property
    def keeps_lengths(self) -> bool:
        """Whether L is antisymmetric, so that growth says nothing of the rates."""
        return self.stretch == 0

    def __call__(self, stability: Operator, frame: Tensor) -> Tensor:
        """LV, with no product that L does not need."""
        of_matrix = (self.stretch + self.turn) / 2
        of_transpose = (self.stretch - self.turn) / 2
        if of_transpose == 0:
            return _scaled(of_matrix, stability.apply(frame))
        # This comes first because it forms a small A, which the other product then uses too.
        total = stability.apply_transpose(frame)
        if of_matrix != 0:
            total = torch.add(total, stability.apply(frame), alpha=of_matrix / of_transpose)
        return _scaled(of_transpose, total)


def _scaled(factor: float, values: Tensor) -> Tensor:
    return values if factor == 1 else factor * values


WHOLE = Generator(stretch=1, turn=1)
"""A: stretch vectors and turn them."""

SYMMETRIC = Generator(stretch=1, turn=0)
"""A₊: stretch vectors without turning them."""

ANTISYMMETRIC = Generator(stretch=0, turn=1)
"""A₋: turn vectors without stretching them."""
