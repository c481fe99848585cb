"""What varies from member to member: the start, the parameters and the inputs."""

from collections.abc import Mapping
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.errors import warn
from torchcdm.fields.layout import Layout, as_tensor
from torchcdm.fields.model import Model
from torchcdm.fields.probes import nearby
from torchcdm.fields.system import OWN_TIME, System


def with_members(
    model: Model, layout: Layout, x: Tensor, params: Mapping[str, object]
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


def _parameter(model: Model, name: str, given: object) -> Tensor:
    """One parameter's values as (B, *its own shape)."""
    label = f"params[{name!r}]"
    values = torch.atleast_1d(as_tensor(label, given, model.device))
    if values.is_complex() or values.numel() == 0 or not values.isfinite().all():
        raise ValueError(f"{label} must hold finite real numbers, but got {given!r:.80}.")
    values = values.to(model.device, model.dtype)
    default = model.default(name)
    if not isinstance(default, Tensor) or values.shape[1:] == default.shape:
        return values
    shape = tuple(default.shape)
    if values.ndim == 1 and default.numel() == 1:
        return values.reshape(-1, *shape)
    raise ValueError(
        f"{label} needs a value of shape {shape} for each member, so shape (B, *{shape}), but got "
        f"{tuple(values.shape)}."
    )


def with_own_times(system: System, times: Tensor, size: int) -> System:
    """With `times` (B,) added to the clock of each member. A Map's inputs are not moved."""
    if len(times) != size:
        raise ValueError(f"times needs an entry for each of {size} states, but has {len(times)}.")
    model = system.model
    if model.parts:
        raise ValueError("a Hybrid's events share one clock, so it takes no times. Pass t instead.")
    if system.inputs is not None or not any(model.takes_clock()):
        return system
    return replace(system, params=system.params | {OWN_TIME: times.to(model.device, model.dtype)})


def require_used(system: System, t: float, x: Tensor) -> None:
    """Refuse to vary what the field never reads, such as a constant folded in by __init__."""
    if not system.model.all_varied:
        return
    probe, point = nearby(system, x, 1)
    tracer = probe.observe(probe.clock(t), point, *probe.params.values())
    for name, values in probe.params.items():
        if tracer.has_read(values) or system.model.part_with(name):
            continue
        message = f"the field did not read {name!r} when it was called, so varying it has no effect"
        if not tracer.watch.branches:
            raise ValueError(f"{message}. Vary what it does read, or read this in forward().")
        warn(f"{message}, unless another branch reads it.")
