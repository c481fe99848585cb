"""One adapter for each tool, imported only in the process that measures it.

An adapter's `prepare(work, frame)` returns a function from a number of steps to a dict that holds
`exponents (B, k)`. All that a user would wait for, but for imports, happens in those two calls.
"""

import multiprocessing
import os

import numpy as np

from experiments.benchmarks.work import SYSTEMS

# The package that each tool needs, and the systems that its adapter has.
TOOLS = {
    "torchcdm": ("torchcdm", SYSTEMS),
    "lyapax": ("lyapax", SYSTEMS),
    "heyoka": ("heyoka", ("lorenz", "lorenz96", "network")),
    "pynamicalsys": ("pynamicalsys", ("lorenz", "lorenz96", "network")),
    "jitcode": ("jitcode", ("lorenz", "lorenz96")),
    "odeint": ("torchdiffeq", ("lorenz", "lorenz96", "network")),
}
ON_ANY_DEVICE = ("torchcdm", "lyapax", "odeint")


def cores():
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def over_cores(function, starts, least=1):
    """`function(starts)` for a single-threaded tool, with `least` or more members to a core.

    The processes are forked, so they inherit what the tool has compiled.
    """
    count = min(cores(), len(starts) // least)
    if count < 2 or "fork" not in multiprocessing.get_all_start_methods():
        return function(starts)
    context, jobs = multiprocessing.get_context("fork"), []
    for part in np.array_split(starts, count):
        reader, writer = context.Pipe(duplex=False)
        context.Process(target=lambda w, x: w.send(function(x)), args=(writer, part)).start()
        writer.close()
        jobs.append(reader)
    return np.concatenate([reader.recv() for reader in jobs])
