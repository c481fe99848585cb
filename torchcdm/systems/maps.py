"""Discrete systems."""

import torch
from torch import Tensor

from torchcdm.errors import checked_keywords
from torchcdm.fields import Map
from torchcdm.systems._checks import Constant, constant, sized


@checked_keywords
class Henon(Map):
    """The map of Hénon (1976), (x, y) ← (1 − ax² + y, bx), for states of shape (..., 2).

    Args:
        a: the strength of the fold.
        b: minus the determinant of the Jacobian, so that areas shrink by |b| at each step.

    >>> Henon(a=1.5, b=0.25)(torch.tensor([1.0, 0.0])).tolist()
    [-0.5, 0.25]
    """

    def __init__(self, a: Constant = 1.4, b: Constant = 0.3) -> None:
        super().__init__(self._step)
        self.a = constant("a", a)
        self.b = constant("b", b)

    def _step(self, state: Tensor) -> Tensor:
        x, y = sized(self, state, 2).unbind(-1)
        return torch.stack([1 - self.a * x * x + y, self.b * x], -1)


@checked_keywords
class Logistic(Map):
    """The logistic map x ← rx(1 − x), for states of any shape, entry by entry.

    Args:
        r: the rate of growth. At 4 the Lyapunov exponent is ln 2.

    >>> Logistic()(torch.tensor([0.25])).tolist()
    [0.75]
    """

    def __init__(self, r: Constant = 4) -> None:
        super().__init__(self._step)
        self.r = constant("r", r)

    def _step(self, x: Tensor) -> Tensor:
        return self.r * x * (1 - x)
