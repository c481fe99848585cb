"""How many members of a large batch to run at a time."""

import os

import torch
from torch import Tensor

from torchcdm.engines.memory import available_bytes
from torchcdm.fields import System
from torchcdm.fields.probes import nearby

_MOST_ON_CPU, _MOST_ELSEWHERE = 2**14, 2**18  # More would add memory, and no speed.
_STATES, _ACTIVATIONS = 48, 4  # The copies of each that a solver holds, for each column.
_HISTORY = 2560  # Bytes on the CPU for each exponent.


def members_that_fit(system: System, x: Tensor, t: float, k: int) -> int:
    """With k tangent vectors each, in a quarter of this process's share of the memory."""
    if (system.plan.size or 1) > 1:
        return len(x)  # The field takes only the whole batch.
    probe, point = nearby(system, x, 1)
    activations = sum(r.numel() for r in probe.observe(probe.clock(t), point, point).results)
    each = (k + 1) * (_STATES * system.n + _ACTIVATIONS * activations) * x.element_size()
    host = available_bytes(torch.device("cpu")) / int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    if x.device.type == "cpu":
        fit = min(_MOST_ON_CPU, host / 4 / (each + _HISTORY * k))
    else:
        fit = min(_MOST_ELSEWHERE, available_bytes(x.device) / 4 / each, host / 4 / (_HISTORY * k))
    return max(1, int(fit))
