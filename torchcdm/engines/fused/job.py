"""The arguments of one call of a kernel, and what can run it."""

import ctypes
from typing import ClassVar, Protocol

from torchcdm.engines.tangent import Tick

_TANGENT = ("x", "frame", "coefficients", "status", "control")
_POINTERS = [f"{when}_{name}" for when in ("start", "end") for name in _TANGENT]
_POINTERS += ["growth", "params", "inputs", "input_offsets", "pool", "tables", "legs", "signals"]
_COUNTS = ("members", "input_step", "input_stride", "steps", "leg", "leg_count", "keep")


class Signals(ctypes.Structure):
    _fields_: ClassVar = [
        ("stop", ctypes.c_int64),
        ("gap", ctypes.c_int64 * 8),
        ("next", ctypes.c_int64),
        ("fraction", ctypes.c_double),
    ]


class Job(ctypes.Structure):
    """Keep this in step with `Job` in types.h."""

    _fields_: ClassVar = [
        *((name, ctypes.c_void_p) for name in _POINTERS),
        *((name, ctypes.c_int64) for name in _COUNTS),
        *((name, ctypes.c_double) for name in ("t", "span", "rtol", "atol", "max_step")),
    ]


class Kernel(Protocol):
    def __call__(self, job: Job, legs: list[tuple[float, float, int]], tick: Tick | None) -> None:
        """Run the job over each leg in turn: its start, its span, and its number of steps."""
