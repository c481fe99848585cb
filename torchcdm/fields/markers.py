"""Wrappers that tell the library what it cannot find out by itself."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchcdm.fields.layout import as_tensor


def require_callable(name: str, value: Any) -> None:
    if isinstance(value, type) or not callable(value):
        raise TypeError(f"{name} must be a function or an nn.Module instance, but got {value!r}.")


def _is_finite(values: Tensor) -> bool:
    """Without the temporaries of `isfinite`, which are larger than the values themselves."""
    values = values.detach()
    if values.is_complex():
        values = torch.view_as_real(values.resolve_conj())
    if not values.is_floating_point():
        return True
    return bool(values.amax().isfinite() and values.amin().isfinite())


class Field(nn.Module):
    """Say whether `f` is written for a batch (`batched=True`) or for one member (`False`).

    `batched=False` also confirms that the rows of a state are separate members, where `f` would
    couple them if it were given them together.
    """

    def __init__(self, f: Callable[..., Any], batched: bool | None = None) -> None:
        super().__init__()
        require_callable("f", f)
        if batched is not None and not isinstance(batched, bool):
            raise TypeError(f"batched must be True, False or None, but got {batched!r}.")
        self.f = f
        self.batched = batched

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.f(*args, **kwargs)


class Map(nn.Module):
    """Mark a discrete system: x ← step(x), or x ← step(i, x) at step number i.

    With `inputs` of shape (T, m) or (T, B, m) it is x ← step(inputs[i], x). `step` may be one
    of torch's recurrent cells or layers. A layer's state is (B, layers, H), and an LSTM's is
    the pair (h, c). Without inputs such a network runs in closed loop: its output is its next
    input. Inputs are time first, even for a `batch_first` layer. Durations count steps.
    """

    inputs: Tensor | None

    def __init__(self, step: Callable[..., Any], inputs: Any = None) -> None:
        super().__init__()
        require_callable("step", step)
        self.step = step
        if inputs is not None:
            inputs = as_tensor("inputs", inputs, torch.device("cpu"))
            if not 1 <= inputs.ndim <= 3 or inputs.numel() == 0:
                raise ValueError(
                    f"inputs must have shape (T, m) or (T, B, m), but got {tuple(inputs.shape)}."
                )
            if not _is_finite(inputs):
                raise ValueError("inputs must be finite, but hold NaN or infinity.")
        self.register_buffer("inputs", inputs, persistent=False)

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.step(*args, **kwargs)
