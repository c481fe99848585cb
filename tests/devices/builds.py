"""What NVRTC makes of a field's kernel."""

import re
import time
from dataclasses import dataclass

import pytest
import torch

from torchcdm.compiler.targets import nvidia
from torchcdm.engines import Tangent, Task
from torchcdm.engines.compiled import compile_field, kernel
from torchcdm.engines.compiled.cuda import CudaRunner, Placement
from torchcdm.fields import bind


@torch.no_grad()
def placed(field, x0, solver, k=None, task=None, coefficients=False):
    system, x = bind(field, x0)
    frame = torch.eye(system.n, k or system.n, dtype=x.dtype)
    state = Tangent.start(x, frame, frame[: frame.shape[1]] if coefficients else None)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(kernel.RUNNERS, "cpu", CudaRunner)
        return Placement.of(compile_field(system, task or Task(), solver, state, 0).source)


@dataclass(frozen=True)
class Resources:
    registers: int
    shared_bytes: int
    stack_bytes: int
    spilled_bytes: int
    seconds: float  # Of this thread's processor time.

    @classmethod
    def of(cls, placement, capability):
        began = time.thread_time()
        build = nvidia.build(placement.text(), capability, "--ptxas-options=-v")
        assert build.image.startswith(b"\x7fELF")

        def most(pattern):
            return max(map(int, re.findall(pattern, build.log)), default=0)

        return cls(
            registers=most(r"Used (\d+) registers"),
            shared_bytes=most(r"(\d+) bytes smem"),
            stack_bytes=most(r"(\d+) bytes stack frame"),
            spilled_bytes=most(r"(\d+) bytes spill stores"),
            seconds=time.thread_time() - began,
        )
