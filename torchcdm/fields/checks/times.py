"""Find out how a field takes members that each have a time of their own."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.checks.calling import CallFailed, find_calling
from torchcdm.fields.probes import agree, nearby
from torchcdm.fields.system import OWN_TIME, System

_MEMBERS = 3


def find_calling_with_times(system: System, t: float, x: Tensor) -> System:
    """`find_calling`, by a plan that passes all the times at once if the field takes them so."""
    one_by_one: list[System] = []
    failures: list[CallFailed] = []
    to_broadcast = len(system.layout.shapes[0])
    for axes in dict.fromkeys([0, 1, to_broadcast, None]):
        try:
            found = find_calling(system.planned(time_axes=axes), t, x)
        except CallFailed as failure:
            failures.append(failure)
            continue
        if found.plan.style != "batch":
            one_by_one.insert(0 if axes is None else len(one_by_one), found)
        elif _keeps_times_apart(found, t, x):
            return found
        elif not found.plan.size:
            one_by_one.append(found.planned(style="loop", lifted=True))
    if one_by_one:
        return one_by_one[0]
    raise FieldError(
        "the field takes neither a time for each state, as (B,) or (B, 1), nor one state with its "
        f"time. Given them as (B,), it {_outcome(failures)}."
    )


def _outcome(failures: list[CallFailed]) -> str:
    if not failures:
        return "let one state's time act on another state"
    return f"raised {type(failures[0].error).__name__}: {str(failures[0].error).rstrip('.')}"


def _keeps_times_apart(system: System, t: float, x: Tensor) -> bool:
    """Whether each value ignores the other members' times, as it would not with `t[0]`.

    A NaN shows that even through weights that are still zero. A field may refuse one, or turn it
    into an index, so the others are also given the earliest and the latest time.
    """
    times = system.params[OWN_TIME].detach()
    probe, points = nearby(system, x, _MEMBERS)
    value = probe.value(t, points)
    for member in (0, -1):
        for elsewhere in (torch.nan, float(times.min()), float(times.max())):
            moved = torch.full_like(probe.params[OWN_TIME], elsewhere)
            moved[member] = probe.params[OWN_TIME][member].detach()
            try:
                found = replace(probe, params=probe.params | {OWN_TIME: moved}).value(t, points)
            except Exception:  # The time is outside the field's domain.
                continue
            if not agree(found[[member]], value[[member]]):
                return False
    return True
