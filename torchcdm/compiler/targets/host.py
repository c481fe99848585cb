"""The CPU, through the system's C compiler."""

import ctypes
from dataclasses import dataclass

from torchcdm.compiler.targets.libraries import load_library, vector_bytes
from torchcdm.compiler.targets.target import Target, header

# Up to so many numbers in a packed state, and so many computed by the field, a member fits in the
# registers and the stack of one lane.
_SMALL_STATE, _SMALL_FIELD = 160, 3000


@dataclass(frozen=True)
class Host(Target):
    dialect = header(__package__, "host.h")
    has_vector_libm = False

    @property
    def width(self) -> int:
        return vector_bytes() // self.dtype.itemsize

    def is_small(self, state: int, copies: int, computed: int) -> bool:
        return state <= _SMALL_STATE and computed <= _SMALL_FIELD

    def build(self, text: str) -> ctypes.CDLL:
        return load_library(text)
