"""Starting states and inputs, from the files of NumPy, PyTorch and MATLAB, and from text."""

import json
import re
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcdm.errors import suggest, warn
from torchcdm.io import matlab
from torchcdm.io.lists import is_list, parse_list
from torchcdm.io.pickles import placeholders_in
from torchcdm.io.reading import GIB, brief, check_file, check_size, listing
from torchcdm.io.tables import Gap, read_table, read_text
from torchcdm.io.tables.rows import LineError
from torchcdm.io.weights import holds_object, open_tensors

ARRAY_LIMIT = 2 * GIB

_NUMPY_MAGIC = b"\x93NUMPY"
_ZIP_MAGIC = b"PK\x03\x04"
# With each protocol, as torch.save wrote before it used zip archives.
_PICKLE_MAGIC = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_BEGINS_AS_JSON = re.compile(r'\s*\{\s*"')

State = Tensor | tuple[Tensor, ...]
Kind = Literal["numpy", "torch", "matlab", "json", "list", "table"]


class Array(NamedTuple):
    values: State
    kind: Kind
    time_column: int | None = None  # One that a table's header names as a time.
    lines: list[int] | None = None  # Those of a table's rows.
    gap: Gap | None = None  # Among those rows.

    def warn_of_missing_row(self, path: Path) -> None:
        """For rows that follow each other in time."""
        if self.gap is not None:
            warn(
                f"{path}, line {self.gap.line}: {self.gap.sign}, so the rows from there on come "
                "early. If values are missing, fill them in. Otherwise remove it."
            )


def read_array(path: Path, entry: str | None = None) -> Array:
    """The array in a file. `entry` picks one of several by name, or a tuple state as "h,c"."""
    kind = _kind(path)
    if kind == "table" and entry is None:
        table = read_table(path)
        values = as_tensor(table.values, str(path))
        return Array(values, kind, table.time_column, table.lines, table.gap)
    content = _OPENERS[kind](path)
    if isinstance(content, Mapping):
        content = _pick(path, {str(name): value for name, value in content.items()}, entry)
    elif entry is not None:
        raise ValueError(f"{path} has no named entries, so leave out ':{entry}'.")
    for placeholder in placeholders_in(content):
        raise holds_object(path, placeholder, "torch.as_tensor(array)")
    if isinstance(content, tuple) and _are_arrays(content):
        return Array(tuple(as_tensor(part, str(path)) for part in content), kind)
    return Array(as_tensor(content, str(path)), kind)


def entry_names(path: Path) -> list[str]:
    """Those of a file that holds several arrays."""
    kind = _kind(path)
    content = None if kind == "table" else _OPENERS[kind](path)
    return [str(name) for name in content] if isinstance(content, Mapping) else []


def as_tensor(values: object, source: str) -> Tensor:
    """Finite real numbers as a tensor: float32 if they are stored so, and otherwise float64."""
    try:
        array = np.asarray(_as_numpy(values))
    except (ValueError, TypeError, RuntimeError):
        raise ValueError(f"{source} must be an array with rows of equal length.") from None
    if array.dtype == bool and isinstance(values, np.ndarray | Tensor):  # Such as a spike train.
        array = array.astype(np.float64)
    if array.dtype.kind not in "fiu" or array.size == 0:
        got = f"values of type {array.dtype}" if array.size and array.ndim else brief(values)
        raise ValueError(f"{source} must hold real numbers, but holds {got}.")
    is_float32 = array.dtype.kind == "f" and array.itemsize == 4
    array = np.array(array, dtype=np.float32 if is_float32 else np.float64, order="C")
    if not np.isfinite(array).all():
        where = np.unravel_index(np.isfinite(array).argmin(), array.shape)
        index = [int(i) for i in where]
        raise ValueError(f"{source} must be finite, but holds {array[where]} at index {index}.")
    return torch.from_numpy(array)


