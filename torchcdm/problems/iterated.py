"""Systems in discrete time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.methods import Iteration, Method, Solver
from torchcdm.problems.names import INPUT_NAMES, TIME_NAMES
from torchcdm.problems.problem import Problem, Value

# With one of these first, a second argument named u is the state, as in a PDE's step(i, u).
_STEP_NAMES = TIME_NAMES | {"i", "j", "k", "n", "step", "index", "idx", "it"}
_DRIVE_NAMES = INPUT_NAMES | {"inp", "drive", "forcing", "current", "stimulus", "noise"}


@dataclass(frozen=True)
class IteratedMap(Problem):
    """x ← f(i, x). Time counts whole steps."""

    name = "map"
    noun = "Map"
    time_unit = "step"
    clock_meaning = "the step number"
    call_form = "f(i, x), with the step number i"

    is_reversible = False
    neutral_directions = 0
    samples_per_step = 2  # Each step may have a rule of its own: one on the orbit, one beside it.
    trial_times = (0, 1, 7, 131, 10007)

    def method(self, solver: Solver) -> Method:
        given = [name for name in ("method", "dt", "rtol", "atol") if getattr(solver, name)]
        if given:
            raise ValueError(f"a Map takes whole steps, so it has no use for {given[0]}: drop it.")
        return Iteration()

    def method_name(self, solver: Solver) -> None:
        return None

    def steps(self, solver: Solver, span: float) -> int:
        return round(span)

    def fixed_step(self, solver: Solver) -> float:
        return 1

    def truncation_error(self, solver: Solver, dtype: torch.dtype, rate: Value) -> Value:
        return 0 * rate

    def refined(self, solver: Solver, dtype: torch.dtype, share: float) -> Solver:
        return solver

    def accuracy_remedy(self, solver: Solver, dtype: torch.dtype) -> str:
        return "Use float64."

    def last_call(self, end: float) -> float:
        return end - 1

    def time_within(self, start: float, span: float, fraction: float) -> float:
        return min(start + math.floor(fraction * span), self.last_call(start + span))

    def round_down(self, t: Value) -> Value:
        return t // 1

    def call_times(self, times: Tensor, end: float) -> Tensor:
        return self.round_down(times).clamp(max=self.last_call(end))

    def sample_spacing(self, resolving_turns: Callable[[], float]) -> float:
        return 1

    def clock_error(self, eps: float) -> float:
        return 0.0

    def describe_span(self, span: float) -> str:
        return f"{span:.0f} steps"

    def require_times(self, name: str, times: Sequence[float]) -> None:
        for t in times:
            if t != int(t):
                raise ValueError(f"{name} counts the steps of a Map, so it must be whole, not {t}.")

    def require_direction(self, duration: float) -> None:
        if duration < 0:
            raise ValueError(f"a Map cannot run backwards, but duration is {duration:g}.")

    def displacement(self, value: Tensor, x: Tensor) -> Tensor:
        return value - x

    def growth_rates(self, eigenvalues: Tensor) -> Tensor:
        return eigenvalues.abs().log()

    def volume_rate(self, matrix: Tensor) -> Tensor:
        """ln|det A|."""
        return torch.linalg.slogdet(matrix).logabsdet

    def true_collapses(self, lost: Tensor) -> Tensor:
        """All: a map's Jacobian may be singular."""
        return lost

    def require_flow(self, what: str, remedy: str) -> None:
        raise ValueError(f"{what} is defined for flows, but the field is a Map. {remedy}")

    def clock_types(self, dtype: torch.dtype) -> tuple[type[int] | torch.dtype, ...]:
        return (int, dtype, torch.int64)

    def is_state_name(self, name: str) -> bool:
        is_unused = name.startswith("_")
        return not is_unused and name.lower() not in _STEP_NAMES | _DRIVE_NAMES

    def marked(self, source: str, with_inputs: bool) -> str:
        return f"Map({source}, inputs)" if with_inputs else f"Map({source})"

    def swapping_adapter(self, state: str, drive: str) -> str:
        return self.marked(f"lambda {drive}, {state}: f({state}, {drive})", with_inputs=True)

    def check_recurrent_field(self, layer: str) -> None:
        """A recurrent layer is a map."""

    def check_recurrent_part(self) -> None:
        """A recurrent layer is a map."""
