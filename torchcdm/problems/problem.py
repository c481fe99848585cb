"""What every kind of system must say about itself."""

from abc import ABC, abstractmethod

from torchcdm.methods import Method, Solver


class Problem(ABC):
    """How a kind of system advances, and how its time is counted."""

    @abstractmethod
    def method(self, solver: Solver) -> Method:
        """How one step is taken. Raises `ValueError` for options that have no meaning here."""

    @abstractmethod
    def steps(self, solver: Solver, span: float) -> int | None:
        """How many equal steps cover `span`, or None if the method chooses its own."""

    @abstractmethod
    def last_call(self, end: float) -> float:
        """The last time at which the field is called, in a run up to `end`."""

    @abstractmethod
    def time_within(self, start: float, span: float, fraction: float) -> float:
        """A time at which the field may be called, about this far through a run."""
