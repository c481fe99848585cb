"""Columns of a frame that decay too fast for an implicit method's steps. Both engines share this.

A step of length h that does not resolve a rate λ gives it the false exponent ln|R(hλ)|/h, for the
method's stability function R. So every column's error *governs* the step, as the state's does.
But to follow the fastest decay would be as slow as an explicit method. Where only averages are
wanted, there are two exceptions:

- The last column of a whole frame never governs. By Liouville's formula its growth is ∫Tr A dt,
  less that of the others.
- A column that has used up its allowance of decay is *released*, with all that follow it. Each step
  that then fails to resolve it is counted in `Growth.lost`, so that no number is reported for it.
"""

from dataclasses import replace

from torch import Tensor

from torchcdm.engines.tangent import Growth, Task
from torchcdm.methods import Method, Radau

# In e-folds. A column that has shrunk by more than float64's digits hides no slower direction.
FREE_DECAY = 40.0
# The further allowance, spread over one interval. An e-fold costs about a step.
DECAY_PER_INTERVAL = 1024.0


def releases_columns(method: Method, task: Task) -> bool:
    return isinstance(method, Radau) and task.averaged


def with_needed_trace(method: Method, task: Task, frame: Tensor) -> Task:
    """The task, with the trace if that spares the steps the last of these columns (B, n, k)."""
    traced = replace(task, trace=True)
    return traced if takes_last_from_trace(method, traced, *frame.shape[1:]) else task


def takes_last_from_trace(method: Method, task: Task, n: int, k: int) -> bool:
    """Not where there are events or jumps, which may change volume too."""
    return releases_columns(method, task) and task.trace and not task.directions and k == n


def complete_from_trace(growth: Growth) -> None:
    """Set the last column's growth in place. It is lost whenever one of the others is."""
    growth.logs[..., -1] = growth.trace - growth.logs[..., :-1].sum(-1)
    growth.lost[..., -1] = growth.lost[..., :-1].sum(-1)
