"""Call a field whose layers are in training mode, and have it give the same values every time.

Each hold is a function mode for one call of the field. It reaches the layers wherever the field
keeps them, acts on its own thread only, and writes to none of their buffers.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchcdm.fields.kernels.spelled import RECURRENT_LAYERS, spelled_out
from torchcdm.fields.tracing import running_layer

Function = Callable[..., Any]
Arguments = Sequence[Any]
Keywords = dict[str, Any]
Draw = Callable[[], Tensor]
"""A new mask for one dropout, whose last axis holds the factor, and then any term to add."""

_MULTIPLYING = {
    functional.dropout,
    functional.dropout1d,
    functional.dropout2d,
    functional.dropout3d,
}
_SHIFTING = {functional.alpha_dropout, functional.feature_alpha_dropout}
_COUNTING = {Tensor.add_, Tensor.__float__}  # What a BatchNorm does with its count of batches.
# Places among the arguments of torch's functions.
_ATTENTION_DROPOUT, _MULTI_HEAD_DROPOUT, _RECURRENT_DROPOUT = 4, 10, 5


class PowerHold(TorchFunctionMode):
    """Has spectral_norm's power iteration write to copies of its vectors.

    So every call uses the weight that the model's next forward pass would.
    """

    def __init__(self, own: dict[str, Tensor]) -> None:
        """`own` is what the system has for each member of this call."""
        super().__init__()
        self._own = own
        self._written: dict[int, tuple[Tensor, Tensor]] = {}  # Each buffer, with its new values.

    @classmethod
    def acts_on(cls, func: Function, args: Arguments, kwargs: Keywords) -> bool:
        if func is not functional.normalize or torch.is_grad_enabled():
            return False
        return kwargs.get("out") is not None and kwargs["out"].ndim == 1

    def __torch_function__(
        self,
        func: Function,
        types: Sequence[type],
        args: Arguments = (),
        kwargs: Keywords | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if self._written:
            args = tree_map_only(Tensor, self._as_written, args)
        if PowerHold.acts_on(func, args, kwargs):
            buffer = kwargs["out"]
            self._written[id(buffer)] = buffer, func(*args, **kwargs | {"out": None})
            return buffer  # The layer assigns the result to its attribute.
        return self._run(func, types, args, kwargs)

    def _run(self, func: Function, types: Sequence[type], args: Arguments, kwargs: Keywords) -> Any:
        return func(*args, **kwargs)

    def _as_written(self, tensor: Tensor) -> Tensor:
        return self._written[id(tensor)][1] if id(tensor) in self._written else tensor


class LayerHold(PowerHold, ABC):
    """Also writes each dropout and BatchNorm as an affine map, whose numbers a subclass gives."""

    @abstractmethod
    def mask(self, x: Tensor, draw: Draw) -> Tensor | None:
        """For the next dropout, which acts on x. None leaves x as it is."""

    @abstractmethod
    def statistics(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The variance and the mean, each (C,), for the next BatchNorm, which acts on x."""

    @classmethod
    def acts_on(cls, func: Function, args: Arguments, kwargs: Keywords) -> bool:
        return super().acts_on(func, args, kwargs) or _is_training(func, args, kwargs)

    def _run(self, func: Function, types: Sequence[type], args: Arguments, kwargs: Keywords) -> Any:
        if not _is_training(func, args, kwargs):
            return func(*args, **kwargs)
        if func in _COUNTING:
            return args[0] if func is Tensor.add_ else 1.0
        if func is functional.batch_norm:
            return self._normalise(args[0], kwargs["weight"], kwargs["bias"], kwargs["eps"])
        if func is functional.scaled_dot_product_attention:
            return self._attend(*args, **kwargs)
        if func is functional.multi_head_attention_forward:
            with (
                self
            ):  # A mode sees a Python function of torch whole, unless it asks to see inside.
                return torch.overrides.redispatch_function(func, types, args, kwargs)
        if func in RECURRENT_LAYERS:
            with self:
                return spelled_out(func, args)(*args, **kwargs)
        return self._drop(func, args, kwargs)

    def _drop(self, func: Function, args: Arguments, kwargs: Keywords) -> Tensor:
        x, *settings = args
        named = {name: value for name, value in kwargs.items() if name != "inplace"}
        dropout = partial(_with_first, func, settings, named)
        mask = self.mask(x, partial(_draw, dropout, x.shape, x.dtype, x.device, func in _SHIFTING))
        if mask is None:
            return x
        dropped = x * mask[..., 0] + mask[..., 1] if func in _SHIFTING else x * mask[..., 0]
        return x.copy_(dropped) if kwargs.get("inplace") else dropped

    def _normalise(self, x: Tensor, weight: Tensor | None, bias: Tensor | None, eps: float) -> Any:
        variance, mean = self.statistics(x)
        channels = (-1, *[1] * (x.ndim - 2))
        gain = (variance + eps).rsqrt()
        gain = gain if weight is None else gain * weight
        scaled = (x - mean.view(channels)) * gain.view(channels)
        return scaled if bias is None else scaled + bias.view(channels)

    def _attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        attn_mask: Tensor | None = None,
        dropout_p: float = 0.0,
        is_causal: bool = False,
        **options: Any,
    ) -> Tensor:
        """With the identity for its values, attention gives the weights that it would drop."""
        identity = torch.eye(value.shape[-2], dtype=value.dtype, device=value.device)
        identity = identity.expand(*value.shape[:-1], -1)
        weights = functional.scaled_dot_product_attention(
            query, key, identity, attn_mask, 0.0, is_causal, **options
        )
        if options.get("enable_gqa"):
            value = value.repeat_interleave(query.shape[-3] // value.shape[-3], -3)
        return self._drop(functional.dropout, [weights], {"p": dropout_p}) @ value


def _is_training(func: Function, args: Arguments, kwargs: Keywords) -> bool:
    """Whether the call draws a mask, or takes the statistics of the batch, or counts the batch."""
    if func in _MULTIPLYING or func in _SHIFTING:
        return kwargs["training"] and kwargs["p"] > 0
    if func is functional.batch_norm:
        return kwargs["training"]
    if func in _COUNTING:
        is_count = args[0].dtype == torch.int64
        return is_count and isinstance(running_layer(), nn.modules.batchnorm._BatchNorm)
    if func is torch.dropout:
        return bool(_given(args, kwargs, 1, "p") and _given(args, kwargs, 2, "train"))
    if func is functional.scaled_dot_product_attention:
        return bool(_given(args, kwargs, _ATTENTION_DROPOUT, "dropout_p"))
    if func is functional.multi_head_attention_forward:
        can_see_inside = hasattr(torch.overrides, "redispatch_function")  # Older torch cannot.
        return can_see_inside and kwargs["training"] and args[_MULTI_HEAD_DROPOUT] > 0
    if func in RECURRENT_LAYERS and spelled_out(func, args) is not func:
        layers, dropout, training = args[_RECURRENT_DROPOUT - 1 : _RECURRENT_DROPOUT + 2]
        return training and dropout > 0 and layers > 1
    return False


def _given(args: Arguments, kwargs: Keywords, place: int, name: str) -> object:
    return args[place] if place < len(args) else kwargs.get(name)


def _with_first(func: Function, rest: Arguments, named: Keywords, x: Tensor) -> Tensor:
    return func(x, *rest, **named)


def _draw(
    dropout: Callable[[Tensor], Tensor],
    shape: torch.Size,
    dtype: torch.dtype,
    device: torch.device,
    shifts: bool,
) -> Tensor:
    """By the layer's own function, so that the mask is the one that a forward pass would draw."""
    if not shifts:
        return dropout(torch.ones(shape, dtype=dtype, device=device))[..., None]
    with torch.enable_grad():
        zeros = torch.zeros(shape, dtype=dtype, device=device, requires_grad=True)
        terms = dropout(zeros)
        (factors,) = torch.autograd.grad(terms.sum(), zeros)
    return torch.stack([factors, terms.detach()], -1)


class IdleLayers(LayerHold):
    """Each layer passes its input on. That serves the checks, which no affine map can sway."""

    def __init__(self, own: dict[str, Tensor]) -> None:
        super().__init__(own)
        self.dropouts: list[tuple[torch.Size, Draw]] = []
        self.normalises = False

    def mask(self, x: Tensor, draw: Draw) -> None:
        self.dropouts.append((x.shape, draw))

    def statistics(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self.normalises = True
        ones = torch.ones(x.shape[1], dtype=x.dtype, device=x.device)
        return ones, 0 * ones
