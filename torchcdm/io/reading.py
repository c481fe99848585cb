"""What every reader shares: finding a file, limiting its size and decoding its text."""

import codecs
import os
import re
import unicodedata
from pathlib import Path

MIB = 2**20
GIB = 2**30

_HEAD_BYTES = 64  # Enough to tell the formats apart.
# So that a message stays readable, it quotes so many characters or items at most.
_MOST_CHARACTERS = 60
_MOST_ITEMS = 12

_BYTE_ORDER_MARKS = (  # The mark of UTF-32 begins with that of UTF-16, so it comes first.
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def locate(name: str, folder: Path) -> Path:
    """The path that `name` means from `folder`, however its accents or slashes were stored."""
    name = os.path.expanduser(name)
    spellings = [name, unicodedata.normalize("NFC", name), unicodedata.normalize("NFD", name)]
    spellings += [spelling.replace("\\", "/") for spelling in spellings]
    for spelling in spellings:
        if os.path.exists(folder / spelling):
            return folder / spelling
    return folder / name


def locate_entry(name: str, folder: Path) -> tuple[Path, str | None]:
    """Split FILE or FILE:ENTRY. A colon that is part of a real file's name stays there."""
    whole = locate(name, folder)
    file, _, entry = name.rpartition(":")
    if file and not os.path.exists(whole) and os.path.isfile(locate(file, folder)):
        return locate(file, folder), entry
    return whole, None


def check_size(path: Path, size: int, limit: int, advice: str = "") -> None:
    if size > limit:
        raise ValueError(
            f"{path} holds {size / MIB:,.1f} MiB, and the limit for such a file is "
            f"{limit // MIB:,} MiB. {advice}".strip()
        )


def check_file(path: Path, limit: int, advice: str = "") -> bytes:
    """The first bytes of a file, once it is known to be there, and neither empty nor too large."""
    if not os.path.exists(path):
        raise ValueError(f"there is no file {str(path)!r}.")
    if not path.is_file():
        raise ValueError(f"{path} is a folder or a stream, but a regular file is wanted.")
    check_size(path, path.stat().st_size, limit, advice)
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if not head:
        raise ValueError(f"{path} is empty.")
    if head.startswith(b"version https://git-lfs"):
        raise ValueError(f"{path} is only a Git LFS pointer. Fetch the file with `git lfs pull`.")
    return head


def read_lines(path: Path, limit: int, advice: str = "") -> list[str]:
    """The lines of a text file. A letter from a legacy code page becomes U+FFFD.

    Code pages agree on digits and punctuation, so there is no need to guess which one it is.
    """
    check_file(path, limit, advice)
    data = path.read_bytes()
    text = data.decode(_encoding(data), errors="replace").replace("\ufeff", "")
    if "\0" in text:
        raise ValueError(
            f"{path} holds binary data, but text is wanted. If it is compressed, unpack it."
        )
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))  # Old DOS tools end a file with Ctrl-Z.
    return ["" if line.startswith("```") else line for line in lines]


def _encoding(data: bytes) -> str:
    for marks, name in _BYTE_ORDER_MARKS:
        if data.startswith(marks):
            return name
    # In UTF-16 without a mark, the high byte of most characters is zero.
    for high_bytes, name in ((data[1::2], "utf-16-le"), (data[::2], "utf-16-be")):
        if 2 * high_bytes.count(0) > len(high_bytes):
            return name
    return "utf-8"


def brief(value: object) -> str:
    """A value from a user's file, quoted and short enough for a message."""
    text = repr(value)
    if len(text) <= _MOST_CHARACTERS:
        return text
    return text[: _MOST_CHARACTERS - len("...")] + "..."


def listing(items: list[str]) -> str:
    shown = ", ".join(items[:_MOST_ITEMS])
    if len(items) <= _MOST_ITEMS:
        return shown
    return f"{shown} and {len(items) - _MOST_ITEMS} more"