def _pick(path: Path, entries: dict[str, object], choice: str | None) -> object:
    if choice is None and len(entries) != 1:
        raise ValueError(
            f"{path} holds {len(entries)} entries ({listing(list(entries))}), but one array is "
            f"wanted. Choose it as {path.name}:NAME, or a tuple state as {path.name}:NAME,NAME."
        )
    names = list(entries) if choice is None else choice.split(",")
    for name in names:
        if name not in entries:
            raise ValueError(f"{path} has no entry {name!r}. {suggest(name, entries)}")
    parts = tuple(entries[name] for name in names)
    return parts[0] if len(parts) == 1 else parts


def _are_arrays(parts: tuple[object, ...]) -> bool:
    """Whether a tuple is a state in several parts, and not a list of numbers."""
    return len(parts) > 0 and all(getattr(part, "ndim", 0) > 0 for part in parts)


def _as_numpy(values: object) -> object:
    if isinstance(values, list | tuple):
        return [_as_numpy(value) for value in values]
    if isinstance(values, Tensor):
        if values.dtype == torch.bfloat16:  # NumPy has none.
            values = values.double()
        return values.numpy(force=True)
    return values


def _kind(path: Path) -> Kind:
    """The format, from the content where it shows, since extensions are often wrong."""
    head = check_file(path, ARRAY_LIMIT)
    suffix = path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path} is a workbook. Export its sheet as CSV.")
    if head.startswith(_NUMPY_MAGIC):
        return "numpy"
    if head.startswith(matlab.MAGIC) or (suffix == ".mat" and b"\0" in head):
        return "matlab"
    if head.startswith(_ZIP_MAGIC):  # Both libraries write zip archives.
        return "torch" if b"/data.pkl" in head or suffix in (".pt", ".pth") else "numpy"
    if head.startswith(_PICKLE_MAGIC) or suffix in (".pt", ".pth", ".safetensors"):
        return "torch"
    if suffix in (".npy", ".npz"):
        raise ValueError(f"{path} is not a NumPy file. Save it with numpy.save or numpy.savez.")
    text = "\n".join(read_text(path))
    if _BEGINS_AS_JSON.match(text):
        return "json"
    return "list" if is_list(text) else "table"


def _open_json(path: Path) -> object:
    try:
        entries = json.loads("\n".join(read_text(path)))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid JSON: {error}.") from None
    lists: dict[str, object] = {k: v for k, v in entries.items() if isinstance(v, list)}
    if not lists:
        raise ValueError(f'{path} holds no list of numbers, as {{"x0": [1, 2.5]}} does.')
    for name, value in lists.items():
        with suppress(ValueError):  # It is reported if this entry is chosen.
            lists[name] = np.array(value)
    return lists


def _open_list(path: Path) -> object:
    try:
        return parse_list("\n".join(read_text(path)))
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None


def _open_matlab(path: Path) -> object:
    return matlab.open_matlab(path, check_file(path, ARRAY_LIMIT), ARRAY_LIMIT)


def _open_numpy(path: Path) -> object:
    try:
        # Mapping the file means that a damaged header cannot ask for more memory than it holds.
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        with content, zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            content = _numeric_entries(content) if size <= ARRAY_LIMIT else None
    except Exception as error:  # NumPy, zipfile and zlib each have errors of their own.
        raise ValueError(
            f"{path} is damaged, or holds Python objects instead of plain arrays ({error})."
        ) from None
    check_size(path, size, ARRAY_LIMIT)
    if not content:
        raise ValueError(f"{path} holds only text or Python objects. Save an array of numbers.")
    return content


def _numeric_entries(archive: Mapping[str, object]) -> dict[str, object]:
    """Text and Python objects, such as settings that were saved beside the arrays, are left out."""
    entries: dict[str, object] = {}
    for name in archive:
        try:
            entry = archive[name]
        except ValueError as error:
            if "allow_pickle" in str(error):
                continue
            raise
        if isinstance(entry, np.ndarray) and entry.dtype.kind not in "US":
            entries[name] = entry
    return entries


_OPENERS = {
    "numpy": _open_numpy,
    "torch": open_tensors,
    "matlab": _open_matlab,
    "json": _open_json,
    "list": _open_list,
    "table": read_table,
}
