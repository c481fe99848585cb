"""What the library needs to know of any way to take a step."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torchcdm.methods import control


class Method(ABC):
    """A way to take one step. Each engine has a stepper for each subclass that it can run."""

    order: int
    safety = control.SAFETY

    @property
    @abstractmethod
    def adaptive(self) -> bool:
        """Whether it chooses its own steps."""

    @property
    @abstractmethod
    def evaluations(self) -> int:
        """About how many times one step evaluates the field."""

    @property
    def estimate_order(self) -> int:
        """The power of the step with which its estimate of the error grows."""
        return self.order

    @property
    def uses_tolerance(self) -> bool:
        return self.adaptive

    def tolerance_of_estimate(self, rtol: float) -> float:
        """What its estimate of the error must stay below, for the error to stay below rtol."""
        return rtol


@dataclass(frozen=True)
class Iteration(Method):
    """x ← f(x), the step of a map. It makes no error but round-off."""

    order = 1
    adaptive = False
    evaluations = 1


@dataclass(frozen=True)
class Adams(Method):
    """torchdiffeq's Adams–Bashforth method, with Moulton's corrector if it is `implicit`."""

    implicit: bool

    order = 4
    adaptive = False
    evaluations = 4  # It begins again with RK4 steps after each orthonormalisation.

    @property
    def uses_tolerance(self) -> bool:
        return self.implicit  # The corrector is iterated until it is met.


@dataclass(frozen=True)
class Lsoda(Method):
    """SciPy's LSODA, which switches between Adams and BDF formulas, and varies their order."""

    order = 4
    adaptive = True
    evaluations = 6
