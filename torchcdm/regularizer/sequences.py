"""The steps that each state of a `Map` takes, where they start or end at their own."""

from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.fields import System
from torchcdm.fields.padding import inputs_from
from torchcdm.regularizer.penalty import Penalty


def steps_measured(
    penalty: Penalty, system: System, starts: Tensor | float, lengths: Tensor
) -> Tensor:
    """How many steps of the horizon come before the end of each sequence, (B,)."""
    if system.inputs is not None and lengths.max() > len(system.inputs):
        raise ValueError(
            f"lengths go up to {int(lengths.max())}, but the Map has {len(system.inputs)} inputs."
        )
    left = lengths - torch.as_tensor(starts).to(lengths) - round(penalty.transient)
    if (ended := int((left < 1).sum())) > 0:
        raise ValueError(
            f"{ended} of the {len(lengths)} sequences end before anything is measured. Their "
            "lengths count from step 0, so they must exceed the start plus the transient. Start "
            "earlier, shorten the transient, or leave those sequences out."
        )
    return left.clamp(max=round(penalty.span))


def with_inputs_from(system: System, starts: Tensor, counts: Tensor | int) -> System:
    """Each member reads so many inputs from its own start (B,), as if that were step 0."""
    if system.inputs is None:
        return system
    starts = starts.to(system.inputs.device, torch.int64)
    ends = starts + counts
    system.require_inputs(int(starts.min()), int(ends.max()))
    steps = starts + torch.arange(int((ends - starts).max()), device=starts.device)[:, None]
    return replace(system, inputs=inputs_from(system.inputs, steps.minimum(ends - 1)))
