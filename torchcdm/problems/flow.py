"""Ordinary differential equations."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.errors import FieldError, warn
from torchcdm.methods import Method, Solver
from torchcdm.problems.problem import Problem, Value

# A flow's first argument may have any name, such as s for arc length. These are not times.
_STATE_NAMES = {"x", "state", "obs"}

# An adaptive method's errors add up to at most so many tolerances in 1/rate of time.
_TOLERANCES_PER_RADIAN = 4
# Below this, float64's own round-off takes over.
_FINEST_RTOL = 1e-14
# A fixed step is cut into at most so many, which bounds the cost for a method of low order.
_MOST_SUBSTEPS = 16


@dataclass(frozen=True)
class Flow(Problem):
    """ẋ = f(t, x), in continuous time."""

    name = "flow"
    noun = "flow"
    time_unit = "time unit"
    clock_meaning = "the time"
    call_form = "f(t, x), with t"

    is_reversible = True
    neutral_directions = 1  # A neighbour that is further along the same orbit stays near.
    samples_per_step = 1
    trial_times = (0.0, 0.37, 7.3, 131.7, 10007.3)

    def method(self, solver: Solver) -> Method:
        return solver.scheme

    def method_name(self, solver: Solver) -> str:
        return solver.name

    def steps(self, solver: Solver, span: float) -> int | None:
        return solver.steps(span)

    def fixed_step(self, solver: Solver) -> float | None:
        return solver.dt if solver.fixed else None

    def truncation_error(self, solver: Solver, dtype: torch.dtype, rate: Value) -> Value:
        step = self.fixed_step(solver)
        if step is None:
            return 0 * rate + _TOLERANCES_PER_RADIAN * solver.tolerance(dtype)
        order = solver.scheme.order
        return (rate * step) ** order / math.factorial(order)

    def refined(self, solver: Solver, dtype: torch.dtype, share: float) -> Solver:
        """The method stays, so that the error falls as predicted and the kernel can be reused."""
        step = self.fixed_step(solver)
        if step is None:
            rtol = max(share * solver.tolerance(dtype), _FINEST_RTOL)
            return replace(solver.pinned(), rtol=rtol, atol=solver.atol and share * solver.atol)
        substeps = math.ceil(share ** (-1 / solver.scheme.order))
        return replace(solver, dt=step / min(substeps, _MOST_SUBSTEPS))

    def accuracy_remedy(self, solver: Solver, dtype: torch.dtype) -> str:
        option = "dt" if solver.fixed else "rtol"
        if dtype == torch.float64:
            return f"Use a smaller {option}."
        return f"Use a smaller {option}, or float64."

    def last_call(self, end: float) -> float:
        return end

    def time_within(self, start: float, span: float, fraction: float) -> float:
        return start + fraction * span

    def round_down(self, t: Value) -> Value:
        return t

    def call_times(self, times: Tensor, end: float) -> Tensor:
        return times

    def sample_spacing(self, resolving_turns: Callable[[], float]) -> float:
        return resolving_turns()

    def clock_error(self, eps: float) -> float:
        return eps

    def describe_span(self, span: float) -> str:
        return f"{span:.5g}"

    def require_times(self, name: str, times: Sequence[float]) -> None:
        """Every real time exists."""

    def require_direction(self, duration: float) -> None:
        """A flow runs either way."""

    def displacement(self, value: Tensor, x: Tensor) -> Tensor:
        return value

    def growth_rates(self, eigenvalues: Tensor) -> Tensor:
        return eigenvalues.real

    def volume_rate(self, matrix: Tensor) -> Tensor:
        """Tr A."""
        return matrix.diagonal(0, 1, 2).sum(1)

    def true_collapses(self, lost: Tensor) -> Tensor:
        """None: by Liouville's formula, a flow's tangent vectors stay independent."""
        return 0 * lost

    def require_flow(self, what: str, remedy: str) -> None:
        """This is one."""

    def clock_types(self, dtype: torch.dtype) -> tuple[torch.dtype]:
        return (dtype,)

    def is_state_name(self, name: str) -> bool:
        return name in _STATE_NAMES

    def marked(self, source: str, with_inputs: bool) -> str:
        return source

    def swapping_adapter(self, state: str, drive: str) -> str:
        return f"lambda t, {state}: f({state}, control(t))"

    def check_recurrent_field(self, layer: str) -> None:
        raise FieldError(f"a {layer} is a discrete system: wrap it in Map.")

    def check_recurrent_part(self) -> None:
        warn(
            "the field holds a recurrent layer and takes no time, but is read as a flow, ẋ = f(x). "
            "If it gives the next state, wrap it in Map, or pass --map on the command line."
        )
