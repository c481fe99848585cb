"""Run a kernel on a CUDA device, with a thread for each member. It is built by NVRTC."""

import ctypes
import functools
import math
from typing import Any

import torch

from torchcdm.engines.fused.blueprint import Blueprint
from torchcdm.engines.fused.graph import Unfusable
from torchcdm.engines.fused.job import Job
from torchcdm.engines.tangent import Tick

_BLOCK = 64


class CudaKernel:
    def __init__(self, blueprint: Blueprint, device: torch.device) -> None:
        if not blueprint.small:
            raise Unfusable("on a GPU it takes only fields that are small enough for one thread")
        self._device = device
        self.function = _load(blueprint.text(lanes=1), device)

    def __call__(self, job: Job, legs: list[tuple[float, float, int]], tick: Tick | None) -> None:
        """Queue the job on torch's current stream, which orders it with the tensors' other uses."""
        ((job.t, job.span, job.steps),) = legs
        arguments = (ctypes.c_void_p * 1)(ctypes.addressof(job))
        grid, block = (math.ceil(job.members / _BLOCK), 1, 1), (_BLOCK, 1, 1)
        with torch.cuda.device(self._device):
            stream = torch.cuda.current_stream().cuda_stream
            launch = (self.function, *grid, *block, 0, stream, ctypes.addressof(arguments), 0)
            _call(_bindings().driver.cuLaunchKernel, *launch)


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
            raise Unfusable(f"NVRTC failed ({log.decode(errors='replace')[:300]})", fault=True)
        cubin = b" " * _call(nvrtc.nvrtcGetCUBINSize, program)
        _call(nvrtc.nvrtcGetCUBIN, program, cubin)
        return cubin
    finally:
        nvrtc.nvrtcDestroyProgram(program)


@functools.cache
def _load(source: str, device: torch.device) -> Any:
    driver = _bindings().driver
    cubin = compile_cubin(source, torch.cuda.get_device_capability(device))
    with torch.cuda.device(device):
        torch.cuda.synchronize()  # Makes torch's context the current one on this thread.
        module = _call(driver.cuModuleLoadData, cubin)
        return _call(driver.cuModuleGetFunction, module, b"run_job")


def _bindings() -> Any:
    try:
        import cuda.bindings.driver
        import cuda.bindings.nvrtc
    except ImportError as error:
        raise Unfusable("it needs torchcdm's optional extra 'cuda' on a GPU") from error
    return cuda.bindings


def _call(function: Any, *arguments: Any) -> Any:
    """The bindings return a status before each result, and raise if a library is missing."""
    try:
        status, *results = function(*arguments)
    except Exception as error:
        raise Unfusable(f"{function.__name__} failed ({error})", fault=True) from error
    if int(status):
        raise Unfusable(f"{function.__name__} failed ({status!r})", fault=True)
    return results[0] if results else None
