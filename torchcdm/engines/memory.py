"""Refuse a job that cannot fit in memory, before it starts."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch


def available_bytes(device: torch.device) -> float:
    """The memory that a job may still take on this device. Infinite if it is not known."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    bounds = [math.inf]
    with suppress(OSError, ValueError, AttributeError):
        bounds.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(OSError, ValueError, IndexError):
        bounds.append(
            1024 * int(Path("/proc/meminfo").read_text().split("Available:")[1].split()[0])
        )
    with suppress(OSError, IndexError):  # The limits of a container or of a cluster's job.
        group = Path(Path("/proc/self/cgroup").read_text().split("0::/")[1].strip())
        for level in (group, *group.parents):
            with suppress(OSError, ValueError):
                bounds.append(int(Path("/sys/fs/cgroup", level, "memory.max").read_text()))
    return min(bounds)


def require_memory(needed: float, x: torch.Tensor, k: int) -> None:
    """`needed` is in bytes, for states x (B, n) with k tangent vectors each."""
    if needed > 2**26 and needed > (available := available_bytes(x.device)):
        fits = int(k * available / needed / 2)
        remedy = f"Ask for fewer tangent vectors, such as k={min(fits, 16)}" if fits else ""
        raise ValueError(
            f"this job needs about {needed / 2**30:,.1f} GiB for states of shape {tuple(x.shape)} "
            f"with k={k}, but {available / 2**30:,.1f} GiB is available. "
            f"{remedy or 'Use a small k'}, or run fewer members at a time."
        )
