"""Discrete systems."""

import torch
from torch import Tensor

from torchcdm.fields import Map
from torchcdm.systems._checks import Constant, constant, sized


class Henon(Map):
    """(x, y) ← (1 − ax² + y, bx)."""

    def __init__(self, a: Constant = 1.4, b: Constant = 0.3) -> None:
        super().__init__(self._step)
        self.a = constant("a", a)
        self.b = constant("b", b)

    def _step(self, state: Tensor) -> Tensor:
        x, y = sized(self, state, 2).unbind(-1)
        return torch.stack([1 - self.a * x * x + y, self.b * x], -1)


class Logistic(Map):
    """x ← rx(1 − x)."""

    def __init__(self, r: Constant = 4) -> None:
        super().__init__(self._step)
        self.r = constant("r", r)

    def _step(self, x: Tensor) -> Tensor:
        return self.r * x * (1 - x)
