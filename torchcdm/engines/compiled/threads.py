"""Run the shares of a job at once, on torch's threads or on threads of our own.

After a parallel operation, torch's threads spin for some milliseconds while they wait for the next.
Other threads would compete with them for the cores, so a short job is handed to those very threads.
"""

import ctypes
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import torch

_SECONDS_BETWEEN_LOOKS = 0.1  # At the progress of a watched job.

# A function of the kernel, which takes the shares of an array from `first` up to `end`.
Entry = Any


def run_briefly(entry: Entry, shares: ctypes.Array[Any]) -> bool:
    """Run shares that do not wait for each other, unless torch's threads cannot be had."""
    if len(shares) == 1:
        entry(0, 1, shares)
        return True
    parallel_for = _torch_parallel_for()
    if parallel_for is None:
        return False
    return parallel_for(0, len(shares), 1, entry, shares) == 0


def run_watched(
    entry: Entry,
    shares: ctypes.Array[Any],
    pool: ThreadPoolExecutor,
    look: Callable[[], None],
    stop: Callable[[], None],
) -> None:
    """Give each share a thread of the pool. This one stays free for `look` and for Ctrl-C."""
    running = []
    try:
        for index in range(len(shares)):
            running.append(pool.submit(entry, index, index + 1, shares))
        while wait(running, timeout=_SECONDS_BETWEEN_LOOKS).not_done:
            look()
    except BaseException:
        stop()
        wait(running)  # The threads still write to the caller's tensors.
        raise


@cache
def _torch_parallel_for() -> Callable[..., int] | None:
    """`torch_parallel_for` of torch's stable C interface, which older releases lack."""
    for path in Path(torch.__file__).with_name("lib").glob("*torch_cpu.*"):
        try:
            function = ctypes.CDLL(str(path))["torch_parallel_for"]
        except (OSError, AttributeError):
            continue
        function.argtypes = [*[ctypes.c_int64] * 3, *[ctypes.c_void_p] * 2]
        return function
    return None
