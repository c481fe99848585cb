"""Run a kernel on a CUDA device, in launches that each last a fraction of a second."""

import ctypes
import math
from collections.abc import Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch

from torchcdm.compiler import Unfusable
from torchcdm.compiler.targets import Cuda, header, nvidia
from torchcdm.compiler.targets.cuda import WARP_SIZE
from torchcdm.engines.compiled.job import Interval
from torchcdm.engines.compiled.runner import ALONE, Runner
from torchcdm.engines.compiled.source import KernelSource
from torchcdm.engines.tangent import Tick

_PAUSED, _ENTRY = header(__package__, "paused.h"), header(__package__, "cuda_entry.h")

# A display's watchdog allows a launch two seconds, and Ctrl-C must wait for its end.
_LAUNCH_SECONDS = 0.1
# A launch can overrun by one period between factorings. So a period has at most so many steps, and
# costs at most so many additions, which should take a warp of a busy GPU a tenth of a second.
_LONGEST_PERIOD, _MOST_COST_OF_PERIOD = 64, 1e8
_BOOKMARK_DOUBLES = 32

_THREADS_PER_BLOCK = 64  # Few, since each holds a whole member in registers.
_SHARED_BYTES = 48 * 2**10  # What a block may have on every architecture.
_COPIES_BESIDE_SLOPES = 5  # At least so many arrays of a packed state's size.
# Warps whose arrays are in the device's main memory: enough to fill any GPU, in so many bytes.
_MOST_BLOCKS, _MOST_WORK_BYTES = 4096, 2**28


@dataclass(frozen=True)
class Placement:
    """Where a member's arrays are: in a thread's registers, in shared memory, or in main memory."""

    source: KernelSource
    in_shared_memory: bool

    @classmethod
    def of(cls, source: KernelSource) -> "Placement":
        """From a lower bound on their size. Only a build shows whether they do fit."""
        shape = source.shape
        copies = shape.method.evaluations + _COPIES_BESIDE_SLOPES
        size = source.field.work + shape.matrix_entries + copies * shape.packed_size
        fits = size * shape.target.dtype.itemsize <= _SHARED_BYTES
        return cls(source, in_shared_memory=fits and not source.small)

    @property
    def threads(self) -> int:
        """Of one block."""
        return _THREADS_PER_BLOCK if self.source.small else WARP_SIZE

    @property
    def work_size(self) -> int:
        """The scalars of main memory that each block needs."""
        return 0 if self.source.small or self.in_shared_memory else self.source.work_size

    def blocks(self, members: int) -> int:
        if self.source.small:
            return math.ceil(members / self.threads)
        if self.in_shared_memory:
            return members
        each = self.work_size * self.source.shape.target.dtype.itemsize
        return min(members, _MOST_BLOCKS, math.ceil(_MOST_WORK_BYTES / each))

    def text(self) -> str:
        return self.source.text(
            ALONE + _PAUSED,
            _ENTRY,
            IN_SHARED_MEMORY=int(self.in_shared_memory),
            WORK=self.work_size or self.source.field.work,
            THREADS_PER_BLOCK=self.threads,
            BOOKMARK_DOUBLES=_BOOKMARK_DOUBLES,
            LONGEST_PERIOD=_longest_period(self.source),
        )


def _longest_period(source: KernelSource) -> int:
    """A power of two."""
    shape = source.shape
    step = source.cost * shape.method.evaluations
    factoring = shape.columns**2 * shape.length
    if step + factoring > _MOST_COST_OF_PERIOD:
        raise Unfusable("one step of this field is too much work for one warp of a GPU")
    return min(_LONGEST_PERIOD, 2 ** int(math.log2(_MOST_COST_OF_PERIOD / step)))


@dataclass
class _Loaded:
    function: nvidia.Function
    in_shared_memory: bool
    is_rehearsed: bool = False


_loaded: WeakKeyDictionary[KernelSource, dict[torch.device, _Loaded]] = WeakKeyDictionary()


def _load(source: KernelSource, device: torch.device) -> _Loaded:
    placement = Placement.of(source)
    try:
        function = nvidia.load(placement.text(), "run_job", device)
    except nvidia.TooMuchSharedMemory:
        placement = Placement(source, in_shared_memory=False)
        function = nvidia.load(placement.text(), "run_job", device)
    return _Loaded(function, placement.in_shared_memory)


class CudaRunner(Runner):
    target = Cuda

    def __init__(self, source: KernelSource, device: torch.device) -> None:
        on_devices = _loaded.setdefault(source, {})
        if device not in on_devices:
            on_devices[device] = _load(source, device)
        self._loaded, self._device = on_devices[device], device
        self._placement = Placement(source, self._loaded.in_shared_memory)
        self.needs_rehearsal = not self._loaded.is_rehearsed

    def run(
        self, job: ctypes.Structure, intervals: Sequence[ctypes.Structure], tick: Tick | None
    ) -> None:
        placement, blocks = self._placement, self._placement.blocks(job.members)
        content = bytearray((Interval * len(intervals))(*intervals))
        plan = torch.frombuffer(content, dtype=torch.uint8).to(self._device)
        bookmarks = plan.new_zeros(job.members, _BOOKMARK_DOUBLES, dtype=torch.float64)
        deadline = plan.new_empty(1, dtype=torch.int64)
        work = plan.new_empty(
            blocks, placement.work_size, dtype=placement.source.shape.target.dtype
        )
        job.intervals, job.interval_count = plan.data_ptr(), len(intervals)
        job.bookmarks, job.deadline = bookmarks.data_ptr(), deadline.data_ptr()
        job.work, job.launch_time = work.data_ptr(), int(1e9 * _LAUNCH_SECONDS)

        total = job.members * len(intervals)
        while True:
            deadline.zero_()
            self._loaded.function.launch(job, blocks, placement.threads)
            finished, begun = bookmarks[:, :2].sum(0).tolist()
            if finished == total:
                return
            if tick is not None:
                tick((finished + begun) / total)

    def passed_rehearsal(self) -> None:
        super().passed_rehearsal()
        self._loaded.is_rehearsed = True
