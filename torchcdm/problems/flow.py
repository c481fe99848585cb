"""Ordinary differential equations."""

from dataclasses import dataclass

from torchcdm.methods import Method, Solver
from torchcdm.problems.problem import Problem


@dataclass(frozen=True)
class Flow(Problem):
    """ẋ = f(t, x), in continuous time."""

    def method(self, solver: Solver) -> Method:
        return solver.scheme

    def steps(self, solver: Solver, span: float) -> int | None:
        return solver.steps(span)

    def last_call(self, end: float) -> float:
        return end

    def time_within(self, start: float, span: float, fraction: float) -> float:
        return start + fraction * span
