"""What can run a kernel."""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import torch

from torchcdm.compiler import Unfusable
from torchcdm.compiler.targets import Target, header
from torchcdm.engines.compiled.source import KernelSource
from torchcdm.engines.tangent import Tick

ALONE = header(__package__, "alone.h")


class Runner(ABC):
    """A kernel that is built for one kind of device. Building it may raise `Unfusable`."""

    target: ClassVar[type[Target]]
    reverses: ClassVar[bool] = False  # Whether it has a `reverse`.
    needs_rehearsal: bool = False  # Whether its steps are yet to be compared with torchdiffeq's.

    @abstractmethod
    def __init__(self, source: KernelSource, device: torch.device) -> None: ...

    @staticmethod
    def threads_for_each(members: int) -> int:
        """How many threads one member could have to itself."""
        return 1

    @abstractmethod
    def run(
        self, job: ctypes.Structure, intervals: Sequence[ctypes.Structure], tick: Tick | None
    ) -> None:
        """Run the `Job` over each `Interval` in turn."""

    def reverse(self, job: ctypes.Structure, interval: ctypes.Structure) -> torch.Tensor:
        """Run the reverse pass of the `Job`. Returns the sums that `Adjoint` describes."""
        raise Unfusable("it carries gradients only on the CPU")

    def passed_rehearsal(self) -> None:
        self.needs_rehearsal = False
