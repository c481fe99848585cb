"""A sweep's finished chunks, in memory and in a folder."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.archive import read_archive, write_archive
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.sweeps.identity import digest
from torchcdm.engines.memory import available_bytes

RESULTS = ("exponents", "stderr", "status", "kaplan_yorke")
_FORMAT, _VERSION = "torchcdm sweep", 1
_DIGESTS = {
    "field": "the field (its weights, constants, inputs or operations)",
    "reach": "the values that the field's Python code can reach",
    "starts": "x0 or params",
    "grid": "grid",
}

Job = Mapping[str, Any]
"""Everything that decides a sweep's results, as JSON values. Chunk sizes and ranks do not."""


@dataclass(frozen=True)
class Chunk:
    """The results of the members from `start` up to `stop`, on the CPU."""

    start: int
    stop: int
    engine: str
    warnings: list[str]
    arrays: dict[str, Tensor]


class Results:
    """Every member's results on the CPU, filled in as chunks arrive."""

    def __init__(self, shape: tuple[int, ...], k: int, dtype: torch.dtype) -> None:
        total, cpu = math.prod(shape), torch.device("cpu")
        needed = total * ((2 * k + 1) * dtype.itemsize + 12)
        if needed > available_bytes(cpu):
            raise ValueError(
                f"the results of {total} members need {needed / 2**30:.3g} GiB, which is more "
                "than is available. Use a coarser grid or a smaller k."
            )
        new = partial(torch.zeros, device=cpu, dtype=dtype)
        self.shape, self.engine = shape, ""
        self.done = new(total, dtype=torch.bool)
        self.warnings: dict[str, str] = {}
        self.arrays = {
            "exponents": new(total, k),
            "stderr": new(total, k),
            "status": new(total, dtype=torch.int64),
            "kaplan_yorke": new(total),
        }

    def add(self, chunk: Chunk) -> None:
        if self.engine not in ("", chunk.engine):
            raise ValueError("out holds chunks from both engines. Choose another folder.")
        self.engine, rows = chunk.engine, slice(chunk.start, chunk.stop)
        for name, array in chunk.arrays.items():
            self.arrays[name][rows] = array
        self.done[rows] = True
        for message in chunk.warnings:  # Those that differ only in their numbers count as one.
            self.warnings.setdefault(re.sub(r"\d[\d.e+-]*", "", message), message)

    def gaps(self, size: int) -> Iterator[tuple[int, int]]:
        """The members still to run, in ranges of at most this size."""
        ends = self.done.new_ones(1)
        edges = self.done.diff(prepend=ends, append=ends).nonzero().view(-1, 2)
        for start, stop in edges.tolist():
            yield from ((at, min(at + size, stop)) for at in range(start, stop, size))

    def spectrum(self, device: torch.device) -> Spectrum:
        found = {n: a.view((*self.shape, *a.shape[1:])).to(device) for n, a in self.arrays.items()}
        history, times = found["exponents"][None][:0], found["exponents"].new_zeros(0)
        return Spectrum(**found, history=history, history_t=times, engine=self.engine, _run=None)


def differences(job: Job, other: Job) -> str:
    """What sets two jobs apart, in words."""
    return ", ".join(
        _DIGESTS.get(name, f"{name} ({other.get(name)!r} there, {value!r} here)")
        for name, value in job.items()
        if other.get(name) != value
    )


@dataclass(frozen=True)
class Folder:
    """Every file names its job, so none can be mixed in, and the loss of one costs only itself."""

    path: Path
    job: Job

    def names(self) -> list[str]:
        """The files that this format owns. Any others are left alone."""
        nearest = next(p for p in (self.path, *self.path.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise NotADirectoryError(f"out must be a folder, but {nearest} is a file.")
        found = [*self.path.glob("job.npz"), *sorted(self.path.glob("chunk-*-*.npz"))]
        return [path.name for path in found]

    def read(self, name: str) -> Chunk | None:
        """None if the file is damaged. One of another job, or of a newer format, is refused."""
        try:
            header, arrays = read_archive(self.path / name, _FORMAT, _VERSION)
        except Exception as error:
            refused = type(error) is ValueError and error.__cause__ is None
            if refused or isinstance(error, PermissionError):
                raise
            return None
        if header.get("checksum") != _checksum(arrays):
            return None
        if found := differences(self.job, header["job"]):
            raise ValueError(
                f"{self.path} holds a different sweep: {name} differs in {found}. Choose another "
                "folder for out, or delete this one."
            )
        arrays = arrays if header["stop"] else {}
        return Chunk(header["start"], header["stop"], header["engine"], header["warnings"], arrays)

    def describe(self, engine: str, arrays: dict[str, Tensor]) -> None:
        """Claim the folder with job.npz, a chunk of no members that holds the grid and starts."""
        if not (self.path / "job.npz").exists():
            self.write(Chunk(0, 0, engine, [], arrays))

    def write(self, chunk: Chunk) -> None:
        name = f"chunk-{chunk.start:010}-{chunk.stop:010}.npz" if chunk.stop else "job.npz"
        header = {key: getattr(chunk, key) for key in ("start", "stop", "engine", "warnings")}
        header |= {"job": dict(self.job), "checksum": _checksum(chunk.arrays)}
        try:
            write_archive(self.path / name, _FORMAT, _VERSION, header, chunk.arrays)
        except OSError as error:
            raise OSError(
                error.errno,
                f"could not write {self.path / name}: {error.strerror or error}. The finished "
                "chunks are kept, and the same call carries on from them once it can write there.",
            ) from error

    def discard(self, names: list[str]) -> None:
        """Remove these files, and any that a killed process left half written."""
        left = [*self.path.glob(".chunk-*.partial"), *self.path.glob(".job.npz.*.partial")]
        for path in [*left, *(self.path / name for name in names)]:
            with suppress(OSError):
                path.unlink()


def _checksum(arrays: dict[str, Tensor]) -> str:
    return digest(*(part for name in sorted(arrays) for part in (name, arrays[name])))
