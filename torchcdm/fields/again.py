"""f and A for a module that has met this field before, from a single call of the field.

Binding tries a remembered plan on two states before it is used. On a small network that trial costs
as much as the work itself. Here the work is the trial: if it fails, the caller binds as usual.
"""

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike
from torchcdm.errors import number
from torchcdm.fields.checks.guards import LayerGuard
from torchcdm.fields.checks.leaves import is_training, leaves_of
from torchcdm.fields.checks.memory import Memory, ModuleMemory
from torchcdm.fields.holding import PowerHold
from torchcdm.fields.layout import Layout
from torchcdm.fields.members import with_own_times
from torchcdm.fields.model import Model
from torchcdm.fields.pointwise import Sample
from torchcdm.fields.rowwise import RowwiseStability, saves_through_hooks
from torchcdm.fields.system import System


def sample_again(
    field: FieldLike,
    x: object,
    t: object,
    *,
    memory: Memory,
    own_times: Tensor | None,
    hold: type[PowerHold],
) -> Sample | None:
    """`sample_with`, and the stability at the states. None unless they are an ordinary batch."""
    if not (memory and type(x) is Tensor and isinstance(t, float) and _is_ordinary(x)):
        return None
    if saves_through_hooks():  # A checkpoint ends its second run by an exception, which must pass.
        return None
    model = Model(field, x.dtype, x.device)
    if model.inputs is not None or model.parts:
        return None
    model.problem.require_times("time", [number("t", t)])
    system = System(model, Layout((tuple(x.shape[1:]),), is_tuple=False, batched=True), {}, None)
    if own_times is not None:
        system = with_own_times(system, own_times, len(x))
    states = x.flatten(1)
    plan = ModuleMemory(memory, system, t, states).settled_plan()
    if plan is None:
        return None

    leaves = leaves_of(model, ()) if torch.is_grad_enabled() else ()
    guard = LayerGuard(model.modules, hold)
    guarded = System(model, system.layout, system.params, None, plan, leaves, watch=guard)
    try:
        stability = guarded.linearize(guarded.clock(t), states, RowwiseStability)
    except Exception:  # The field has changed. Binding will find a new plan, or say what is wrong.
        return None
    if guard.saw_a_cut:  # It had none when this plan was checked.
        return None
    leaves = leaves_of(model, stability.leaves()) if torch.is_grad_enabled() else ()
    known = System(model, system.layout, system.params, None, plan, leaves)
    if plan.route.trains is None and is_training(known, x):  # Its gradient is yet to be checked.
        return None
    return Sample(known, [(t, states)], (x.shape[0],), stability)


def _is_ordinary(x: Tensor) -> bool:
    """Elsewhere than on the CPU, binding must first see whether to keep TF32 out."""
    is_batch = x.is_cpu and x.ndim > 1 and x.numel() > 0
    return is_batch and x.dtype in (torch.float32, torch.float64) and not x.is_inference()
