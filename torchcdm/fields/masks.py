"""Draw the dropout masks and take the batch statistics that a system then holds for a whole call.

A mask is one more of each member's own values, so it follows its member into any engine. The
statistics belong to the batch. They are constants to the Jacobian, and keep their graph.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchcdm.errors import FieldError
from torchcdm.fields.holding import Draw, IdleLayers, LayerHold
from torchcdm.fields.system import System

Statistics = tuple[Tensor, Tensor]

_NO_MEANING = "so they cannot be held fixed: call model.eval() first."
_VARYING = (
    f"the field's dropout or BatchNorm layers differ from one call to the next, {_NO_MEANING}"
)


@dataclass(frozen=True)
class _OwnMask:
    """The system has a part of it for each member, by this name."""

    name: str
    axis: int  # Of the layer's input, along which the members lie.


def with_layers_held(system: System, t: float, x: Tensor) -> System:
    """With the masks and statistics of one forward pass on the finite states x (B, n)."""
    if system.hold is not IdleLayers:
        return system
    if system.plan.style == "batch":
        drawing = _Drawing({})
        replace(system, hold=lambda _: drawing).evaluate(system.clock(t), x)
        statistics, drawn = drawing.taken, drawing.drawn
        axes = _member_axes(system, t, x, drawn)
    else:
        statistics, drawn = [], _drawn_for_each(system, t, x)
        axes = [0] * len(drawn)

    masks: list[Tensor | _OwnMask] = []
    own = {}
    for index, (mask, axis) in enumerate(zip(drawn, axes, strict=True)):
        if axis is None:
            masks.append(mask)
        else:
            name = f"<mask {index}>"
            masks.append(_OwnMask(name, axis))
            own[name] = mask.unflatten(axis, (len(x), -1)).movedim(axis, 0).to(x.dtype)
    return replace(system, params=system.params | own, hold=partial(_Held, masks, statistics))


def _idle_call(system: System, t: float, x: Tensor, members: int) -> IdleLayers:
    rows = torch.zeros(members, dtype=torch.int64, device=x.device)
    idle = IdleLayers({})
    replace(system.select(rows), hold=lambda _: idle).value(t, x[rows])
    return idle


def _drawn_for_each(system: System, t: float, x: Tensor) -> list[Tensor]:
    """For a field that takes one member at a time."""
    idle = _idle_call(system, t, x, members=1)
    if idle.normalises:
        raise FieldError(
            "the field takes one member at a time, and no call shows its BatchNorm layers the "
            f"statistics of the batch, {_NO_MEANING}"
        )
    return [torch.stack([draw() for _ in range(len(x))]) for _, draw in idle.dropouts]


def _member_axes(system: System, t: float, x: Tensor, masks: list[Tensor]) -> list[int | None]:
    """The axis of each mask that grows with the batch. None for one that is not to be divided."""
    if system.plan.size or not masks:
        return [None] * len(masks)
    size = len(x)
    other_size = 3 if size == 2 else 2
    others = _idle_call(system, t, x, other_size).dropouts
    if len(others) != len(masks):
        raise FieldError(_VARYING)
    axes = []
    for mask, (other, _) in zip(masks, others, strict=True):
        grown = [axis for axis, length in enumerate(other) if length != mask.shape[axis]]
        if grown and mask[..., 0].numel() * other_size != other.numel() * size:
            raise FieldError(_VARYING)
        axes.append(grown[0] if grown else None)
    return axes


class _Drawing(LayerHold):
    """A forward pass in training mode, which keeps what it drew."""

    def __init__(self, own: dict[str, Tensor]) -> None:
        super().__init__(own)
        self.drawn: list[Tensor] = []
        self.taken: list[Statistics] = []

    def mask(self, x: Tensor, draw: Draw) -> Tensor:
        self.drawn.append(draw())
        return self.drawn[-1]

    def statistics(self, x: Tensor) -> Statistics:
        if x.numel() == x.shape[1]:
            raise FieldError(
                "a BatchNorm layer in training mode has no statistics for one state: pass two or "
                "more, or call model.eval() first."
            )
        self.taken.append(torch.var_mean(x, [0, *range(2, x.ndim)], correction=0))
        return self.taken[-1]


class _Held(LayerHold):
    """Gives the layers what they drew, in the order in which they drew it."""

    def __init__(
        self,
        masks: Sequence[Tensor | _OwnMask],
        statistics: Sequence[Statistics],
        own: dict[str, Tensor],
    ) -> None:
        super().__init__(own)
        self._masks: Iterator[Tensor | _OwnMask] = iter(masks)
        self._statistics = iter(statistics)

    def mask(self, x: Tensor, draw: Draw) -> Tensor:
        mask = next(self._masks, None)
        if isinstance(mask, _OwnMask):
            mask = self._own[mask.name].movedim(0, mask.axis)
        if mask is None or mask.numel() != x.numel() * mask.shape[-1]:
            raise FieldError(_VARYING)
        return mask.reshape(*x.shape, -1)

    def statistics(self, x: Tensor) -> Statistics:
        statistics = next(self._statistics, None)
        if statistics is None or len(statistics[0]) != x.shape[1]:
            raise FieldError(_VARYING)
        return statistics
