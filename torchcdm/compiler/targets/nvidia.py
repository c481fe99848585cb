"""Build CUDA text with NVRTC, and load and launch it through the driver."""

import ctypes
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import torch

from torchcdm.compiler.refusal import Unfusable

_LONGEST_LOG = 300  # Characters of a failed build's log that go into the message.


class TooMuchSharedMemory(Unfusable):
    """A kernel's arrays do not fit in a block's shared memory."""


@dataclass(frozen=True)
class Build:
    """Machine code or PTX, with what NVRTC said while it made it."""

    image: bytes
    log: str


@dataclass(frozen=True, eq=False)
class Function:
    """A kernel that is loaded on a device, and takes one structure by value."""

    handle: object
    device: torch.device

    def launch(self, argument: ctypes.Structure, blocks: int, threads: int) -> None:
        """Queue it on torch's current stream, which orders it with the tensors' other uses.

        The driver copies the argument before it returns.
        """
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(argument))
        grid, block, shared_bytes, extra = (blocks, 1, 1), (threads, 1, 1), 0, 0
        with torch.cuda.device(self.device):
            stream = torch.cuda.current_stream().cuda_stream
            settings = (*grid, *block, shared_bytes, stream, ctypes.addressof(arguments), extra)
            _call(_bindings().driver.cuLaunchKernel, self.handle, *settings)


@functools.cache
def load(source: str, entry: str, device: torch.device) -> Function:
    if torch.version.hip:
        raise Unfusable("its kernels are for NVIDIA's GPUs, and this torch is for ROCm")
    driver = _bindings().driver
    image = build(source, torch.cuda.get_device_capability(device)).image
    with torch.cuda.device(device):
        torch.cuda.synchronize()  # Makes torch's context the current one on this thread.
        module = _call(driver.cuModuleLoadData, image)
        return Function(_call(driver.cuModuleGetFunction, module, entry.encode()), device)


def build(source: str, capability: tuple[int, int], *options: str) -> Build:
    """For one architecture. This needs no device and no driver.

    Machine code runs only on its own architecture. For one that NVRTC does not know, it makes PTX
    for the newest before it, which the driver then finishes.
    """
    nvrtc = _bindings().nvrtc
    wanted = 10 * capability[0] + capability[1]
    usable = [known for known in _call(nvrtc.nvrtcGetSupportedArchs) if known <= wanted]
    if not usable:
        raise Unfusable(f"NVRTC {nvrtc_version()} builds for no GPU as old as sm_{wanted}")
    if wanted in usable:
        architecture, getters = f"sm_{wanted}", (nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN)
    else:
        architecture, getters = f"compute_{max(usable)}", (nvrtc.nvrtcGetPTXSize, nvrtc.nvrtcGetPTX)
    flags = [flag.encode() for flag in ("--std=c++17", f"-arch={architecture}", *options)]

    program = _call(nvrtc.nvrtcCreateProgram, source.encode(), b"kernel.cu", 0, [], [])
    try:
        (status,) = nvrtc.nvrtcCompileProgram(program, len(flags), flags)
        said = _read(program, nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
        log = said.decode(errors="replace").rstrip("\0")
        if int(status):
            raise _failure(log)
        return Build(_read(program, *getters), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def nvrtc_version() -> str:
    _, major, minor = _checked(_bindings().nvrtc.nvrtcVersion)
    return f"{major}.{minor}"


def driver_version() -> str:
    """The newest release of CUDA that the driver supports."""
    major, rest = divmod(_call(_bindings().driver.cuDriverGetVersion), 1000)
    return f"{major}.{rest // 10}"


def _failure(log: str) -> Unfusable:
    first_error = re.search(r".*error.*", log)
    said = (first_error[0] if first_error else log)[:_LONGEST_LOG]
    kind = TooMuchSharedMemory if "too much shared data" in log else Unfusable
    return kind(f"NVRTC failed ({said})", fault=True)


def _read(program: object, get_size: Callable[..., Any], get: Callable[..., Any]) -> bytes:
    """Text comes with the zero that ends it, which the driver needs after PTX."""
    content = bytearray(_call(get_size, program))
    _call(get, program, content)
    return bytes(content)


def _bindings() -> ModuleType:
    try:
        import cuda.bindings.driver
        import cuda.bindings.nvrtc
    except ImportError as error:
        raise Unfusable("it needs torchcdm's optional extra 'cuda' on a GPU") from error
    return cuda.bindings


def _call(function: Callable[..., tuple[Any, ...]], *arguments: object) -> Any:
    """The one result that follows the status, if there is one."""
    _, *results = _checked(function, *arguments)
    return results[0] if results else None


def _checked(function: Callable[..., tuple[Any, ...]], *arguments: object) -> tuple[Any, ...]:
    """The bindings return a status before their results, and raise if a library is missing."""
    try:
        results = function(*arguments)
    except (RuntimeError, OSError) as error:
        raise Unfusable(f"{function.__name__} failed ({error})", fault=True) from error
    if int(results[0]):
        raise Unfusable(f"{function.__name__} failed ({results[0]!r})", fault=True)
    return results
