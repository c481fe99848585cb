"""The one place where a user's field and state become a checked `System` and a flat batch."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.errors import FieldError, warn
from torchcdm.fields.checks.advice import explain
from torchcdm.fields.checks.calling import CallFailed, find_calling
from torchcdm.fields.checks.guards import LayerGuard, Unfit
from torchcdm.fields.checks.jacobian import find_route
from torchcdm.fields.checks.naming import warn_of_misleading_names
from torchcdm.fields.checks.rows import warn_of_interacting_rows
from torchcdm.fields.layout import Layout, as_tensor, read_state
from torchcdm.fields.leaves import find_leaves
from torchcdm.fields.model import Model
from torchcdm.fields.model.recurrent import Recurrent, check_input_order, check_recurrent
from torchcdm.fields.probes import nearby
from torchcdm.fields.system import Plan, System
from torchcdm.fields.tracing import Watch

Memory = dict[Any, tuple[Plan, int]]
"""Plans that passed the checks, kept by a module so that a training step does not repeat them.

Each has a count of its uses. A doubted plan is checked again whenever that count has doubled,
since a cut term that was hidden behind zero weights may have come to matter.
"""

# Every leading axis of `points` counts points, so another axis cannot make them one system.
_JOIN_POINTS = "flatten them into the last axis, and reshape them inside the field"


def bind(
    field: Any,
    x0: Any,
    t: float = 0.0,
    *,
    params: Mapping[str, Any] | None = None,
    memory: Memory | None = None,
    name: str = "x0",
) -> tuple[System, Tensor]:
    """Check `field` near the finite starts `x0`, which come back as (B, n).

    Call this inside `own_modes()`.
    """
    x, layout = read_state(name, x0, field)
    bad = (~x.isfinite().all(1)).nonzero()[:, 0].tolist()
    if bad:
        raise ValueError(
            f"{name} must be finite, but {len(bad)} of its {len(x)} members hold NaN or infinity, "
            f"the first at index {bad[0]}."
        )
    remedy = _JOIN_POINTS if name == "points" else None
    return _bind(field, x, layout, t, params, memory, remedy)


def bind_flat(
    field: Any,
    x: Tensor,
    layout: Layout,
    t: float,
    params: Mapping[str, Any] | None = None,
    memory: Memory | None = None,
) -> tuple[System, Tensor]:
    """`bind` for a state that has been read already, and may have NaN members."""
    return _bind(field, x, layout, t, params, memory, None)


def _bind(
    field: Any,
    starts: Tensor,
    layout: Layout,
    t: float,
    params: Mapping[str, Any] | None,
    memory: Memory | None,
    remedy_for_rows: str | None,
) -> tuple[System, Tensor]:
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dict of names to values, but got {params!r:.80}.")
    model = Model(field, starts.dtype, starts.device, params or ())
    if model.batch_first and model.inputs is not None:
        check_input_order(model.inputs, len(starts))
    system, x = _with_members(model, layout, starts, params or {})
    system.problem.require_times("time", [t])
    if isinstance(model.function, Recurrent):
        check_recurrent(model.function, layout, model.inputs)
    system.require_inputs(t, t + 1)

    graph = torch.is_grad_enabled()
    key = (id(field), layout, x.dtype, x.device, graph, _switches(model))
    try:
        with LayerGuard(model.modules()):
            known, uses = _recall(memory or {}, key, system, t, x)
            if known is None:
                system = _with_leaves(_read(system, t, x), t, x)
                if len(starts) > 1:
                    warn_of_interacting_rows(system, t, x, remedy_for_rows)
    except Unfit as error:
        raise FieldError(str(error)) from None
    system = known or system
    training = graph and (x.requires_grad or bool(system.leaves))
    due = system.plan.doubted and uses.bit_count() == 1
    if known is None or due or (training and system.plan.route.trains is None):
        system = find_route(system, t, x, training)
    if memory is not None:
        # One member cannot show whether the field holds a context for each, or couples its rows.
        size = 1 if len(x) == 1 else system.plan.size
        memory[key, size] = system.plan, uses + 1
    _require_used(system, t, x)
    return system, x


def _recall(
    memory: Memory, key: object, system: System, t: float, x: Tensor
) -> tuple[System | None, int]:
    """`system` with a plan from an earlier call that still works, and the count of its uses."""
    for size in (len(x),) if len(x) == 1 else (len(x), None):
        if (key, size) in memory:
            plan, uses = memory[key, size]
            planned = replace(system, plan=plan)
            with suppress(Exception):  # Its context may have changed shape. Read it again.
                if not torch.is_grad_enabled():  # Otherwise the search for leaves calls it.
                    rows = slice(plan.size or 2)
                    planned.select(rows).value(t, x[rows])
                return _with_leaves(planned, t, x), uses
    return None, 0


def _with_leaves(system: System, t: float, x: Tensor) -> System:
    return replace(system, leaves=find_leaves(system, t, x) if torch.is_grad_enabled() else ())


def _read(system: System, t: float, x: Tensor) -> System:
    """Find how to call the field, and warn of any sign that its author meant another way."""
    try:
        system = find_calling(system, t, x)
    except CallFailed as failure:
        explained = explain(failure, system, t, x)
        raise explained from (None if explained is failure.error else failure.error)
    warn_of_misleading_names(system, t, x)
    recurrent = any(isinstance(layer, Recurrent) for layer in system.model.modules().values())
    if recurrent and not system.plan.clock:
        system.problem.check_recurrent_part()
    return system


def recheck(system: System, t: float, x: Tensor) -> None:
    """Check the derivative again where a run ended: a cut term may have been idle at the start."""
    probe, points = nearby(system, x, 4)
    watch = Watch()
    replace(probe, watch=watch).value(t, points)
    if not (watch.cuts or system.model.scripted):
        return
    route = find_route(system, t, x, training=False).plan.route
    if route.mode != system.plan.route.mode:
        raise FieldError(
            "autograd's Jacobian of the field was right at the start of the run, but not at its "
            "end. Look for a term under no_grad, or a custom autograd.Function."
        )


def _with_members(
    model: Model, layout: Layout, x: Tensor, params: Mapping[str, Any]
) -> tuple[System, Tensor]:
    """Broadcast the starts, the parameters and the inputs to one batch."""
    values = {name: _parameter(model, name, value) for name, value in params.items()}
    sizes = {"x0": len(x)} | {f"params[{name!r}]": len(value) for name, value in values.items()}
    inputs = model.inputs
    if inputs is not None:
        inputs = inputs if inputs.ndim == 3 else inputs[:, None]
        sizes["inputs"] = inputs.shape[1]
    size = max(sizes.values())
    if not set(sizes.values()) <= {1, size}:
        found = ", ".join(f"{name} has {count}" for name, count in sizes.items())
        raise ValueError(f"each member needs one value of everything that varies, but {found}.")
    listed = any(as_tensor("params", value, x.device).ndim for value in params.values())
    system = System(
        model,
        replace(layout, batched=layout.batched or listed or size > 1),
        {name: value.expand(size, *value.shape[1:]) for name, value in values.items()},
        None if inputs is None else inputs.expand(-1, size, *inputs.shape[2:]),
        input_order_open=model.batch_first and len(x) == 1 and sizes.get("inputs", 1) > 1,
    )
    return system, x.expand(size, -1).contiguous()


def _parameter(model: Model, name: str, given: Any) -> Tensor:
    """One parameter's values as (B, *its own shape)."""
    label = f"params[{name!r}]"
    values = torch.atleast_1d(as_tensor(label, given, model.device))
    if values.is_complex() or values.numel() == 0 or not values.isfinite().all():
        raise ValueError(f"{label} must hold finite real numbers, but got {given!r:.80}.")
    values = values.to(model.device, model.dtype)
    default = model.default(name)
    shape = tuple(default.shape) if isinstance(default, Tensor) else None
    if shape is None or values.shape[1:] == shape:
        return values
    if values.ndim == 1 and default.numel() == 1:
        return values.reshape(-1, *shape)
    raise ValueError(
        f"{label} needs a value of shape {shape} for each member, so shape (B, *{shape}), but got "
        f"{tuple(values.shape)}."
    )


def _require_used(system: System, t: float, x: Tensor) -> None:
    """Refuse to vary what the field never reads, such as a constant folded in by __init__."""
    if not system.params:
        return
    probe, point = nearby(system, x, 1)
    tracer = probe.observe(probe.clock(t), point, *probe.params.values())
    for name in (name for name, values in probe.params.items() if not tracer.has_read(values)):
        message = f"the field did not read {name!r} when it was called, so varying it has no effect"
        if not tracer.watch.branches:
            raise ValueError(f"{message}. Vary what it does read, or read this in forward().")
        warn(f"{message}, unless another branch reads it.")


def _switches(model: Model) -> tuple[Any, ...]:
    """Settings, such as training mode, that can change which code a module runs."""
    return tuple(
        (type(module), *(v for v in vars(module).values() if isinstance(v, bool | str)))
        for module in model.modules().values()
    )
