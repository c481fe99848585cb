"""The kinds of system. Each is a type that owns its differences from the others."""

from torchcdm.problems.delayed import Delayed
from torchcdm.problems.flow import Flow
from torchcdm.problems.hybrid import HybridFlow
from torchcdm.problems.iterated import IteratedMap
from torchcdm.problems.problem import Problem
from torchcdm.problems.stochastic import Stochastic

PROBLEMS: dict[str, type[Problem]] = {
    kind.name: kind for kind in (Flow, HybridFlow, IteratedMap, Stochastic, Delayed)
}

__all__ = ["PROBLEMS", "Delayed", "Flow", "HybridFlow", "IteratedMap", "Problem", "Stochastic"]
