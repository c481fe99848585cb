"""A second device, "gpu", in Python. It computes on the CPU, and has CUDA's rules and costs.

It refuses tensors of two devices in one operation, counts launches and waits, and has graphs. It
rounds to TF32 where torch's settings allow that, and can do without float64. torch sends it fused
recurrent cells, as it does CUDA, and they raise. Importing this registers it for the whole process.
"""

import contextlib
from collections import Counter
from dataclasses import dataclass, field

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten
COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
CPU = torch.device("cpu")

FREE = {"_unsafe_view", "_local_scalar_dense", "lift_fresh", "is_same_size", "_efficientzerotensor"}
READS = {"_local_scalar_dense", "nonzero", "equal", "allclose", "is_nonzero", "masked_select"}
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
CUBLAS = {"mm": (0, 1), "bmm": (0, 1), "addmm": (1, 2), "baddbmm": (1, 2)}
CUDNN = {"convolution": (0, 1), "convolution_backward": (0, 1, 2)}
MOST_MATRICES = 2**14


@dataclass
class Machine:
    has_float64: bool = True
    launches: int = 0
    waits: int = 0
    captures: int = 0
    operations: Counter = field(default_factory=Counter)
    capture: "CUDAGraph | None" = None
    stream: object = "default"

    def reset_counts(self):
        self.launches = self.waits = self.captures = 0
        self.operations.clear()

    def wait(self):
        if self.capture is not None:
            raise RuntimeError("operation not permitted when stream is capturing")
        self.waits += 1


machine = Machine()


class CUDAGraph:
    """A capture changes no tensor. A replay writes to the memory that the capture used."""

    def __init__(self):
        self.calls = []

    def capture_begin(self, pool=None, capture_error_mode="global"):
        assert machine.stream != "default", "a graph must be captured on another stream"
        assert machine.capture is None and capture_error_mode == "thread_local"
        machine.capture = self
        machine.captures += 1

    def capture_end(self):
        machine.capture = None

    def replay(self):
        machine.launches += 1
        with torch.no_grad(), torch._C._DisableTorchDispatch():
            for operation, args, kwargs, made in self.calls:
                results = _compute(operation, args, kwargs)
                for place, value in zip(tree_leaves(made), tree_leaves(results), strict=False):
                    if place is not None:
                        place.copy_(value)


class Stream:
    def __init__(self, device=None):
        pass

    def wait_stream(self, other):
        pass


class Backend(backend_registration._DummyBackendModule):
    """What `torch.gpu` holds."""

    CUDAGraph, Stream = CUDAGraph, Stream
    default_stream = Stream()

    def current_stream(self, device=None):
        return self.default_stream

    def device(self, device):
        return contextlib.nullcontext()

    @contextlib.contextmanager
    def stream(self, stream):
        before, machine.stream = machine.stream, stream
        try:
            yield
        finally:
            machine.stream = before

    def get_rng_state(self, device=None):
        return torch.get_rng_state()

    def set_rng_state(self, state, device=None):
        torch.set_rng_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16]


backend_registration._setup_privateuseone_for_python_backend("gpu", Backend())
GPU = torch.device("gpu:0")


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, content):
        if not machine.has_float64 and content.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            content.shape,
            strides=content.stride(),
            storage_offset=content.storage_offset(),
            dtype=content.dtype,
            device=GPU,
            storage_size=content.untyped_storage().nbytes(),
        )
        tensor.content = content
        torch._C._set_conj(tensor, content.is_conj())
        torch._C._set_neg(tensor, content.is_neg())
        return tensor

    def __repr__(self):
        return f"OnDevice({self.content})"

    def __format__(self, spec):
        return repr(self) if self.ndim else format(self.item(), spec)

    def tolist(self):
        machine.wait()
        return self.content.tolist()

    def data_ptr(self):
        return self.content.data_ptr()

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        # Where autograd is off, an operation that torch makes of others arrives whole.
        if torch._C._dispatch_has_kernel_for_dispatch_key(operation.name(), COMPOSITE):
            return operation._op_dk(COMPOSITE, *args, **kwargs)
        return _dispatch(operation, args, kwargs)


