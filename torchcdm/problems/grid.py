"""Equations whose time passes in equal steps, which are fixed before the run."""

from dataclasses import dataclass
from typing import cast

import torch
from torch import Tensor

from torchcdm.methods import Solver, Tableau
from torchcdm.methods.catalogue import METHODS
from torchcdm.problems.flow import Flow
from torchcdm.problems.problem import Value


@dataclass(frozen=True)
class OnGrid(Flow):
    """Its states exist at the times origin + i·step, and one step is a map from each to the next.

    Tangent vectors follow the Jacobian of that map. The solver's options have all been read into
    these settings, so its methods ignore the solver that they are given.
    """

    scheme: str = "rk4"  # The name of the tableau.
    step: float = 1.0
    origin: float = 0.0

    @property
    def tableau(self) -> Tableau:
        return cast(Tableau, METHODS[self.scheme])

    def method(self, solver: Solver) -> Tableau:
        return self.tableau

    def method_name(self, solver: Solver) -> str:
        return self.scheme

    def steps(self, solver: Solver, span: float) -> int:
        return round(span / self.step)

    def fixed_step(self, solver: Solver) -> float:
        return self.step

    def refined(self, solver: Solver, dtype: torch.dtype, share: float) -> Solver:
        """Other steps would have other states."""
        return solver

    def accuracy_remedy(self, solver: Solver, dtype: torch.dtype) -> str:
        return "Use a smaller dt." if dtype == torch.float64 else "Use a smaller dt, or float64."

    def nearest_span(self, span: Value) -> Value:
        """Whole steps, and at least one unless the span is zero."""
        if isinstance(span, Tensor):
            return (span / self.step).round().clamp(min=1) * self.step
        return span and max(round(span / self.step), 1) * self.step

    def require_direction(self, duration: float) -> None:
        if duration < 0:
            raise ValueError(f"a {self.noun} cannot run backwards in time, but t falls.")

    def require_flow(self, what: str, remedy: str) -> None:
        raise ValueError(
            f"{what} is defined for flows, and has no meaning for a {self.noun}, whose tangent "
            "vectors follow no one stability matrix. Measure their growth over a time instead, by "
            "lyapunov_spectrum or the penalties 'ftle', 'spectrum' and 'mean_spectrum'."
        )
