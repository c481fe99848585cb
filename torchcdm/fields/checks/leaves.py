"""The tensors through which a gradient leaves the field."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchcdm.errors import FieldError
from torchcdm.fields.ancestry import leaves_behind
from torchcdm.fields.system import System


def with_leaves(system: System, t: float, x: Tensor) -> System:
    return replace(system, leaves=_find_leaves(system, t, x) if torch.is_grad_enabled() else ())


def is_training(system: System, x: Tensor) -> bool:
    """Whether anything may want a gradient through the field at the states x."""
    return torch.is_grad_enabled() and (x.requires_grad or bool(system.leaves))


def _find_leaves(system: System, t: float, x: Tensor) -> tuple[Tensor, ...]:
    """The field's parameters, and the tensors that its gradient reaches from the first states.

    A branch that is taken elsewhere may reach more, which `Stability` notices when it gets there.
    """
    rows = slice(system.plan.size or 2)
    point = x[rows].detach().requires_grad_()
    probe = system.select(rows)
    try:
        value = probe.evaluate(probe.clock(t), point)
    except FieldError as error:
        raise FieldError(str(error)) from None
    owner = getattr(system.model.field, "__self__", system.model.field)
    found = list(owner.parameters()) if isinstance(owner, nn.Module) else []
    wanted = (leaf for leaf in [*found, *leaves_behind(value, point)] if leaf.requires_grad)
    return tuple({id(leaf): leaf for leaf in wanted if not leaf.is_inference()}.values())