def _content(value):
    if isinstance(value, OnDevice):
        return value.content
    if isinstance(value, torch.Tensor) and value.device.type == "gpu":  # One of autograd's zeros.
        return torch.zeros(value.shape, dtype=value.dtype)
    return CPU if isinstance(value, torch.device) else value


def _to_tf32(tensor):
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.contiguous().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


def _compute(operation, args, kwargs):
    name, backends = operation.overloadpacket.__name__, torch.backends
    rounded = CUBLAS.get(name, ()) if backends.cuda.matmul.allow_tf32 else ()
    rounded += CUDNN.get(name, ()) if backends.cudnn.allow_tf32 else ()
    return operation(*(_to_tf32(v) if i in rounded else v for i, v in enumerate(args)), **kwargs)


def _waits(name, args, tensors, target):
    """Whether CUDA would. It raises where CUDA would."""
    on_host = [tensor for tensor in tensors if tensor.device == CPU]
    if name in ("copy_", "_to_copy"):
        return bool(on_host) or target == CPU
    if name in INDEXING and args[0].device != CPU:
        masks = [index for index in args[1] if index is not None and index.dtype == torch.bool]
        return bool(on_host or masks)
    if any(tensor.ndim or name in ("cat", "stack") for tensor in on_host):
        raise RuntimeError(f"Expected all tensors to be on the same device, in {name}")
    if name.startswith(("linalg_eig", "_linalg_eig", "_linalg_svd")):
        assert args[0].shape[:-2].numel() <= MOST_MATRICES, f"too large a batch for {name}"
        return True
    return name in READS or name.startswith(("_unique", "unique", "_linalg_check"))


def _dispatch(operation, args, kwargs):
    name = operation.overloadpacket.__name__
    leaves = tree_leaves((args, kwargs))
    target = next((value for value in leaves if isinstance(value, torch.device)), GPU)
    if _waits(name, args, [v for v in leaves if isinstance(v, torch.Tensor)], target):
        machine.wait()

    plain_args, plain_kwargs = tree_map(_content, (args, kwargs))
    reshapes = torch.Tag.inplace_view in operation.tags
    writes = operation._schema.is_mutable and name.endswith("_") and not reshapes
    is_kernel = not (operation.is_view or reshapes or name in FREE or "empty" in name)
    if is_kernel and machine.capture is not None:
        result = None if writes else _compute(operation, plain_args, plain_kwargs)
        machine.capture.calls.append((operation, plain_args, plain_kwargs, result))
    else:
        result = _compute(operation, plain_args, plain_kwargs)
        machine.launches += is_kernel
        machine.operations[name] += is_kernel

    if writes:
        return args[0] if operation._schema.returns else None
    if target == CPU:
        return result
    is_inference = (
        args[0].is_inference() if operation.is_view else torch.is_inference_mode_enabled()
    )
    with torch.inference_mode(is_inference):
        wrapped = tree_map(lambda v: OnDevice(v) if isinstance(v, torch.Tensor) else v, result)
    return return_and_correct_aliasing(operation, args, kwargs, wrapped)


def _copy_from(source, target, non_blocking=False):
    machine.wait()
    _content(target).copy_(_content(source))
    return target


def _as(operation):
    return lambda *args, **kwargs: _dispatch(operation, args, kwargs)


_library = torch.library.Library("aten", "IMPL")
for _factory in (
    *(aten.empty.memory_format, aten.empty_strided.default, aten.scalar_tensor.default),
    *(aten.arange.default, aten.arange.start, aten.arange.start_step, aten.linspace.default),
    *(aten.eye.default, aten.eye.m, aten.full.default, aten.zeros.default, aten.ones.default),
    *(aten.randn.default, aten.rand.default, aten.randint.default),
):
    _library.impl(_factory, _as(_factory), "PrivateUse1")
_library.impl("_efficientzerotensor", _as(aten.zeros.default), "PrivateUse1")
_library.impl("convolution_overrideable", _as(aten.convolution.default), "PrivateUse1")
_library.impl("_copy_from", _copy_from, "PrivateUse1")

torch.autograd.set_multithreading_enabled(False)
torch.__future__.set_overwrite_module_params_on_conversion(True)  # So `.to` gives `OnDevice`s.
