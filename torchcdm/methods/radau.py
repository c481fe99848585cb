"""`stiff`: collocation at Radau's nodes, which is implicit and L-stable.

This is Radau IIA, as in Hairer and Wanner, Solving Ordinary Differential Equations II, sections
IV.5 and IV.8. The capitalised numbers govern its iteration on both engines.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Legendre

from torchcdm.methods.dense import DenseOutput
from torchcdm.methods.method import Method

# Newton's iteration ends once it changes the stages by less than this share of the tolerance.
NEWTON_SHARE = 0.1
# Or once the changes stop shrinking. Tangent vectors lag the state, so the first few need not.
FEWEST_TO_STAGNATE = 4
MOST_ITERATIONS = 16
# If it has not converged, its last change times this counts as the step's error.
UNSOLVED_WEIGHT = 3.0
# Up to this estimate of its error, a step gets a decay rate right to about 10⁻⁴ of itself.
RESOLVED_ERROR = 1e-3

_USUAL_ITERATIONS = 6


class Modes(NamedTuple):
    """The matrix `Radau.slopes` as Re(vectors · diag(shifts) · covectors). The first is real.

    Of each complex pair, one stands for both.
    """

    shifts: np.ndarray  # (modes,)
    vectors: np.ndarray  # (stages, modes)
    covectors: np.ndarray  # (modes, stages)


@dataclass(frozen=True)
class Radau(Method):
    """A polynomial u from y has the field's slope at each node cᵢ, and the step ends on it.

    The unknowns are Uᵢ = (u(t + cᵢh) − y)/h. With `slopes` D they obey DU = f(y + hU). Newton's
    iteration takes the Jacobian A at the start of the step, and so needs one solve with σ − hA for
    each eigenvalue σ of D.

    In place of a tableau's slopes, a step keeps f(y), each Uᵢ, its error over h, and f at its end.

    Attributes:
        stages: s, which must be odd.
    """

    stages: int

    adaptive = True
    # Towards a fold, each step must be shorter than the last. With less margin, half would fail.
    safety = 0.75

    @property
    def order(self) -> int:  # type: ignore[override]
        return 2 * self.stages - 1

    @property
    def estimate_order(self) -> int:
        return self.stages + 1

    @property
    def evaluations(self) -> int:
        return _USUAL_ITERATIONS * self.stages

    @cached_property
    def nodes(self) -> np.ndarray:
        legendre = [Legendre.basis(self.stages - lower, domain=(0, 1)) for lower in (0, 1)]
        return np.append(np.sort((legendre[0] - legendre[1]).roots())[:-1], 1)

    @cached_property
    def curve(self) -> np.ndarray:
        """B, for which u(t + θh) = y + h Σⱼ Σᵢ Bⱼᵢ θʲ⁺¹Uᵢ. Its first row gives the slope at t."""
        return np.linalg.inv(self.nodes[:, None] ** self._powers)

    @cached_property
    def slopes(self) -> np.ndarray:
        """D, which gives the slope of u at each node. It is the inverse of Butcher's matrix."""
        slopes: np.ndarray = self._powers * self.nodes[:, None] ** (self._powers - 1) @ self.curve
        return slopes

    @cached_property
    def modes(self) -> Modes:
        shifts, vectors = np.linalg.eig(self.slopes)
        kept = np.argsort(shifts.imag)[self.stages // 2 :]
        multiplicity = np.where(shifts.imag == 0, 1, 2)
        return Modes(shifts[kept], (vectors * multiplicity)[:, kept], np.linalg.inv(vectors)[kept])

    @cached_property
    def dense(self) -> DenseOutput:
        return DenseOutput(np.pad(self.curve, ((0, 0), (1, 2))))

    @property
    def error_weights(self) -> tuple[float, ...]:
        return (*[0.0] * (self.stages + 1), 1.0, 0.0)

    def curve_error_share(self, rtol: float) -> float:
        """About how far u is off within a step, as a share of its highest coefficient.

        A stiff variable is right at the nodes of any step, however long. So the usual estimate
        would let a step pass over whole turns of whatever that variable follows.
        """
        highest_chebyshev_term = 2.0 ** (1 - 2 * self.stages)
        return float(highest_chebyshev_term * min(rtol, 1) ** (1 / self.estimate_order))

    def averaging_slack(self, rtol: float) -> float:
        """How many times rtol the estimate may be for what only adds up from step to step.

        Such sums have the method's full order, which is well above that of the estimate.
        """
        allowed = min(rtol ** (self.estimate_order / (self.order + 1)), RESOLVED_ERROR)
        return float(max(allowed / rtol, 1))

    @property
    def _powers(self) -> np.ndarray:
        return np.arange(1, self.stages + 1)
