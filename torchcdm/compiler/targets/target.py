"""What the compiler needs to know of a machine."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from importlib import resources
from typing import ClassVar

import torch


def header(package: str | None, name: str) -> str:
    """The text of a C header. Read it on import, so that an upgrade cannot mix two releases."""
    assert package is not None
    return resources.files(package).joinpath(name).read_text("utf-8")


_REAL = header(__package__, "real.h")


@dataclass(frozen=True)
class Target(ABC):
    """A machine and a precision.

    A *small* program keeps its arrays in registers, with a member in each lane of a vector. A
    large one keeps them in memory, and runs one member with its loops spread over the lanes, or
    over the threads of a warp.
    """

    dtype: torch.dtype

    dialect: ClassVar[str]  # The header that adapts the text to this machine's compiler.
    has_vector_libm: ClassVar[bool]  # Whether its own exp, log and sin run on all lanes at once.
    has_warps: ClassVar[bool] = False  # Whether a large program runs on one.

    @property
    @abstractmethod
    def width(self) -> int:
        """How many scalars one vector holds."""

    @abstractmethod
    def is_small(self, state: int, copies: int, computed: int) -> bool:
        """Whether a member fits one lane, with so many copies of its state and computed numbers."""

    def lanes(self, small: bool) -> int:
        """How many members one value of the type `real` holds."""
        return self.width if small else 1

    def prelude(self, small: bool) -> str:
        """The types and macros in which all other text is written."""
        settings = {
            "DOUBLE": self.dtype == torch.float64,
            "SMALL": small,
            "WARP": self.has_warps and not small,
            "LANES": self.lanes(small),
            "VECTOR_BYTES": self.width * self.dtype.itemsize,
        }
        defines = [f"#define {name} {int(value)}" for name, value in settings.items()]
        return "\n".join([*defines, self.dialect, _REAL])
