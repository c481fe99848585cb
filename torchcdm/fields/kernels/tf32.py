"""Keep TF32 out of float32 products and convolutions, by doing them in float64.

TF32 keeps ten bits, which spoils finite differences, error control and small exponents. torch's
switches for it act on all threads, so they are only read here.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode_stack
from torch.utils._pytree import tree_leaves, tree_map_only

from torchcdm.errors import warn
from torchcdm.fields.layout import widest

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_CUBLAS, _CUDNN = "torch.backends.cuda.matmul.allow_tf32", "torch.backends.cudnn.allow_tf32"
_PRODUCTS = (
    *("mm", "bmm", "addmm", "baddbmm", "addbmm", "addmm_", "baddbmm_", "addbmm_"),
    *("_addmm_activation", "_trilinear", "_euclidean_dist"),
    *("matmul", "linear"),  # In inference mode, these arrive whole.
)
_CONVOLUTIONS = ("convolution", "_convolution", "convolution_backward")
_RECURRENT = ("_cudnn_rnn", "_cudnn_rnn_backward")  # Their weights are packed, and cannot be cast.
_SETTING_OF = dict.fromkeys(_PRODUCTS, _CUBLAS) | dict.fromkeys(_CONVOLUTIONS + _RECURRENT, _CUDNN)

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_NARROWER = {wide: narrow for narrow, wide in _WIDER.items()}
_WITHOUT_TF32 = ("cpu", "mps", "meta")

_warned: set[str] = set()


def settings_that_allow_tf32() -> set[str]:
    backends = torch.backends
    if hasattr(backends.cudnn, "conv"):  # From torch 2.9, the older switches may refuse to be read.
        in_cublas = backends.cuda.matmul.fp32_precision == "tf32"
        parts = (getattr(backends.cudnn, name) for name in ("conv", "rnn"))
        in_cudnn = any(part.fp32_precision == "tf32" for part in parts)
    else:
        in_cublas, in_cudnn = backends.cuda.matmul.allow_tf32, backends.cudnn.allow_tf32
    switches = {_CUBLAS: in_cublas, _CUDNN: in_cudnn and backends.cudnn.enabled}
    return {setting for setting, is_on in switches.items() if is_on}


class Widening(TorchDispatchMode):
    """In this thread, widen the operations that these settings would run in TF32."""

    def __init__(self, settings: set[str]) -> None:
        super().__init__()
        self._settings = settings
        self.met: set[str] = set()  # The settings whose operations have run,
        self.escaped: set[str] = set()  # and those of them that could not be widened.

    @property
    def has_work(self) -> bool:
        """The library has products of its own, but only a field has convolutions."""
        return _CUBLAS in self._settings or bool(self.met)

    def __torch_dispatch__(
        self,
        func: OpOverload,
        types: Sequence[type],
        args: Sequence[object] = (),
        kwargs: dict[str, object] | None = None,
    ) -> object:
        name, kwargs = func.overloadpacket.__name__, kwargs or {}
        setting, first = _SETTING_OF.get(name), args[0] if args else None
        if setting is None or setting not in self._settings or not _is_at_risk(first):
            return func(*args, **kwargs)
        assert isinstance(first, Tensor)
        self.met.add(setting)
        if name in _RECURRENT or widest(first.device) != torch.float64:
            self.escaped.add(setting)
            return func(*args, **kwargs)
        if _has_clashing_dtypes(args):  # torch's own error must be raised.
            return func(*args, **kwargs)

        wide_args, wide_kwargs = tree_map_only(Tensor, partial(_cast, _WIDER), (args, kwargs))
        result = func(*wide_args, **wide_kwargs)
        written = first if name.endswith("_") else kwargs.get("out")
        if isinstance(written, Tensor):
            return written.resize_(result.shape).copy_(result)
        return tree_map_only(Tensor, partial(_cast, _NARROWER), result)


def _is_at_risk(operand: object) -> bool:
    if not isinstance(operand, Tensor):
        return False
    return operand.dtype in _WIDER and operand.device.type not in _WITHOUT_TF32


def _has_clashing_dtypes(args: Sequence[object]) -> bool:
    return len({arg.dtype for arg in args if isinstance(arg, Tensor)}) > 1


def _cast(dtypes: dict[torch.dtype, torch.dtype], tensor: Tensor) -> Tensor:
    return tensor.to(dtypes.get(tensor.dtype, tensor.dtype))


def is_widening() -> bool:
    return any(isinstance(mode, Widening) for mode in _get_current_dispatch_mode_stack())


@contextmanager
def without_tf32(device: torch.device, wants_gradient: bool = False) -> Iterator[Widening | None]:
    """It gives None if the device needs no such mode, or one is active already.

    It warns, once for each setting, of what it could not keep TF32 out of.
    """
    settings = set() if device.type in _WITHOUT_TF32 else settings_that_allow_tf32()
    if not settings or is_widening():
        yield None
        return
    mode = Widening(settings)
    try:
        with mode:
            yield mode
    finally:  # It may be why a check of the field has failed.
        _warn_once(mode.escaped, "this call had operations in TF32")
    if wants_gradient:
        _warn_once(mode.met, "this result is free of TF32, but your backward pass may use it")


def _warn_once(settings: set[str], what: str) -> None:
    for setting in sorted(settings):
        message = f"{what}. TF32 keeps three digits. To avoid it, set {setting} = False."
        if message not in _warned:
            _warned.add(message)
            warn(message)


def free_of_tf32(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorate a function that takes tensors, and no field."""

    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        at_risk = next(filter(_is_at_risk, tree_leaves((args, kwargs))), None)
        if at_risk is None:
            return function(*args, **kwargs)
        with without_tf32(at_risk.device):
            return function(*args, **kwargs)

    return guarded
