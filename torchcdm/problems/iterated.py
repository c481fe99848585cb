"""Systems in discrete time."""

import math
from dataclasses import dataclass

from torchcdm.methods import Iteration, Method, Solver
from torchcdm.problems.problem import Problem


@dataclass(frozen=True)
class IteratedMap(Problem):
    """x ← f(i, x). Time counts whole steps."""

    def method(self, solver: Solver) -> Method:
        given = [name for name in ("method", "dt", "rtol", "atol") if getattr(solver, name)]
        if given:
            raise ValueError(f"a Map takes whole steps, so it has no use for {given[0]}: drop it.")
        return Iteration()

    def steps(self, solver: Solver, span: float) -> int:
        return round(span)

    def last_call(self, end: float) -> float:
        return end - 1

    def time_within(self, start: float, span: float, fraction: float) -> float:
        return min(start + math.floor(fraction * span), self.last_call(start + span))
