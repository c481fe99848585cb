"""Run a kernel on a CUDA device, with a thread for each member."""

import ctypes
import math
from collections.abc import Sequence

import torch

from torchcdm.compiler import Unfusable
from torchcdm.compiler.targets import Cuda, header
from torchcdm.engines.compiled.runner import ALONE, Runner
from torchcdm.engines.compiled.source import KernelSource
from torchcdm.engines.tangent import Tick

_ENTRY = header(__package__, "cuda_entry.h")
# A launch can be neither watched nor stopped.
_UNWATCHED = """
INLINE void resume_if_paused(const Job *, Member *) {}
INLINE int is_stopped(const Job *, const Member *, double, count) { return 0; }
"""
_THREADS_PER_BLOCK = 64  # Few, since each holds a whole member in registers.

_rehearsed: set[object] = set()


def device_text(source: KernelSource) -> str:
    if not source.small:
        raise Unfusable("on a GPU it takes only fields that are small enough for one thread")
    return source.text(ALONE + _UNWATCHED, _ENTRY)


class CudaRunner(Runner):
    target = Cuda
    runs_many_intervals = False

    def __init__(self, source: KernelSource, device: torch.device) -> None:
        target = source.shape.target
        assert isinstance(target, Cuda)
        self._function = target.build(device_text(source), "run_job", device)
        self.needs_rehearsal = self._function not in _rehearsed

    def run(
        self, job: ctypes.Structure, intervals: Sequence[ctypes.Structure], tick: Tick | None
    ) -> None:
        (job.interval,) = intervals
        blocks = math.ceil(job.members / _THREADS_PER_BLOCK)
        self._function.launch(job, blocks, _THREADS_PER_BLOCK)

    def passed_rehearsal(self) -> None:
        super().passed_rehearsal()
        _rehearsed.add(self._function)
