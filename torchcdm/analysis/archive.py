"""Versioned .npz files that hold no pickles, and strict JSON."""

import json
import math
import os
import zipfile
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcdm.files import atomic_write

Path = str | os.PathLike[str]


def write_archive(
    path: Path, kind: str, version: int, header: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    """Store arrays beside `header`, a JSON text that names the format and its version."""
    text = json.dumps({"format": kind, "version": version, **header})
    arrays: dict[str, Any] = {name: t.detach().cpu().numpy() for name, t in tensors.items()}
    with atomic_write(path) as file:
        np.savez(file, header=np.array(text), **arrays)


def read_archive(path: Path, kind: str, version: int) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The header and the tensors of a file of this kind, up to this version."""
    with open(path, "rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                header = json.loads(str(archive["header"]))
                tensors = {n: torch.from_numpy(archive[n]) for n in archive.files if n != "header"}
            found, stored = header["format"], int(header["version"])
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or is not a {kind} file ({error}).") from error
    if found != kind:
        raise ValueError(f"{path} is a {found} file, not a {kind} file.")
    if stored > version:
        raise ValueError(
            f"{path} has version {stored} of the {kind} format, but this release reads up to "
            f"version {version}. Upgrade torchcdm."
        )
    return header, tensors


_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
    *(KeyError, TypeError, ValueError, AttributeError),
)


def strict(value: Any) -> Any:
    """Numbers and tensors for strict JSON: NaN is None, and infinities are "inf" and "-inf"."""
    if isinstance(value, Tensor):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
