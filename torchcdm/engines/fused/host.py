"""Run a kernel on the CPU's threads."""

import ctypes
import math
import time
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import torch

from torchcdm.engines.fused.blueprint import Blueprint
from torchcdm.engines.fused.build import load_library
from torchcdm.engines.fused.job import Job, Signals
from torchcdm.engines.tangent import Tick

_ALONE = 3e-4  # Seconds. A shorter call is not worth sharing among threads.
_UNWATCHED = 0.1  # A longer one leaves the main thread free for progress and Ctrl-C.


class HostKernel:
    def __init__(self, blueprint: Blueprint, device: torch.device) -> None:
        self._lanes, self._work_bytes = blueprint.lanes(), blueprint.work_bytes
        self._advance = load_library(blueprint.text(self._lanes))["run_job"]  # Not shared.
        self._advance.argtypes, self._advance.restype = [ctypes.c_void_p] * 2, None
        self._work: list[torch.Tensor] = []
        self._pool = ThreadPoolExecutor(torch.get_num_threads())
        self._pace = math.inf  # Seconds per member and unit of time, in the last call.

    def __call__(self, job: Job, legs: list[tuple[float, float, int]], tick: Tick | None) -> None:
        plan, signals = np.array(legs, dtype=np.float64), Signals()
        job.legs, job.leg_count, job.signals = (
            plan.ctypes.data,
            len(legs),
            ctypes.addressof(signals),
        )
        amount = job.members * float(abs(plan[:, 1].sum()))
        expected = self._pace * amount if amount else 0.0
        groups = math.ceil(job.members / self._lanes)
        threads = 1 if expected < _ALONE else min(torch.get_num_threads(), groups)
        while len(self._work) < threads:
            self._work.append(torch.empty(self._work_bytes, dtype=torch.uint8, device="cpu"))
        calls = [(ctypes.addressof(job), work.data_ptr()) for work in self._work[:threads]]
        own = calls.pop() if expected < _UNWATCHED else None
        began = time.perf_counter()
        running = [self._pool.submit(self._advance, *call) for call in calls]
        try:
            if own:
                self._advance(*own)
            while running and wait(running, timeout=0.1).not_done:
                if tick is not None:
                    tick(signals.fraction)
        except BaseException:
            signals.stop = 1
            wait(running)  # The threads still write to the caller's tensors.
            raise
        if amount:
            self._pace = (time.perf_counter() - began) * threads / amount
