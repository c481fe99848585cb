"""A sweep's folder: `job.npz`, and `chunk-START-STOP.npz` for each range of finished members.

Every file has a `Header` that names its job. So none can be mixed in from another sweep, and the
loss of one costs only itself.
"""

import os
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, fields
from pathlib import Path

from torch import Tensor

from torchcdm.files import Finish, unless_taken
from torchcdm.io.formats.archive import (
    Archive,
    DamagedFile,
    parse_header,
    read_archive,
    write_archive,
)
from torchcdm.io.formats.digests import digest

FORMAT = "torchcdm sweep"
VERSION = 1

_JOB_FILE = "job.npz"
_DIGESTS_IN_WORDS = {
    "field": "the field (its weights, constants, inputs or operations)",
    "reach": "the values that the field's Python code can reach",
    "starts": "x0 or params",
    "grid": "grid",
}


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything that decides a sweep's results. The sizes of chunks and the ranks do not."""

    field: str  # A digest of the field's operations, and of the numbers that they use.
    reach: str | None  # A digest of what its code can reach, if one trace does not show it all.
    starts: str  # A digest of x0 and params.
    grid: str  # A digest of the grid's names and values.
    names: list[str]  # Of the grid's axes.
    shape: list[int]  # The leading axes of the results.
    map: bool
    dtype: str
    device: str
    duration: float
    transient: float
    k: int
    t0: float
    seed: int
    method: str | None  # The one in effect, even if it was a default. A map has none.
    dt: float | None
    rtol: float | None
    atol: float | None


@dataclass(frozen=True, kw_only=True)
class Header:
    start: int  # Both are 0 in job.npz.
    stop: int
    engine: str
    warnings: list[str]
    job: Job
    checksum: str  # A digest of all the arrays, with their names.


@dataclass(frozen=True, kw_only=True)
class MemberResults:
    """The arrays of a chunk of m members."""

    exponents: Tensor  # (m, k)
    stderr: Tensor  # (m, k)
    status: Tensor  # (m,)
    kaplan_yorke: Tensor  # (m,)


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """The results of the members from `start` up to `stop`, on the CPU."""

    start: int
    stop: int
    engine: str
    warnings: list[str]
    results: MemberResults


@dataclass(frozen=True)
class StoredFile:
    """A sound file of the folder. That which describes the job holds no chunk."""

    job: Job
    engine: str
    chunk: Chunk | None


def differences(here: dict[str, object], there: dict[str, object]) -> str:
    """In words, what sets two jobs apart, each given as a dict. It is empty if they are equal."""
    return ", ".join(
        _DIGESTS_IN_WORDS.get(name, f"{name} ({there[name]!r} there, {value!r} here)")
        for name, value in here.items()
        if there[name] != value
    )


@dataclass(frozen=True)
class Folder:
    path: Path

    def names(self) -> list[str]:
        """The files that this format owns. Any others are left alone."""
        ancestors = (self.path, *self.path.absolute().parents)
        nearest = next(path for path in ancestors if os.path.lexists(path))
        if not nearest.is_dir():
            raise NotADirectoryError(f"out must be a folder, but {nearest} is a file.")
        found = [*self.path.glob(_JOB_FILE), *sorted(self.path.glob("chunk-*-*.npz"))]
        return [path.name for path in found]

    def read(self, name: str) -> StoredFile | None:
        """None if the file is damaged or gone. One of a newer format is refused."""
        try:
            archive = read_archive(self.path / name, FORMAT, VERSION)
            header = parse_header(Header, archive.header)
        except PermissionError:
            raise
        except (DamagedFile, OSError):
            return None
        if header.checksum != _checksum(archive.arrays):
            return None
        if header.stop == 0:
            return StoredFile(header.job, header.engine, None)
        arrays = {field.name: archive.arrays[field.name] for field in fields(MemberResults)}
        chunk = Chunk(
            start=header.start,
            stop=header.stop,
            engine=header.engine,
            warnings=header.warnings,
            results=MemberResults(**arrays),
        )
        return StoredFile(header.job, header.engine, chunk)

    def job(self) -> Job | None:
        """That of the first sound file, or None if there is none."""
        for name in self.names():
            stored = self.read(name)
            if stored is not None:
                return stored.job
        return None

    def write_job(self, job: Job, engine: str, x0: Tensor, axes: Iterable[Tensor]) -> None:
        """Claim the folder with the starts and the grid's values, unless that has been done.

        Of two sweeps that find it empty at once, the one that comes second is refused here.
        """
        arrays = {"x0": x0} | {f"axis{index}": values for index, values in enumerate(axes)}
        header = Header(
            start=0, stop=0, engine=engine, warnings=[], job=job, checksum=_checksum(arrays)
        )
        if not (self.path / _JOB_FILE).exists():
            self._write(_JOB_FILE, header, arrays, unless_taken)
        if claim := self.read(_JOB_FILE):
            self.require_same(job, claim.job, _JOB_FILE)

    def require_same(self, job: Job, stored: Job, name: str) -> None:
        if found := differences(asdict(job), asdict(stored)):
            raise ValueError(
                f"{self.path} holds a different sweep: {name} differs in {found}. Choose another "
                "folder for out, or delete this one."
            )

    def write_chunk(self, job: Job, chunk: Chunk) -> None:
        arrays = vars(chunk.results)
        header = Header(
            start=chunk.start,
            stop=chunk.stop,
            engine=chunk.engine,
            warnings=chunk.warnings,
            job=job,
            checksum=_checksum(arrays),
        )
        self._write(f"chunk-{chunk.start:010}-{chunk.stop:010}.npz", header, arrays)

    def discard(self, names: Sequence[str]) -> None:
        self._remove(self.path / name for name in names)

    def discard_half_written(self) -> None:
        """What a killed process left. Until the folder is claimed, it may be a living one's."""
        self._remove(
            [*self.path.glob(".chunk-*.partial"), *self.path.glob(f".{_JOB_FILE}.*.partial")]
        )

    def _remove(self, paths: Iterable[Path]) -> None:
        for path in paths:
            with suppress(OSError):
                path.unlink()

    def _write(
        self, name: str, header: Header, arrays: dict[str, Tensor], finish: Finish = os.replace
    ) -> None:
        try:
            write_archive(
                self.path / name, FORMAT, Archive(VERSION, asdict(header), arrays), finish
            )
        except OSError as error:
            raise OSError(
                error.errno,
                f"could not write {self.path / name}: {error.strerror or error}. The finished "
                "chunks are kept, and the same call carries on from them once it can write there.",
            ) from error


def _checksum(arrays: dict[str, Tensor]) -> str:
    parts: list[object] = []
    for name in sorted(arrays):
        parts += [name, arrays[name]]
    return digest(*parts)
