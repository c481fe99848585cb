"""Run a kernel on the CPU's threads."""

import ctypes
import math
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from weakref import WeakKeyDictionary

import torch

from torchcdm.compiler.targets import Host, header
from torchcdm.engines.compiled.job import Interval, Progress, Share
from torchcdm.engines.compiled.runner import ALONE, Runner
from torchcdm.engines.compiled.source import KernelSource
from torchcdm.engines.compiled.threads import run_briefly, run_watched
from torchcdm.engines.tangent import Tick

_TEAM, _WATCHED, _ENTRY = (header(__package__, f"{n}.h") for n in ("team", "watched", "host_entry"))

_SHORTEST_SHARED_CALL = 3e-4  # Seconds. Waking other threads would take as long.
_LONGEST_UNWATCHED_CALL = 0.3  # A longer one leaves the main thread free for progress and Ctrl-C.
_MAILBOX_SCALARS = 16  # At least the size of a `Mailbox` in team.h.

_REVERSE_OVER_FORWARD = 4  # In time.
_SECONDS_PER_ADDITION = 2e-10  # In vectors. It need only be right to a factor of ten.

_texts: WeakKeyDictionary[KernelSource, str] = WeakKeyDictionary()
# Of one member, in the last call. Unlike an adaptive method's pace, it depends on the source alone.
_seconds_per_fixed_step: WeakKeyDictionary[KernelSource, float] = WeakKeyDictionary()


class _Amount(NamedTuple):
    """Of work in a call, summed over its members."""

    time: float
    steps: int  # Zero unless they are fixed.

    @classmethod
    def of(cls, job: ctypes.Structure, intervals: Sequence[ctypes.Structure]) -> "_Amount":
        span = abs(sum([interval.span for interval in intervals]))
        steps = sum([interval.steps for interval in intervals])
        return cls(job.members * span, job.members * steps)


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
        amount = _Amount.of(job, intervals)
        expected = self._expected_seconds(amount)
        teams = 1 if expected < _SHORTEST_SHARED_CALL else self._most_teams(job.members)
        shared = [self._shared_memory() for _ in range(teams)]
        began = time.perf_counter()
        self._call("run_job", job, intervals, shared, expected, tick)
        self._note_pace(amount, (time.perf_counter() - began) * teams)

    def reverse(self, job: ctypes.Structure, interval: ctypes.Structure) -> torch.Tensor:
        threads = self._most_teams(job.members)
        sums = torch.zeros(threads, len(self._source.sum_owners), dtype=torch.float64, device="cpu")
        expected = _REVERSE_OVER_FORWARD * self._expected_seconds(_Amount.of(job, [interval]))
        shares = self._call("run_reverse", job, [interval], list(sums), expected, None)
        if any(share.lacked_memory for share in shares):
            raise MemoryError(
                "the gradient ran out of memory. Use a shorter horizon or a smaller k."
            )
        return sums.sum(0)

    def _expected_seconds(self, amount: _Amount) -> float:
        """For one team, at the last call's pace. Before any, only fixed steps have a bound."""
        if not amount.time:
            return 0.0
        if not amount.steps:
            return self._seconds_per_unit * amount.time
        source = self._source
        guess = source.shape.method.evaluations * source.cost * _SECONDS_PER_ADDITION
        return _seconds_per_fixed_step.get(source, guess) * amount.steps

    def _note_pace(self, amount: _Amount, seconds: float) -> None:
        if amount.time and amount.steps:
            _seconds_per_fixed_step[self._source] = seconds / amount.steps
        elif amount.time:
            self._seconds_per_unit = seconds / amount.time

    def _call(
        self,
        name: str,
        job: ctypes.Structure,
        intervals: Sequence[ctypes.Structure],
        shared: Sequence[torch.Tensor],
        expected_seconds: float,
        tick: Tick | None,
    ) -> ctypes.Array[ctypes.Structure]:
        """Call a function of the kernel with a team for each piece of `shared` memory."""
        plan = (Interval * len(intervals))(*intervals)
        progress, stopped = Progress(), ctypes.c_int64(0)
        job.intervals, job.interval_count = ctypes.addressof(plan), len(intervals)
        job.progress, job.stop = ctypes.addressof(progress), ctypes.addressof(stopped)
        entry = self._library[name]  # By item, so that it is not shared.
        entry.argtypes = [ctypes.c_int64, ctypes.c_int64, ctypes.c_void_p]
        shares = self._shares(job, shared)

        def look() -> None:
            if tick is not None:
                tick(progress.fraction)

        def stop() -> None:
            stopped.value = 1

        is_brief = expected_seconds / len(shared) < _LONGEST_UNWATCHED_CALL
        if not (is_brief and self._source.team == 1 and run_briefly(entry, shares)):
            run_watched(entry, shares, self._pool, look, stop)
        return shares

    def _most_teams(self, members: int) -> int:
        """A thread that works alone counts as a team."""
        return min(self._threads // self._source.team, math.ceil(members / self._source.lanes))

    def _shared_memory(self) -> torch.Tensor:
        team, shape = self._source.team, self._source.shape
        size = team * _MAILBOX_SCALARS + 2 * shape.columns * shape.length
        return self._zeros(size if team > 1 else 0)

    def _shares(
        self, job: ctypes.Structure, shared: Sequence[torch.Tensor]
    ) -> ctypes.Array[ctypes.Structure]:
        team, teams = self._source.team, len(shared)
        work = iter(self._work_of(teams * team))
        shares = [
            Share(
                ctypes.addressof(job), next(work).data_ptr(), memory.data_ptr(), rank, index, teams
            )
            for index, memory in enumerate(shared)
            for rank in range(team)
        ]
        return (Share * len(shares))(*shares)

    def _work_of(self, threads: int) -> list[torch.Tensor]:
        while len(self._work) < threads:
            self._work.append(self._zeros(self._source.work_size))
        return self._work[:threads]

    def _zeros(self, size: int) -> torch.Tensor:
        """Padding is computed on too, and what memory happens to hold may be slow subnormals."""
        return torch.zeros(size, dtype=self._source.shape.target.dtype, device="cpu")
