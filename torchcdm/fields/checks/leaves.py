"""The tensors through which a gradient leaves the field."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.ancestry import leaves_behind
from torchcdm.fields.checks.guards import NeedsHolding
from torchcdm.fields.model import Model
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
    except NeedsHolding:
        raise
    except FieldError as error:
        raise FieldError(str(error)) from None
    return leaves_of(system.model, leaves_behind(value, point))


def leaves_of(model: Model, reached: Iterable[Tensor]) -> tuple[Tensor, ...]:
    """Of the model's parameters and of these leaves, each that wants a gradient, once."""
    found = {id(leaf): leaf for leaf in (*model.parameters, *reached)}
    return tuple(leaf for leaf in found.values() if leaf.requires_grad and not leaf.is_inference())
