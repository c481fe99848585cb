"""Evaluate a function of the field and its Jacobian at states of a run, in bounded memory."""

from collections.abc import Callable
from typing import TypeAlias

import torch
from torch import Tensor

from torchcdm.audit import RecordedRun
from torchcdm.engines import Tangent
from torchcdm.fields import Stability
from torchcdm.fields.pointwise import Sample

Snapshot: TypeAlias = tuple[float, Tangent]
"""A time, and the whole batch at that time."""

LocalFunction: TypeAlias = Callable[[Stability, Tensor, Tensor], tuple[Tensor, ...]]
"""Of f and A, the states, and their leading tangent vectors."""

_ENTRIES_AT_ONCE = 2**22
# A is formed if it is no more than so many times the run's own frame.
_MATRIX_OVER_FRAME = 4
# Or else if it has few enough variables for its eigenvalues, and the batch's matrices fit.
_MOST_VARIABLES = 128
_MOST_ENTRIES = 2**25


def can_form_matrix(record: RecordedRun) -> bool:
    n = record.system.n
    if n <= _MATRIX_OVER_FRAME * record.columns:
        return True
    return n <= _MOST_VARIABLES and record.size * n * n <= _MOST_ENTRIES


def evaluate(
    record: RecordedRun, snapshots: list[Snapshot], function: LocalFunction, width: int
) -> list[Tensor]:
    """Each result as (snapshots, B, ...) in float64 on the CPU. A is applied to `width` columns."""
    system = record.system
    at_once = 1
    if record.field.autonomous and not system.plan.size and not system.params:
        at_once = max(1, _ENTRIES_AT_ONCE // (record.size * system.n * width))
    found = []
    for first in range(0, len(snapshots), at_once):
        times, states = zip(*snapshots[first : first + at_once], strict=True)
        x = torch.cat([state.x for state in states])
        leading = torch.cat([state.frame[..., 0] for state in states])
        results = Sample(system, [(times[0], x)], (len(x),)).map(function, x, leading)
        found.append([result.cpu().double().unflatten(0, (-1, record.size)) for result in results])
    return [torch.cat(pieces) for pieces in zip(*found, strict=True)]
