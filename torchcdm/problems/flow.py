"""Ordinary differential equations."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.errors import FieldError, warn
from torchcdm.methods import Method, Solver
from torchcdm.problems.problem import Problem, Time

# A flow's first argument may have any name, such as s for arc length. These are not times.
_STATE_NAMES = {"x", "state", "obs"}


@dataclass(frozen=True)
class Flow(Problem):
    """ẋ = f(t, x), in continuous time."""

    name = "flow"
    noun = "flow"
    time_unit = "time unit"
    clock_meaning = "the time"
    call_form = "f(t, x), with t"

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

    def last_call(self, end: float) -> float:
        return end

    def time_within(self, start: float, span: float, fraction: float) -> float:
        return start + fraction * span

    def round_down(self, t: Time) -> Time:
        return t

    def call_times(self, times: Tensor, end: float) -> Tensor:
        return times

    def clock_error(self, eps: float) -> float:
        return eps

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
