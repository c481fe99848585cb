"""A CUDA driver that builds the device's own text for the host, and runs its grid there."""

import contextlib
import ctypes
import re
import shutil
import subprocess
import weakref
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from torchcdm.compiler.targets import nvidia
from torchcdm.engines.compiled import cuda, kernel, verification

SHIM = Path(__file__).with_name("emulator.h").read_text()
FLAGS = ["-std=c++17", "-O1", "-w", "-shared", "-fPIC", "-U_FORTIFY_SOURCE", "-fno-gnu-unique"]
STREAM = 7


class Emulator:
    def __init__(self, folder):
        if not shutil.which("c++"):
            pytest.skip("there is no C++ compiler")
        self.folder = folder
        self.backwards = False
        self.edit = lambda source: source
        self.sources, self.launches = [], 0

    def build(self, source, capability):
        self.sources.append(source)
        source = re.sub(r"asm volatile.*", "time = ++clock_reading;", self.edit(source))
        path = self.folder / f"{len(self.sources)}.so"
        text = SHIM.replace("KERNEL_TEXT", source)
        subprocess.run(["c++", *FLAGS, "-xc++", "-", "-o", path], input=text, text=True, check=True)
        return nvidia.Build(path, "")

    def cuModuleLoadData(self, path):
        return 0, ctypes.CDLL(path)

    def cuModuleGetFunction(self, module, name):
        return 0, module.launch

    def cuLaunchKernel(self, function, blocks, gy, gz, threads, by, bz, memory, stream, given, _):
        assert (gy, gz, by, bz, memory, stream) == (1, 1, 1, 1, 0, STREAM)
        self.launches += 1
        return (function(blocks, threads, ctypes.c_void_p(given), self.backwards),)

    @contextlib.contextmanager
    def serving(self, device_type="cpu"):
        """Send tensors of this device down the CUDA path."""
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(nvidia, "_bindings", lambda: SimpleNamespace(driver=self))
            patch.setattr(nvidia, "build", self.build)
            patch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
            patch.setattr(torch.cuda, "synchronize", lambda: None)
            patch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
            patch.setattr(torch.cuda, "current_stream", lambda: SimpleNamespace(cuda_stream=STREAM))
            patch.setitem(kernel.RUNNERS, device_type, cuda.CudaRunner)
            patch.setattr(cuda, "_loaded", weakref.WeakKeyDictionary())
            patch.setattr(verification, "_REHEARSED_MEMBERS", 3)  # Emulated warps are slow.
            try:
                yield self
            finally:
                nvidia.load.cache_clear()
