"""The tensors and plain containers in a file from `torch.save`, in its zip form or its older one.

`torch.load` refuses a file with any other object beside the weights, and before torch 2.10 even its
`weights_only` mode is reported to be unsafe.
"""

import io
import math
import mmap
import sys
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdm.io.pickles import Oversized, Placeholder, call, unpickle

_OLD_MAGIC = 0x1950A86A20F9469CFC6C
_COUNT_BYTES = 8  # In the older form, each storage begins with its number of entries.
_MOST_REPEATS = 2**27  # Entries of an expanded tensor, which may have only one in the file.

_DTYPES = {str(value): value for value in vars(torch).values() if isinstance(value, torch.dtype)}
_STORAGES = {
    "torch.DoubleStorage": torch.float64,
    "torch.FloatStorage": torch.float32,
    "torch.HalfStorage": torch.float16,
    "torch.BFloat16Storage": torch.bfloat16,
    "torch.ComplexDoubleStorage": torch.complex128,
    "torch.ComplexFloatStorage": torch.complex64,
    "torch.LongStorage": torch.int64,
    "torch.IntStorage": torch.int32,
    "torch.ShortStorage": torch.int16,
    "torch.CharStorage": torch.int8,
    "torch.ByteStorage": torch.uint8,
    "torch.BoolStorage": torch.bool,
    "torch.storage.UntypedStorage": torch.uint8,
}
_STORAGES |= {name.replace("torch.", "torch.cuda."): dtype for name, dtype in _STORAGES.items()}
_SPARSE = {str(layout): layout for layout in (torch.sparse_coo, torch.sparse_csr, torch.sparse_csc)}


def read_checkpoint(path: Path, most_bytes: int) -> object:
    """On the CPU, with a `Placeholder` for any other object. A damaged file can raise anything."""
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            with zipfile.ZipFile(file) as archive:
                return _read_archive(archive, most_bytes)
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as stream:
            return _read_old_form(stream)


def _read_archive(archive: zipfile.ZipFile, most_bytes: int) -> object:
    records = {info.filename.partition("/")[2]: info for info in archive.infolist()}
    if "constants.pkl" in records:
        return Placeholder("TorchScript")
    if sum(info.file_size for info in records.values()) > most_bytes:
        raise Oversized(f"unpacks to more than {most_bytes // 2**30} GiB")

    def read(name: str) -> bytes:
        info = records[name]
        if getattr(info, "CRC", None) == 0:  # torch can be told to write no checksums.
            del info.CRC
        return archive.read(info)

    order = read("byteorder").decode() if "byteorder" in records else "little"
    storages = _Storages(lambda key: read(f"data/{key}"), order)
    return unpickle(io.BytesIO(read("data.pkl")), _KNOWN, storages.of)


def _read_old_form(stream: mmap.mmap) -> object:
    """Five pickles, and then the storages that the fifth lists. The fourth is the content."""
    item_bytes: dict[str, int] = {}

    def note(identity: Any) -> object:
        if identity[0] == "storage":
            item_bytes[_name(identity[2])] = getattr(identity[1], "itemsize", 1)
        return Placeholder("storage")

    if unpickle(stream, {}, note) != _OLD_MAGIC:
        raise ValueError("it is another kind of pickle")
    for _ in ("version", "machine"):
        unpickle(stream, {}, note)
    start = stream.tell()
    unpickle(stream, _STORAGES, note)
    keys: Any = unpickle(stream, {}, note)
    contents = {}
    for key in map(_name, keys):
        count = int.from_bytes(stream.read(_COUNT_BYTES), "little")
        contents[key] = stream.read(count * item_bytes[key])
    stream.seek(start)
    return unpickle(stream, _KNOWN, _Storages(contents.pop, "little").of)


def _name(key: object) -> str:
    if not isinstance(key, str | int):
        raise ValueError("a storage has no name")
    return str(key)


@dataclass(frozen=True)
class _Storage:
    content: Tensor  # Bytes.
    dtype: torch.dtype
    order: str

    def entries(self, dtype: torch.dtype) -> Tensor:
        content = self.content
        if self.order != sys.byteorder:
            number = dtype.itemsize // (2 if dtype.is_complex else 1)
            content = content.view(-1, number).flip(1).flatten()
        return content.view(dtype) if len(content) else content.new_empty(0, dtype=dtype)


