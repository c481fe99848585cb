"""A CUDA device. A small program has a thread for each member, and a large one a warp."""

from dataclasses import dataclass

from torchcdm.compiler.targets.target import Target, header

WARP_SIZE = 32

_WARP = header(__package__, "warp.h")
# A thread has 255 registers of four bytes. The time loop needs the rest of them.
_REGISTERS_FOR_ARRAYS = 224
_REGISTER_BYTES = 4
# A thread's field is unrolled, and what it computes needs registers too.
_MOST_UNROLLED_SCALARS = 500


@dataclass(frozen=True)
class Cuda(Target):
    dialect = header(__package__, "cuda.h")
    has_vector_libm = True
    has_warps = True

    @property
    def width(self) -> int:
        return 1

    def is_small(self, state: int, copies: int, computed: int) -> bool:
        registers = copies * state * self.dtype.itemsize // _REGISTER_BYTES
        return registers <= _REGISTERS_FOR_ARRAYS and computed <= _MOST_UNROLLED_SCALARS

    def prelude(self, small: bool) -> str:
        return super().prelude(small) + ("" if small else _WARP)
