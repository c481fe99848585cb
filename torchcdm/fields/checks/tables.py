"""Refuse a run that would read past the end of a table, as a recorded control has one."""

from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.probes import nearby
from torchcdm.fields.system import System

_HALVINGS = 30  # Enough to find the end of the table to all the digits that are shown.
# Some of torch's operations raise a RuntimeError for a bad index, in these words.
_OUT_OF_RANGE = ("out of bounds", "out of range")


def require_tables_to_last(
    system: System, x: Tensor, t: float, span: float, transient: float
) -> None:
    """For a run from t over `span`, which includes the transient."""
    if system.plan.clock in (None, "input") or system.facts.autonomous:
        return
    probe, points = nearby(system, x, 1)
    problem = system.problem

    def failure_at(fraction: float) -> Exception | None:
        try:
            probe.value(problem.time_within(t, span, fraction), points)
        except Exception as error:  # Any other failure of the field is the run's to meet.
            is_bad_index = isinstance(error, IndexError)
            return error if is_bad_index or any(w in str(error) for w in _OUT_OF_RANGE) else None
        return None

    if (error := failure_at(1)) is None:
        return
    readable, unreadable = 0.0, 1.0
    for _ in range(_HALVINGS):
        middle = (readable + unreadable) / 2
        readable, unreadable = (readable, middle) if failure_at(middle) else (middle, unreadable)

    end = problem.time_within(t, span, unreadable)
    extent = f"this run goes on to t={problem.last_call(t + span):.6g}"
    remedy = "Give a longer table, or run for less."
    if transient:
        extent += f", since a transient of {transient:g} comes before its duration"
        remedy = "Give a longer table, or shorten the duration or the transient."
    raise FieldError(
        f"the field reads past the end of a table at t={end:.6g} ({error}), but {extent}. {remedy}"
    ) from error