class _Storages:
    """Each is read once, however many tensors view it."""

    def __init__(self, read: Callable[[str], bytes], order: str) -> None:
        if order not in ("little", "big"):
            raise ValueError("the order of bytes is not known")
        self._read, self._order = read, order
        self._contents: dict[str, Tensor] = {}

    def of(self, identity: Any) -> object:
        if identity[0] != "storage" or not isinstance(identity[1], torch.dtype):
            return Placeholder(getattr(identity[1], "name", "storage"))
        _, dtype, key, _, count, *view = identity
        key = _name(key)
        if key not in self._contents:
            self._contents[key] = torch.from_numpy(np.frombuffer(self._read(key), np.uint8).copy())
        content = self._contents[key]
        _require_counts(count)
        if len(content) != count * dtype.itemsize:
            raise ValueError("a storage has another size than the pickle says")
        if view and view[0] is not None:  # Before torch 0.4, a storage could be part of another.
            _, first, length = view[0]
            _require_counts(first, length)
            content = content[first * dtype.itemsize :][: length * dtype.itemsize]
        return _Storage(content, dtype, self._order)


def _require_counts(*values: object) -> None:
    if not all(type(value) is int and 0 <= value < 2**62 for value in values):
        raise ValueError("a size, stride or offset is no count")


def _view(storage: Any, dtype: Any, offset: Any, size: Any, stride: Any, flags: Any) -> object:
    if isinstance(storage, Placeholder):
        return storage
    if not (isinstance(storage, _Storage) and type(size) is type(stride) is tuple):
        raise ValueError("a tensor has no storage or no shape")
    _require_counts(offset, *size, *stride)
    entries = storage.entries(dtype or storage.dtype)
    if not math.prod(size):
        return entries.new_empty(size)
    last = offset + sum((count - 1) * step for count, step in zip(size, stride, strict=True))
    if last >= len(entries) or math.prod(size) > max(len(entries), _MOST_REPEATS):
        raise ValueError("a tensor reaches beyond its storage")
    tensor = entries[offset:].as_strided(size, stride)
    if flags and flags.get("conj"):
        tensor = tensor.conj_physical()
    return -tensor if flags and flags.get("neg") else tensor


def _tensor(
    storage: Any, offset: Any, size: Any, stride: Any, grad: Any = 0, hooks: Any = 0, flags: Any = 0
) -> object:
    return _view(storage, None, offset, size, stride, flags)


def _tensor_of_new_dtype(
    storage: Any,
    offset: Any,
    size: Any,
    stride: Any,
    grad: Any,
    hooks: Any,
    dtype: Any,
    *flags: Any,
) -> object:
    if not isinstance(dtype, torch.dtype):
        return Placeholder("torch.dtype")
    return _view(storage, dtype, offset, size, stride, flags[0] if flags else None)


def _sparse_tensor(layout: Any, parts: Any) -> object:
    if layout not in _SPARSE.values():
        return Placeholder("a sparse tensor")
    *arrays, size = parts[:3] if layout == torch.sparse_coo else parts
    _require_counts(*size)
    if not all(isinstance(array, Tensor) for array in arrays):
        raise ValueError("a sparse tensor has no entries")
    if layout == torch.sparse_coo:
        return torch.sparse_coo_tensor(arrays[0], arrays[1], size, check_invariants=True)
    starts, places, values = arrays
    return torch.sparse_compressed_tensor(
        starts, places, values, size, layout=layout, check_invariants=True
    )


def _first(data: object, *rest: object) -> object:
    return data


_KNOWN: dict[str, object] = {
    **_DTYPES,
    **_STORAGES,
    "torch.Size": _first,
    "torch._utils._rebuild_tensor": _tensor,
    "torch._utils._rebuild_tensor_v2": _tensor,
    "torch._utils._rebuild_tensor_v3": _tensor_of_new_dtype,
    "torch._utils._rebuild_sparse_tensor": _sparse_tensor,
    "torch.serialization._get_layout": lambda name: _SPARSE.get(_name(name)),
    "torch._utils._rebuild_parameter": _first,
    "torch._utils._rebuild_parameter_with_state": _first,
    "torch._utils._rebuild_device_tensor_from_cpu_tensor": _first,
    # A tensor of a subclass, or with attributes, is read as a plain one.
    "torch._tensor._rebuild_from_type_v2": lambda make, kind, given, state: call(make, given),
}
