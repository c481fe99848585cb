"""Between the states that users write and the one shape used below: (B, n)."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchcdm.errors import FieldError, number

State = Tensor | tuple[Tensor, ...]


class WrongOutput(FieldError):
    """The field ran, but what it returned does not have the form of the state."""


def describe(value: object) -> str:
    """An argument or a result in words, with its shapes."""
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor {tuple(value.shape)}"
    if isinstance(value, tuple | list):
        shown = ", ".join(map(describe, value[:4])) + (", ..." if len(value) > 4 else "")
        return f"a {type(value).__name__} [{shown}]"
    return (
        repr(value) if isinstance(value, int | None) else f"a value of type {type(value).__name__}"
    )


def widest(device: torch.device) -> torch.dtype:
    """The most precise real dtype that the device has."""
    if device.type in ("cpu", "cuda"):
        return torch.float64
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):  # As on Apple's GPUs.
        return torch.float32


def as_tensor(name: str, value: object, device: torch.device) -> Tensor:
    """A tensor as it is, and anything else as a new tensor on `device`."""
    if isinstance(value, Tensor):
        return value.clone() if value.is_inference() else value
    if isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
        items = [as_tensor(name, item, device) for item in value]
        if len({item.shape for item in items}) == 1:
            return torch.stack(items)
    try:
        array = np.array(value)
        array = array.astype(array.dtype.newbyteorder("="), copy=False)
        tensor = torch.from_numpy(array)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(
            f"{name} must be a tensor, an array or evenly nested lists of numbers, but got "
            f"{value!r:.80}."
        ) from None
    return tensor.to(device, widest(device) if tensor.dtype == torch.float64 else None)


@dataclass(frozen=True)
class Layout:
    """The form of the user's state: one member's shapes, and whether it came as a batch."""

    shapes: tuple[tuple[int, ...], ...]
    is_tuple: bool
    batched: bool

    @property
    def n(self) -> int:
        return sum(math.prod(shape) for shape in self.shapes)

    def unflatten(self, x: Tensor) -> State:
        """(..., n) in the shapes that the field expects."""
        if not self.is_tuple:
            return x if len(self.shapes[0]) == 1 else x.reshape((*x.shape[:-1], *self.shapes[0]))
        parts = x.split([math.prod(shape) for shape in self.shapes], -1)
        pairs = zip(parts, self.shapes, strict=True)
        return tuple(part.reshape((*x.shape[:-1], *shape)).clone() for part, shape in pairs)

    def flatten(self, value: object, leading: tuple[int, ...]) -> Tensor:
        """What the field returned, as (*leading, n)."""
        if isinstance(value, Tensor) and self._is_flat_like(value, leading):
            return value
        items = value if self.is_tuple and isinstance(value, tuple | list) else [value]
        parts = [item for item in items if isinstance(item, Tensor)]
        if len(parts) < len(items):
            raise WrongOutput(
                f"the field returned {describe(value)}, but the state is "
                f"{'a tuple of tensors' if self.is_tuple else 'one tensor'}."
                + self._remedy_for(value, leading)
            )
        wanted = [(*leading, *shape) for shape in self.shapes]
        found = [tuple(part.shape) for part in parts]
        if found != wanted:
            raise WrongOutput(
                f"the field returned shape {' and '.join(map(str, found))} for a state of shape "
                f"{' and '.join(map(str, wanted))}. They must be equal."
            )
        if any(part.is_complex() for part in parts):
            raise FieldError("the field returned complex values. Use torch.view_as_real.")
        flat = [p if p.ndim == len(leading) + 1 else p.reshape(*leading, -1) for p in parts]
        return torch.cat(flat, -1) if len(flat) > 1 else flat[0]

    def _is_flat_like(self, value: Tensor, leading: tuple[int, ...]) -> bool:
        """Whether the state is one real vector, and `value` has its form."""
        is_vector = not self.is_tuple and len(self.shapes[0]) == 1
        return is_vector and value.shape == leading + self.shapes[0] and not value.is_complex()

    def _remedy_for(self, value: object, leading: tuple[int, ...]) -> str:
        if isinstance(value, np.ndarray):
            return " Autograd cannot follow NumPy: use torch functions instead."
        if self.is_tuple or not isinstance(value, tuple | list):
            return ""
        whole = math.prod(leading) * self.n
        sizes = [part.numel() if isinstance(part, Tensor) else 1 for part in value]
        are_components = sum(sizes) == whole or (len(value) == self.n and max(sizes) < whole)
        return " Join the components with torch.stack." if are_components else ""

    def squeeze(self, result: Tensor, axis: int = 0) -> Tensor:
        """Drop the batch axis of a result if the state had none."""
        return result if self.batched else result.squeeze(axis)

    def restore(self, x: Tensor) -> State:
        """States (..., B, n) as the user wrote them."""
        return self.unflatten(self.squeeze(x, -2))


def read_state(name: str, state: object, field: object, leading: int = 0) -> tuple[Tensor, Layout]:
    """The user's state as a real tensor (..., B, n), after `leading` axes of time."""
    is_tuple = isinstance(state, tuple) and any(isinstance(p, Tensor | np.ndarray) for p in state)
    items = state if is_tuple and isinstance(state, tuple) else [state]
    device = home(field, torch.device("cpu"))
    parts = [as_tensor(name, item, device) for item in items]
    found = " and ".join(str(tuple(part.shape)) for part in parts)
    if any(part.is_complex() for part in parts):
        raise TypeError(f"{name} is complex, but states must be real. Use torch.view_as_real.")
    if any(part.numel() == 0 or part.ndim < leading for part in parts):
        raise ValueError(f"{name} holds no states: its shape is {found}.")
    batched = any(part.ndim > leading + 1 for part in parts)
    axes = leading + batched
    if len({part.shape[:axes] for part in parts}) > 1:
        raise ValueError(
            f"the parts of {name} must share their leading (batch) axes, but have shapes {found}."
        )
    single = all(part.is_floating_point() and part.element_size() < 8 for part in parts)
    dtype = torch.float32 if single else widest(parts[0].device)
    outer = parts[0].shape[:axes] if batched else (*parts[0].shape[:axes], 1)
    x = torch.cat([part.to(dtype).reshape(*outer, -1) for part in parts], -1)
    return x, Layout(tuple(tuple(part.shape[axes:]) for part in parts), is_tuple, batched)


