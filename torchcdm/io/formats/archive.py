"""Versioned .npz files that hold no pickles: named arrays, and a header in JSON."""

import json
import lzma
import os
import struct
import tokenize
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.files import Finish, atomic_write

Schema = TypeVar("Schema")

RawHeader: TypeAlias = dict[str, Any]
"""A header as JSON gives it, before it has been checked against a schema."""

_ERRORS_OF_ZIP = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)
_ERRORS_OF_NUMPY = (struct.error, tokenize.TokenError, SyntaxError, OverflowError, MemoryError)
_ERRORS_OF_CONTENT = (KeyError, TypeError, ValueError, AttributeError)


class DamagedFile(ValueError):
    """A file cannot be read at all, unlike a sound one of another format or a newer version."""


@dataclass(frozen=True)
class Archive:
    """The content of a file, in the version of its format in which it was written."""

    version: int
    header: RawHeader
    arrays: dict[str, Tensor]


def write_archive(
    path: PathLike, format_name: str, archive: Archive, finish: Finish = os.replace
) -> None:
    header = json.dumps({"format": format_name, "version": archive.version, **archive.header})
    arrays: dict[str, Any] = {
        name: tensor.detach().cpu().numpy() for name, tensor in archive.arrays.items()
    }
    with atomic_write(path, finish) as file:
        np.savez(file, header=np.array(header), **arrays)


def read_archive(path: PathLike, format_name: str, newest_version: int) -> Archive:
    """A file of this format, in any version up to the newest."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as content:
                header = json.loads(str(content["header"]))
                names = [name for name in content.files if name != "header"]
                arrays = {name: torch.from_numpy(content[name]) for name in names}
            found_format = header.pop("format")
            version = int(header.pop("version"))
        except _ERRORS_OF_ZIP + _ERRORS_OF_NUMPY + _ERRORS_OF_CONTENT as error:
            raise DamagedFile(
                f"{path} is damaged, or is not a {format_name} file ({error})."
            ) from error
    if found_format != format_name:
        raise ValueError(f"{path} is a {found_format} file, not a {format_name} file.")
    if version > newest_version:
        raise ValueError(
            f"{path} has version {version} of the {format_name} format, but this release reads up "
            f"to version {newest_version}. Upgrade torchcdm."
        )
    return Archive(version, header, arrays)


def parse_header(schema: type[Schema], header: Mapping[str, object]) -> Schema:
    """The header as an instance of its schema. Raises `DamagedFile` if it does not fit."""
    import pydantic  # It is slow to import, and only reading a file needs it.

    try:
        return pydantic.TypeAdapter(schema).validate_python(header)
    except pydantic.ValidationError as failure:
        error = failure.errors()[0]
        key = ".".join(map(str, error["loc"]))
        raise DamagedFile(f"its header's key {key!r} is wrong ({error['msg']})") from None
