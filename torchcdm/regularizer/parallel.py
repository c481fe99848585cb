"""Keep DistributedDataParallel's promise that every process gets the mean gradient."""

import functools
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel


def synchronised(loss: Tensor, field: object, tensors: Iterable[Tensor]) -> Tensor:
    """`loss`, as an output of any wrapper in `field`, with a gradient for all of `tensors`.

    A wrapper averages only after its own forward pass, and only once every parameter has a
    gradient. The library calls the bare module, and A does not depend on the last bias.
    """
    if not torch.is_grad_enabled():
        return loss
    for tensor in tensors:
        if tensor.requires_grad:
            empty_sum = tensor[None][:0].sum()  # Zero, even if the tensor holds NaN.
            loss = loss + empty_sum.real.to(loss)
    for wrapper in dict.fromkeys(_wrappers(field, set())):
        wrapper._pre_forward(loss)
        loss = wrapper._post_forward(loss)
    return loss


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
