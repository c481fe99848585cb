"""Run a field on torch's plainest kernels, and cast tensors whose dtypes clash."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

from torchcdm.fields.kernels.spelled import spelled_out

# torch's recurrent layers refuse an input of another dtype, before any operation could cast it,
# unless autocast is on for some device. The switch is the thread's own, and this device is unused.
_UNUSED_DEVICE = "ipu"


class _Plain(TorchFunctionMode):
    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        if func is functional.multi_head_attention_forward:
            run: Callable[..., object] = partial(_with_plain_attention, func, types)
        else:
            run = spelled_out(func, args)
        try:
            return run(*args, **(kwargs or {}))
        except (RuntimeError, ValueError):
            written = args[:1] if writes_in_place(func) else ()
            dtype = _real_dtype(written[0], self.dtype) if written else self.dtype
            rest, named = tree_map_only(
                Tensor, partial(_cast, dtype), (args[len(written) :], kwargs or {})
            )
            return run(*written, *rest, **named)


class _PlainAttention(TorchFunctionMode):
    def __torch_function__(
        self,
        func: Callable[..., object],
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        return spelled_out(func, args)(*args, **(kwargs or {}))


def _with_plain_attention(
    func: Callable[..., tuple[Tensor, Tensor | None]],
    types: Sequence[type],
    *args: object,
    **kwargs: object,
) -> object:
    """A mode sees a Python function of torch as a whole, unless it asks to see inside."""
    if hasattr(torch.overrides, "redispatch_function"):
        with _PlainAttention():
            return torch.overrides.redispatch_function(func, types, args, kwargs)
    # Older releases cannot ask. But a call that wants the weights has no fused kernel.
    output, weights = func(*args, **kwargs | {"need_weights": True})
    return output, weights if kwargs.get("need_weights", True) else None


def writes_in_place(func: Callable[..., object]) -> bool:
    name = getattr(func, "__name__", "")
    if name.endswith("__"):
        return name == "__setitem__" or name.startswith("__i")
    return name.endswith("_")


def _real_dtype(target: object, otherwise: torch.dtype) -> torch.dtype:
    inexact = isinstance(target, Tensor) and (target.is_floating_point() or target.is_complex())
    return target.dtype.to_real() if isinstance(target, Tensor) and inexact else otherwise


def _cast(dtype: torch.dtype, tensor: Tensor) -> Tensor:
    """In the precision of `dtype`. Complex numbers stay complex, and integers as they are."""
    if tensor.is_complex():
        dtype = dtype.to_complex()
    elif not tensor.is_floating_point():
        dtype = tensor.dtype
    return tensor.to(dtype, copy=tensor.is_inference())


@contextmanager
def plain(dtype: torch.dtype) -> Iterator[None]:
    """In this thread, use kernels that can be differentiated at will, and cast to `dtype`."""
    before = torch.is_autocast_enabled(_UNUSED_DEVICE)
    torch.set_autocast_enabled(_UNUSED_DEVICE, True)
    try:
        with _Plain(dtype):
            yield
    finally:
        torch.set_autocast_enabled(_UNUSED_DEVICE, before)
