"""Writing files so that a reader never sees half of one."""

import os
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

Finish = Callable[[Path, Path], object]
"""Gives a complete temporary file its real name."""


@contextmanager
def atomic_write(path: str | os.PathLike[str], finish: Finish = os.replace) -> Iterator[BinaryIO]:
    """Open a binary file that replaces `path` only once it is complete and on the disk."""
    target = Path(path)
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        finish(partial, target)
    finally:
        partial.unlink(missing_ok=True)


def unless_taken(partial: Path, target: Path) -> None:
    """A `finish` that leaves a file which is there already. Of several writers, the first wins."""
    try:
        os.link(partial, target)
    except OSError:  # It is taken, or this file system has no hard links.
        if not target.exists():
            os.replace(partial, target)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Atomically, in UTF-8, with a final newline."""
    with atomic_write(path) as file:
        file.write(text.encode() + b"\n")
