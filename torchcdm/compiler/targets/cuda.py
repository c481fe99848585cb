"""A CUDA device, with a thread for each member, through NVRTC and the driver."""

import ctypes
import functools
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import torch

from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.targets.target import Target, header

_LONGEST_LOG = 300  # Characters of a failed build's log that go into the message.


@dataclass(frozen=True)
class Cuda(Target):
    dialect = header(__package__, "cuda.h")
    has_vector_libm = True

    @property
    def width(self) -> int:
        return 1

    def build(self, text: str, entry: str, device: torch.device) -> "Function":
        return _load(text, entry, device)


@dataclass(frozen=True, eq=False)
class Function:
    """A kernel that is loaded on a device, and takes one structure by value."""

    handle: object
    device: torch.device

    def launch(self, argument: ctypes.Structure, blocks: int, threads: int) -> None:
        """Queue it on torch's current stream, which orders it with the tensors' other uses."""
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(argument))
        grid, block, shared_bytes, extra = (blocks, 1, 1), (threads, 1, 1), 0, 0
        with torch.cuda.device(self.device):
            stream = torch.cuda.current_stream().cuda_stream
            settings = (*grid, *block, shared_bytes, stream, ctypes.addressof(arguments), extra)
            _call(_bindings().driver.cuLaunchKernel, self.handle, *settings)


def compile_cubin(source: str, capability: tuple[int, int]) -> bytes:
    """Machine code for one architecture. This needs no device and no driver."""
    nvrtc = _bindings().nvrtc
    options = [b"--std=c++17", b"--gpu-architecture=sm_%d%d" % capability]
    program = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"kernel.cu", 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        if int(status):
            log = b" " * _call(nvrtc.nvrtcGetProgramLogSize, program)
            _call(nvrtc.nvrtcGetProgramLog, program, log)
            said = log.decode(errors="replace")[:_LONGEST_LOG]
            raise Unfusable(f"NVRTC failed ({said})", fault=True)
        cubin = b" " * _call(nvrtc.nvrtcGetCUBINSize, program)
        _call(nvrtc.nvrtcGetCUBIN, program, cubin)
        return cubin
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@functools.cache
def _load(source: str, entry: str, device: torch.device) -> Function:
    driver = _bindings().driver
    cubin = compile_cubin(source, torch.cuda.get_device_capability(device))
    with torch.cuda.device(device):
        torch.cuda.synchronize()  # Makes torch's context the current one on this thread.
        module = _call(driver.cuModuleLoadData, cubin)
        return Function(_call(driver.cuModuleGetFunction, module, entry.encode()), device)


def _bindings() -> ModuleType:
    try:
        import cuda.bindings.driver
        import cuda.bindings.nvrtc
    except ImportError as error:
        raise Unfusable("it needs torchcdm's optional extra 'cuda' on a GPU") from error
    return cuda.bindings


def _call(function: Callable[..., tuple[Any, ...]], *arguments: object) -> Any:
    """The bindings return a status before each result, and raise if a library is missing."""
    try:
        status, *results = function(*arguments)
    except (RuntimeError, OSError) as error:
        raise Unfusable(f"{function.__name__} failed ({error})", fault=True) from error
    if int(status):
        raise Unfusable(f"{function.__name__} failed ({status!r})", fault=True)
    return results[0] if results else None
