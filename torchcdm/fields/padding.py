"""Maps whose members stop at different steps, as padded sequences do.

A member that has stopped stays where it is. Its Jacobian is then I, which adds no growth.
"""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.fields.system import Clock, System, Twin

_END = "<end>"


def stopped_at(system: System, ends: Tensor) -> System:
    """Each member takes only the steps whose numbers are below its entry of `ends` (B,)."""
    parts: dict[str, Any] = vars(system) | {"twin": Twin()}
    if system.inputs is None:
        stopped = _StoppedByClock(**parts, reads_clock=system.plan.clock is not None)
        stopped = replace(stopped, params=system.params | {_END: ends.to(system.model.dtype)})
        return stopped.planned(clock=system.plan.clock or system.model.dtype)

    inputs = system.inputs[: int(ends.max())]
    inputs = inputs if system.input_rows is None else inputs[:, system.input_rows]
    steps = torch.arange(len(inputs), device=ends.device)[:, None]
    inputs = inputs_from(inputs, steps.minimum(ends - 1))  # The padding may hold anything.
    running = (steps < ends)[..., None].to(inputs.dtype)
    parts["input_rows"] = None
    parts["inputs"] = torch.cat([inputs.reshape(*running.shape[:2], -1), running], -1)
    return _StoppedByInput(**parts, scalar_inputs=inputs.ndim == 2).planned()


def inputs_from(inputs: Tensor, steps: Tensor) -> Tensor:
    """Of inputs (T, B, ...), each member's at its own column of the step numbers (S, B)."""
    return inputs[steps, torch.arange(inputs.shape[1], device=steps.device)]


@dataclass(frozen=True)
class _StoppedByClock(System):
    reads_clock: bool = True

    def _call(self, clock: Any, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        moved = super()._call(clock if self.reads_clock else None, x, params)
        return moved.where((params[_END] > clock)[..., None], x)


@dataclass(frozen=True)
class _StoppedByInput(System):
    """The last entry of each input says whether its member still runs."""

    scalar_inputs: bool = False

    def _call(self, clock: Clock, x: Tensor, params: dict[str, Tensor]) -> Tensor:
        assert isinstance(clock, Tensor)
        drive = clock[..., 0] if self.scalar_inputs else clock[..., :-1]
        return super()._call(drive, x, params).where(clock[..., -1:] != 0, x)
