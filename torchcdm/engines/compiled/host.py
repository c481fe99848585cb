"""Run a kernel on the CPU's threads."""

import ctypes
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from weakref import WeakKeyDictionary

import torch

from torchcdm.compiler.targets import Host, header
from torchcdm.engines.compiled.job import Interval, Progress
from torchcdm.engines.compiled.runner import ALONE, Runner
from torchcdm.engines.compiled.source import KernelSource
from torchcdm.engines.tangent import Tick

_TEAM, _WATCHED, _ENTRY = (header(__package__, f"{n}.h") for n in ("team", "watched", "host_entry"))

_SHORTEST_SHARED_CALL = 3e-4  # Seconds. Waking other threads would take as long.
_LONGEST_UNWATCHED_CALL = 0.1  # A longer one leaves the main thread free for progress and Ctrl-C.
_MAILBOX_SCALARS = 16  # At least the size of a `Mailbox` in team.h.

_REVERSE_OVER_FORWARD = 4  # In time.
_SECONDS_PER_ADDITION = 2e-10  # In vectors. It need only be right to a factor of ten.

Arguments = tuple[int, ...]  # After the job: two addresses, and then counts.

_texts: WeakKeyDictionary[KernelSource, str] = WeakKeyDictionary()


class HostRunner(Runner):
    target = Host
    reverses = True

    def __init__(self, source: KernelSource, device: torch.device) -> None:
        target = source.shape.target
        assert isinstance(target, Host)
        if source not in _texts:
            _texts[source] = source.text((_TEAM if source.team > 1 else ALONE) + _WATCHED, _ENTRY)
        self._library = target.build(_texts[source])
        self._source = source
        self._threads = max(torch.get_num_threads(), source.team)
        self._pool = ThreadPoolExecutor(self._threads)
        self._work: list[torch.Tensor] = []
        self._seconds_per_unit = math.inf  # For one member and one unit of time, in the last call.

    @staticmethod
    def threads_for_each(members: int) -> int:
        return max(1, torch.get_num_threads() // members)

    def run(
        self, job: ctypes.Structure, intervals: Sequence[ctypes.Structure], tick: Tick | None
    ) -> None:
        units = job.members * abs(sum(interval.span for interval in intervals))
        expected = self._expected_seconds(job, intervals)
        teams = 1 if expected < _SHORTEST_SHARED_CALL else self._most_teams(job.members)
        shared = [self._shared_memory() for _ in range(teams)]
        began = time.perf_counter()
        self._call("run_job", job, intervals, self._arguments(shared), expected, tick)
        if units:
            self._seconds_per_unit = (time.perf_counter() - began) * teams / units

    def reverse(self, job: ctypes.Structure, interval: ctypes.Structure) -> torch.Tensor:
        threads = self._most_teams(job.members)
        sums = torch.zeros(threads, len(self._source.sum_owners), dtype=torch.float64, device="cpu")
        arguments = [
            (work.data_ptr(), sums[thread].data_ptr(), thread, threads)
            for thread, work in enumerate(self._work_of(threads))
        ]
        expected = _REVERSE_OVER_FORWARD * self._expected_seconds(job, [interval])
        if any(self._call("run_reverse", job, [interval], arguments, expected, None)):
            raise MemoryError(
                "the gradient ran out of memory. Use a shorter horizon or a smaller k."
            )
        return sums.sum(0)

    def _expected_seconds(
        self, job: ctypes.Structure, intervals: Sequence[ctypes.Structure]
    ) -> float:
        """At the pace of the last call. Before any, only fixed steps have a bound."""
        units = job.members * abs(sum(interval.span for interval in intervals))
        if not units:
            return 0.0
        steps, source = sum(interval.steps for interval in intervals), self._source
        if math.isfinite(self._seconds_per_unit) or not steps:
            return self._seconds_per_unit * units
        evaluations = job.members * steps * source.shape.method.evaluations
        return evaluations * source.cost * _SECONDS_PER_ADDITION

    def _call(
        self,
        name: str,
        job: ctypes.Structure,
        intervals: Sequence[ctypes.Structure],
        arguments: Sequence[Arguments],
        expected_seconds: float,
        tick: Tick | None,
    ) -> list[int]:
        """Call a function of the kernel on a thread for each set of arguments."""
        plan = (Interval * len(intervals))(*intervals)
        progress, stop = Progress(), ctypes.c_int64(0)
        job.intervals, job.interval_count = ctypes.addressof(plan), len(intervals)
        job.progress, job.stop = ctypes.addressof(progress), ctypes.addressof(stop)
        function = self._library[name]  # By item, so that it is not shared.
        function.argtypes = [*[ctypes.c_void_p] * 3, *[ctypes.c_int64] * (len(arguments[0]) - 2)]
        calls = [(ctypes.addressof(job), *each) for each in arguments]
        own_calls = [calls.pop()] if expected_seconds < _LONGEST_UNWATCHED_CALL else []

        running = []
        try:
            for call in calls:
                running.append(self._pool.submit(function, *call))
            results = [function(*call) for call in own_calls]
            while wait(running, timeout=_LONGEST_UNWATCHED_CALL).not_done:
                if tick is not None:
                    tick(progress.fraction)
        except BaseException:
            stop.value = 1
            wait(running)  # The threads still write to the caller's tensors.
            raise
        return [*results, *(future.result() for future in running)]

    def _most_teams(self, members: int) -> int:
        """A thread that works alone counts as a team."""
        return min(self._threads // self._source.team, math.ceil(members / self._source.lanes))

    def _shared_memory(self) -> torch.Tensor:
        team, shape = self._source.team, self._source.shape
        size = team * _MAILBOX_SCALARS + 2 * shape.columns * shape.length
        return self._zeros(size if team > 1 else 0)

    def _arguments(self, shared: list[torch.Tensor]) -> list[Arguments]:
        team = self._source.team
        work = iter(self._work_of(len(shared) * team))
        return [
            (next(work).data_ptr(), memory.data_ptr(), rank, index, len(shared))
            for index, memory in enumerate(shared)
            for rank in range(team)
        ]

    def _work_of(self, threads: int) -> list[torch.Tensor]:
        while len(self._work) < threads:
            self._work.append(self._zeros(self._source.work_size))
        return self._work[:threads]

    def _zeros(self, size: int) -> torch.Tensor:
        """Padding is computed on too, and what memory happens to hold may be slow subnormals."""
        return torch.zeros(size, dtype=self._source.shape.target.dtype, device="cpu")
