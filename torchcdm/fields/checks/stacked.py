"""A batch in the layout of torch's recurrent layers, (1, B, H), which passes for one member."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.errors import warn
from torchcdm.fields.probes import agree, nearby
from torchcdm.fields.system import System
from torchcdm.fields.tracing import Watch

_RECURRENT_CALLS = ("lstm", "gru", "rnn_tanh", "rnn_relu")


def warn_of_stacked_members(system: System, t: float, x: Tensor) -> None:
    """Warn if the one member's rows go through a recurrent layer, and do not affect each other."""
    shapes = system.layout.shapes
    if len(x) > 1 or system.model.recurrent or any(len(shape) != 2 for shape in shapes):
        return
    rows = shapes[0][0]
    if rows < 2 or any(shape[0] != rows for shape in shapes):
        return
    probe, point = nearby(system, x, 1)
    if _calls_recurrent_layer(probe, t, point) and _first_row_is_apart(probe, t, point):
        warn(
            f"the state is read as one system of {system.n} variables, but its {rows} rows do not "
            "interact. If it is a batch in torch's layout, (layers, B, H), the results pool "
            f"{rows} separate orbits. Give the state batch first, (B, layers, H), and transpose "
            "it within your step."
        )


def _calls_recurrent_layer(system: System, t: float, x: Tensor) -> bool:
    watch = _RecurrentCalls()
    with suppress(RuntimeError):  # It runs only in its plain form. The call has been seen by then.
        replace(system.planned(plain=False), watch=watch).value(t, x)
    return watch.has_seen_one


def _first_row_is_apart(system: System, t: float, x: Tensor) -> bool:
    """Whether it and the other rows leave each other's values alone."""
    parts = [
        torch.arange(rows * width, device=x.device) < width for rows, width in system.layout.shapes
    ]
    is_first = torch.cat(parts)
    before = system.value(t, x)
    return all(
        agree(system.value(t, x.where(kept, x / 2))[:, kept], before[:, kept])
        for kept in (is_first, ~is_first)
    )


class _RecurrentCalls(Watch):
    has_seen_one = False

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        self.has_seen_one |= getattr(func, "__name__", "") in _RECURRENT_CALLS
        return func(*args, **(kwargs or {}))
