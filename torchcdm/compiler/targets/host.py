"""The CPU, through the system's C compiler."""

import ctypes
from dataclasses import dataclass

from torchcdm.compiler.targets.libraries import load_library, vector_bytes
from torchcdm.compiler.targets.target import Target, header


@dataclass(frozen=True)
class Host(Target):
    dialect = header(__package__, "host.h")
    has_vector_libm = False

    @property
    def width(self) -> int:
        return vector_bytes() // self.dtype.itemsize

    def build(self, text: str) -> ctypes.CDLL:
        return load_library(text)
