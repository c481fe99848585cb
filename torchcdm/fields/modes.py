"""Two ways of running a field: watched, or on torch's plainest kernels."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_NUMBER = "a Python number (.item(), float() or a math function). Use torch functions instead"
_NUMPY = "NumPy. Use torch functions instead"
_DETACH = "detach() or .data. Remove it"
_REBUILT = "torch.tensor([...]), which cuts the graph. Use torch.stack([...]) instead"
_EXITS = {
    **dict.fromkeys(["item", "tolist", "__float__", "__int__", "__index__"], _NUMBER),
    **dict.fromkeys(["numpy", "__array__", "__dlpack__"], _NUMPY),
    "__bool__": "a branch",
}
_NO_GRAD = "code under no_grad, or a custom autograd.Function. Check its derivative"


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from tensors_in(item)


class Watch(TorchFunctionMode):
    """Note where values leave torch, where the graph is cut, and the coarsest precision used."""

    def __init__(self) -> None:
        super().__init__()
        self.exits: list[tuple[str, Tensor]] = []
        self.cuts: list[str] = []
        self.branches = False
        self.fragile = False
        self.eps = 0.0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        given = list(tensors_in((args, kwargs)))
        cause = _EXITS.get(name)
        self.fragile |= func in _SPELLED_OUT
        if name in ("tensor", "as_tensor", "asarray", "new_tensor") and args:
            data = args[-1]
            if isinstance(data, list | tuple) or name in ("tensor", "new_tensor"):
                cause, given = _REBUILT, list(tensors_in(data))
        if cause:
            self.exits += [(cause, tensor) for tensor in given]
            self.branches |= name == "__bool__"
        elif name in ("detach", "detach_") or func == Tensor.data.__get__:  # type: ignore[attr-defined]
            cause = _DETACH
        elif name == "grad" and not kwargs.get("create_graph"):
            cause = "autograd.grad without create_graph=True. Add that argument"
        elif name != "__get__" and not torch.is_grad_enabled():
            cause = _NO_GRAD
        if cause and (any(t.requires_grad for t in given) or (cause == _NUMPY and self.cuts)):
            self.cuts.append(cause)
        result = func(*args, **kwargs)
        for tensor in tensors_in(result):
            if tensor.is_floating_point() and tensor.requires_grad and tensor.grad_fn is not None:
                self.eps = max(self.eps, torch.finfo(tensor.dtype).eps)
        return result


def _normalise(x: Tensor, axes: int, eps: float) -> Tensor:
    dims = tuple(range(-axes, 0))
    centred = x - x.mean(dims, keepdim=True)
    return centred * ((centred * centred).mean(dims, keepdim=True) + eps).rsqrt()


def _affine(x: Tensor, weight: Tensor | None, bias: Tensor | None, trailing: int = 0) -> Tensor:
    index = (..., *[None] * trailing)
    x = x if weight is None else x * weight[index]
    return x if bias is None else x + bias[index]


def _layer_norm(input: Tensor, shape: Any, weight: Any, bias: Any, eps: float) -> Tensor:
    return _affine(_normalise(input, len(shape), eps), weight, bias)


def _group_norm(input: Tensor, groups: int, weight: Any, bias: Any, eps: float) -> Tensor:
    grouped = _normalise(input.reshape(len(input), groups, -1), 1, eps)
    return _affine(grouped.reshape(input.shape), weight, bias, input.ndim - 2)


def _instance_norm(input: Tensor, **options: Any) -> Tensor:
    if not options["use_input_stats"]:
        return functional.instance_norm(input, **options)
    return _group_norm(input, input.shape[1], options["weight"], options["bias"], options["eps"])


# The fused kernels of these layers have wrong derivatives beyond the second.
_SPELLED_OUT: dict[Any, Callable[..., Tensor]] = {
    functional.layer_norm: _layer_norm,
    functional.group_norm: _group_norm,
    functional.instance_norm: _instance_norm,
}


class _Plain(TorchFunctionMode):
    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.dtype = dtype

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        func, kwargs = _SPELLED_OUT.get(func, func), kwargs or {}
        try:
            return func(*args, **kwargs)
        except (RuntimeError, ValueError):
            name = getattr(func, "__name__", "")
            kept = int(name.endswith("_") and not name.endswith("matmul__"))  # Written in place.
            rest, kwargs = tree_map_only(Tensor, self._cast, (args[kept:], kwargs))
            return func(*args[:kept], *rest, **kwargs)

    def _cast(self, tensor: Tensor) -> Tensor:
        dtype = self.dtype if tensor.is_floating_point() else tensor.dtype
        return tensor.to(dtype, copy=tensor.is_inference())


@contextmanager
def plain(dtype: torch.dtype) -> Iterator[None]:
    """Use only kernels that can be differentiated at will, and cast tensors whose dtypes clash."""
    backends = torch.backends
    before = backends.mkldnn.enabled, backends.cudnn.enabled
    backends.mkldnn.enabled = backends.cudnn.enabled = False  # type: ignore[assignment]
    try:
        with sdpa_kernel(SDPBackend.MATH), _Plain(dtype):
            yield
    finally:
        backends.mkldnn.enabled, backends.cudnn.enabled = before
