"""A sweep's results in memory, filled in as chunks arrive."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchcdm.analysis.spectrum import Spectrum
from torchcdm.audit import ChunkWarnings
from torchcdm.engines.memory import available_bytes
from torchcdm.io.formats.sweep import Chunk

# For each member, beside its numbers: its status, whether it is done, and the search for gaps.
_BOOKKEEPING_BYTES = 12


class Results:
    """Every member's results, on the CPU."""

    def __init__(self, shape: tuple[int, ...], k: int, dtype: torch.dtype) -> None:
        total = math.prod(shape)
        _require_memory(total, k, dtype)
        self.shape = shape
        self.engine = ""  # Until a chunk, or the sweep, settles it.
        self.done = torch.zeros(total, dtype=torch.bool, device="cpu")
        self._exponents = torch.zeros(total, k, dtype=dtype, device="cpu")
        self._stderr = torch.zeros(total, k, dtype=dtype, device="cpu")
        self._status = torch.zeros(total, dtype=torch.int64, device="cpu")
        self._kaplan_yorke = torch.zeros(total, dtype=dtype, device="cpu")
        self.warnings = ChunkWarnings(shape)

    def use_engine(self, engine: str) -> None:
        if self.engine not in ("", engine):
            raise ValueError("out holds chunks from both engines. Choose another folder.")
        self.engine = engine

    def add(self, chunk: Chunk) -> None:
        self.use_engine(chunk.engine)
        members = slice(chunk.start, chunk.stop)
        self._exponents[members] = chunk.results.exponents
        self._stderr[members] = chunk.results.stderr
        self._status[members] = chunk.results.status
        self._kaplan_yorke[members] = chunk.results.kaplan_yorke
        self.done[members] = True
        self.warnings.add(chunk.warnings, chunk.start)

    def gaps(self, size: int) -> Iterator[tuple[int, int]]:
        """The members still to run, in ranges of at most this size."""
        border = self.done.new_ones(1)
        changes = self.done.diff(prepend=border, append=border).nonzero()
        for start, stop in changes.view(-1, 2).tolist():
            for first in range(start, stop, size):
                yield first, min(first + size, stop)

    def spectrum(self, device: torch.device) -> Spectrum:
        def on_grid(values: Tensor) -> Tensor:
            return values.view((*self.shape, *values.shape[1:])).to(device)

        exponents = on_grid(self._exponents)
        return Spectrum(
            exponents=exponents,
            stderr=on_grid(self._stderr),
            status=on_grid(self._status),
            kaplan_yorke=on_grid(self._kaplan_yorke),
            history=exponents.new_zeros(0, *exponents.shape),
            history_t=exponents.new_zeros(0),
            engine=self.engine,
        )


def _require_memory(members: int, k: int, dtype: torch.dtype) -> None:
    needed = members * ((2 * k + 1) * dtype.itemsize + _BOOKKEEPING_BYTES)
    if needed > available_bytes(torch.device("cpu")):
        raise ValueError(
            f"the results of {members} members need {needed / 2**30:.3g} GiB, which is more "
            "than is available. Use a coarser grid or a smaller k."
        )
