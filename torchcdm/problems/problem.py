"""What every kind of system must say about itself."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from torchcdm.methods import Method, Solver

Value = TypeVar("Value", float, Tensor)


class Problem(ABC):
    """How a kind of system advances, how its time is counted, and how its field is read.

    No other code asks which kind it has. A layer that has behaviour of its own for each kind, as
    the audit does, keeps one table of it by `name`.
    """

    name: ClassVar[str]  # In tables, saved files and reports.
    noun: ClassVar[str]  # In messages.
    time_unit: ClassVar[str]
    clock_meaning: ClassVar[str]  # What the field's first argument is.
    call_form: ClassVar[str]  # A call of the field, up to the value of its first argument.

    is_reversible: ClassVar[bool]  # Whether it can run backwards in time.
    # How many exponents are zero on any autonomous orbit that keeps moving.
    neutral_directions: ClassVar[int]
    # The most samples of the field, for each step of a run, that could tell it from another field.
    samples_per_step: ClassVar[int]
    # Times over many scales, at which a slow drive or a late switch shows. None is a multiple of
    # a round period.
    trial_times: ClassVar[tuple[float, ...]]

    # How it advances.

    @abstractmethod
    def method(self, solver: Solver) -> Method:
        """How one step is taken. Raises `ValueError` for options that have no meaning here."""

    @abstractmethod
    def method_name(self, solver: Solver) -> str | None:
        """The value of the option `method` that selects the same steps."""

    @abstractmethod
    def steps(self, solver: Solver, span: float) -> int | None:
        """How many equal steps cover `span`, or None if the method chooses its own."""

    @abstractmethod
    def fixed_step(self, solver: Solver) -> float | None:
        """The length of a step, or None if the method chooses its own."""

    def pinned(self, solver: Solver) -> Solver:
        """With every choice named that decides the steps, so that a later call takes the same."""
        return replace(solver, method=self.method_name(solver))

    # What its state is.

    def variables(self, size: int) -> int:
        """How many the user's system has, if a state is so many numbers. They come first."""
        return size

    def require_columns(self, k: int, size: int) -> None:
        """Refuse more tangent vectors than such a state has room for."""
        if k > size:
            raise ValueError(f"k must be at most the state's {size} variables, but got {k}.")

    # How accurate its steps are.

    @abstractmethod
    def truncation_error(self, solver: Solver, dtype: torch.dtype, rate: Value) -> Value:
        """A generous bound on the relative error, round-off aside, made in 1/`rate` of time."""

    @abstractmethod
    def refined(self, solver: Solver, dtype: torch.dtype, share: float) -> Solver:
        """Options that leave about this share of the truncation error."""

    @abstractmethod
    def accuracy_remedy(self, solver: Solver, dtype: torch.dtype) -> str:
        """A sentence that tells the user how to make the numerical error smaller."""

    # How its time is counted.

    @abstractmethod
    def last_call(self, end: float) -> float:
        """The last time at which the field is called, in a run up to `end`."""

    @abstractmethod
    def time_within(self, start: float, span: float, fraction: float) -> float:
        """A time at which the field may be called, about this far through a run."""

    @abstractmethod
    def round_down(self, t: Value) -> Value:
        """The latest time, or the longest span, that exists and does not exceed t."""

    def nearest_span(self, span: Value) -> Value:
        """The length of time that a run covers, if it is asked for this one."""
        return span

    @abstractmethod
    def call_times(self, times: Tensor, end: float) -> Tensor:
        """For any times of a run up to `end`, the nearest at which the field may be called."""

    @abstractmethod
    def sample_spacing(self, resolving_turns: Callable[[], float]) -> float:
        """A time between samples that follows an orbit. The argument measures one, if asked."""

    @abstractmethod
    def clock_error(self, eps: float) -> float:
        """The relative error of the time that the field is given, in a dtype of precision eps."""

    @abstractmethod
    def describe_span(self, span: float) -> str:
        """A length of time, for a message."""

    @abstractmethod
    def require_times(self, name: str, times: Sequence[float]) -> None:
        """Refuse times, or lengths of time, that do not exist. `name` is the user's argument."""

    @abstractmethod
    def require_direction(self, duration: float) -> None:
        """Refuse a negative duration, unless the system can run backwards."""

    # What its field and the field's Jacobian A mean.

    @abstractmethod
    def displacement(self, value: Tensor, x: Tensor) -> Tensor:
        """How far x moves in a unit of time, given the field's value there.

        It is linear, so from Av and v it gives the same for a tangent vector.
        """

    @abstractmethod
    def growth_rates(self, eigenvalues: Tensor) -> Tensor:
        """The Lyapunov exponents of a constant A that has these eigenvalues."""

    @abstractmethod
    def volume_rate(self, matrix: Tensor) -> Tensor:
        """The rate (B,) at which the logarithm of a volume grows, from A (B, n, n)."""

    @abstractmethod
    def true_collapses(self, lost: Tensor) -> Tensor:
        """Of the times that each tangent vector was lost, those that the dynamics can explain."""

    @abstractmethod
    def require_flow(self, what: str, remedy: str) -> None:
        """Refuse something that is defined only where the field is a velocity."""

    # How its field is called.

    @abstractmethod
    def clock_types(self, dtype: torch.dtype) -> tuple[type[int] | torch.dtype, ...]:
        """The types to try for the field's first argument, in order, for states of this dtype."""

    @abstractmethod
    def is_state_name(self, name: str) -> bool:
        """Whether a first argument of this name is meant to be the state."""

    @abstractmethod
    def marked(self, source: str, with_inputs: bool) -> str:
        """The code that passes the function `source` as this kind of system."""

    @abstractmethod
    def swapping_adapter(self, state: str, drive: str) -> str:
        """The code that passes f(state, drive) as this kind of system."""

    @abstractmethod
    def check_recurrent_field(self, layer: str) -> None:
        """Refuse a field that is one of torch's recurrent layers, unless it can be one."""

    @abstractmethod
    def check_recurrent_part(self) -> None:
        """Warn of a field that takes no time and holds a recurrent layer, if that is suspect."""
