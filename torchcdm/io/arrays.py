"""Starting states and inputs, from NumPy files, PyTorch files and text tables."""

import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdm.errors import suggest
from torchcdm.io.reading import GIB, brief, check_file, check_size, listing
from torchcdm.io.tables import read_table
from torchcdm.io.weights import open_tensors

ARRAY_LIMIT = 2 * GIB

State = Tensor | tuple[Tensor, ...]


def read_array(path: Path, entry: str | None = None) -> State:
    """The array in a file. `entry` picks one of several by name, or a tuple state as "h,c"."""
    content = _open(path)
    if isinstance(content, Mapping):
        named = {str(name): value for name, value in content.items()}
        if entry is None and len(named) != 1:
            raise ValueError(
                f"{path} holds {len(named)} entries ({listing(list(named))}), but one array is "
                f"wanted. Choose it as {path.name}:NAME, or a tuple state as {path.name}:NAME,NAME."
            )
        names = list(named) if entry is None else entry.split(",")
        for name in names:
            if name not in named:
                raise ValueError(f"{path} has no entry {name!r}. {suggest(name, named)}")
        content = named[names[0]] if len(names) == 1 else tuple(named[name] for name in names)
    elif entry is not None:
        raise ValueError(f"{path} has no named entries, so leave out ':{entry}'.")
    if isinstance(content, tuple) and content and all(getattr(c, "ndim", 0) for c in content):
        return tuple(as_tensor(part, str(path)) for part in content)
    return as_tensor(content, str(path))


def is_table(path: Path) -> bool:
    return _kind(path) == "table"


def as_tensor(values: Any, source: str) -> Tensor:
    """Finite real numbers as a tensor: float32 if they are stored so, and otherwise float64."""
    try:
        array = np.asarray(_unwrapped(values))
    except (ValueError, TypeError, RuntimeError):
        raise ValueError(f"{source} must be an array with rows of equal length.") from None
    if array.dtype.kind not in "fiu" or array.size == 0:
        got = f"values of type {array.dtype}" if array.size and array.ndim else brief(values)
        raise ValueError(f"{source} must hold real numbers, but holds {got}.")
    single = array.dtype.kind == "f" and array.itemsize == 4
    array = np.array(array, dtype=np.float32 if single else np.float64, order="C")
    if not np.isfinite(array).all():
        where = np.unravel_index(np.isfinite(array).argmin(), array.shape)
        index = [int(i) for i in where]
        raise ValueError(f"{source} must be finite, but holds {array[where]} at index {index}.")
    return torch.from_numpy(array)


def _unwrapped(values: Any) -> Any:
    if isinstance(values, list | tuple):
        return [_unwrapped(value) for value in values]
    if isinstance(values, Tensor):  # NumPy has no bfloat16.
        return (values.double() if values.dtype == torch.bfloat16 else values).numpy(force=True)
    return values


def _kind(path: Path) -> str:
    """The format, from the content where it shows, since extensions are often wrong."""
    head, suffix = check_file(path, ARRAY_LIMIT), path.suffix.lower()
    if suffix in (".xlsx", ".xls", ".ods"):
        raise ValueError(f"{path} is a workbook. Export its sheet as CSV.")
    if head.startswith(b"\x93NUMPY"):
        return "numpy"
    if head.startswith(b"PK\x03\x04"):  # Both libraries write zip archives.
        return "torch" if b"/data.pkl" in head or suffix in (".pt", ".pth") else "numpy"
    if head.startswith(b"\x80\x02") or suffix in (".pt", ".pth", ".safetensors"):
        return "torch"
    if suffix in (".npy", ".npz"):
        raise ValueError(f"{path} is not a NumPy file. Save it with numpy.save or numpy.savez.")
    return "table"


def _open(path: Path) -> Any:
    kind = _kind(path)
    if kind == "table":
        return read_table(path)
    if kind == "torch":
        return open_tensors(path)
    try:
        # Mapping the file means that a damaged header cannot ask for more memory than it holds.
        content = np.load(path, mmap_mode="r", allow_pickle=False)
        if isinstance(content, np.ndarray):
            return content
        with content, zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            content = dict(content) if size <= ARRAY_LIMIT else None
    except Exception as error:  # NumPy, zipfile and zlib each have errors of their own.
        raise ValueError(
            f"{path} is damaged, or holds Python objects instead of plain arrays ({error})."
        ) from None
    check_size(path, size, ARRAY_LIMIT)
    return content
