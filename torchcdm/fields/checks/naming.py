"""Warn when the names of a field's arguments show that it is not called as its author meant."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchcdm.errors import warn
from torchcdm.fields.probes import agree, nearby
from torchcdm.fields.system import System


def swapped_arguments(system: System) -> str | None:
    """What to say about a field that takes its state first and an input second."""
    names = system.model.signature.state_then_input(system.problem)
    if names is None or system.model.recurrent:
        return None
    state, drive = names
    given = system.problem.clock_meaning if system.inputs is None else "the input"
    adapter = system.problem.swapping_adapter(state, drive)
    return (
        f"the field takes ({state}, {drive}), but {state} is given {given} and {drive} the state. "
        f"If {state} is the state, pass `{adapter}`. If {drive} is, rename the arguments."
    )


def warn_of_misleading_names(system: System, t: float, x: Tensor) -> None:
    timed = system.plan.clock is not None
    if timed and (message := swapped_arguments(system)):
        warn(message)
    name = system.model.signature.idle_time(passed=1 + timed)
    if name is not None and _depends_on(system, name, t, x):
        remedy = "Pass it as part of the first argument."
        if not timed:
            remedy = f"To let time run, pass `lambda t, x: f(x, {name}=t)`."
        warn(
            f"the field's value depends on its optional argument {name!r}, which keeps its "
            f"default, so time stands still. {remedy} To hold it fixed, pass "
            f"functools.partial(f, {name}=...)."
        )


def _depends_on(system: System, name: str, t: float, x: Tensor) -> bool:
    probe, points = nearby(system, x, 2)
    usual = probe.value(t, points)
    for time in system.problem.trial_times:
        for form in _forms(time, points):
            model = probe.model.adapted(partial(probe.model.function, **{name: form}))
            try:
                value = replace(probe, model=model).value(t, points)
            except Exception:  # It wants its time in another form, or has no value at this one.
                continue
            if not agree(value, usual):
                return True
            break
    return False


def _forms(time: float, points: Tensor) -> Iterator[Tensor | float]:
    """The ways in which fields take a time."""
    yield points.new_full((), time)
    yield time
    yield points.new_full((len(points),), time)
    yield points.new_full((len(points), 1), time)
    yield torch.full((len(points),), int(time), device=points.device)
