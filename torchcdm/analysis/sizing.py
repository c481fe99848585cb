"""How many members of a large batch to run at a time."""

import os

import torch
from torch import Tensor

from torchcdm.engines.memory import available_bytes
from torchcdm.fields import System
from torchcdm.fields.operations import read_operations
from torchcdm.fields.probes import nearby

# More members than this would add memory, and no speed.
_MOST_ON_CPU = 2**14
_MOST_ELSEWHERE = 2**18
# The estimate is rough, and other programs need memory too.
_SHARE_OF_MEMORY = 1 / 4
# For each column, a solver holds about so many copies of the state and of the field's activations.
_STATE_COPIES = 48
_ACTIVATION_COPIES = 4
# The history of each exponent takes so many bytes, always on the CPU.
_HISTORY_BYTES = 2560


def members_that_fit(system: System, x: Tensor, t: float, k: int) -> int:
    """With k tangent vectors each, in a part of this process's share of the memory."""
    if (system.plan.size or 1) > 1:
        return len(x)  # The field takes only the whole batch.
    working = _working_bytes(system, x, t, k)
    history = _HISTORY_BYTES * k
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    on_host = _SHARE_OF_MEMORY * available_bytes(torch.device("cpu")) / processes
    if x.device.type == "cpu":
        count = min(_MOST_ON_CPU, on_host / (working + history))
    else:
        on_device = _SHARE_OF_MEMORY * available_bytes(x.device)
        count = min(_MOST_ELSEWHERE, on_device / working, on_host / history)
    return max(1, int(count))


def _working_bytes(system: System, x: Tensor, t: float, k: int) -> int:
    """Of one member, while it is being advanced."""
    member, point = nearby(system, x, 1)
    activations = read_operations(member, t, point).size
    per_column = _STATE_COPIES * system.n + _ACTIVATION_COPIES * activations
    return (k + 1) * per_column * x.element_size()
