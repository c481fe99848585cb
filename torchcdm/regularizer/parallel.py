"""Keep DistributedDataParallel's promise that every process gets the mean gradient."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel

from torchcdm.fields import never_compiled


def synchronised(loss: Tensor, field: object, tensors: Iterable[Tensor]) -> Tensor:
    """`loss`, as an output of any wrapper in `field`, with a gradient for all of `tensors`.

    A wrapper averages only after its own forward pass, and only once every parameter has a
    gradient. The library calls the bare module, and A does not depend on the last bias.
    """
    if not torch.is_grad_enabled():
        return loss
    if wanting := [tensor for tensor in tensors if tensor.requires_grad]:
        loss = _Reaching.apply(loss, *wanting)
    if not (distributed.is_available() and distributed.is_initialized()):
        return loss
    for wrapper in dict.fromkeys(_wrappers(field, set())):
        wrapper._pre_forward(loss)
        loss = wrapper._post_forward(loss)
    return loss


class _Reaching(torch.autograd.Function):
    """Passes on its first argument, and gives each of the others a gradient of zero."""

    @staticmethod
    def forward(ctx: Any, loss: Tensor, *tensors: Tensor) -> Tensor:
        ctx.tensors = tensors  # Only their forms are used, so they may change meanwhile.
        return loss.clone()

    @staticmethod
    @never_compiled
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, ...]:
        return gradient, *map(torch.zeros_like, ctx.tensors)


def _wrappers(item: object, seen: set[int]) -> Iterator[DistributedDataParallel]:
    """The wrappers that a callable is, or holds."""
    if id(item) in seen or not callable(item):
        return
    seen.add(id(item))
    if isinstance(item, DistributedDataParallel):
        yield item
        return
    parts = [getattr(item, "__self__", None)]
    if isinstance(item, nn.Module):
        parts = [*item.children(), *vars(item).values()]
    elif isinstance(item, functools.partial):
        parts = [item.func, *item.args, *item.keywords.values()]
    for part in parts:
        yield from _wrappers(part, seen)