def home(field: object, otherwise: torch.device) -> torch.device:
    """The device of the field's own tensors."""
    owner = getattr(field, "__self__", field)
    if isinstance(owner, nn.Module):
        for tensor in itertools.chain(owner.parameters(), owner.buffers()):
            return tensor.device
    return otherwise


def read_times(t: object) -> list[float]:
    return read_time_grid(t).tolist()


def read_time_grid(t: object) -> Tensor:
    """Output times, which rise or fall strictly, in float64 on the CPU."""
    times = as_tensor("t", t, torch.device("cpu"))
    if times.requires_grad and torch.is_grad_enabled():
        raise ValueError("t requires a gradient, but results have none in time. Pass t.detach().")
    if times.ndim != 1 or not len(times) or times.is_complex():
        raise ValueError(
            f"t must be a 1-D list of times that begins with the start, such as [0, 1], but has "
            f"shape {tuple(times.shape)}."
        )
    number("t", times[0].item())  # It refuses truth values.
    values = times.detach().to("cpu", torch.float64, copy=True)
    for value in values[~values.isfinite()][:1].tolist():
        number("t", value)
    signs = values.diff().sign()
    for index in ((signs == 0) | (signs != signs[:1])).nonzero()[:1, 0].tolist():
        raise ValueError(
            f"t must rise or fall strictly, but t[{index}] is {values[index]:g} and t[{index + 1}] "
            f"is {values[index + 1]:g}."
        )
    return values
