"""What the command line writes of a trajectory, equilibria, a cycle, a section or attractors.

The keys are the attributes of the result. A state in several parts is `x_0`, `x_1`, and so on, and
an attribute that has parts by name is `spectrum.exponents` or `params.rho`.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.io.formats.archive import Archive, write_archive
from torchcdm.io.formats.documents import strict

FORMAT = "torchcdm structure"
VERSION = 1

Contents = Mapping[str, Tensor | str | list[str]]


def structure_json(job: str, contents: Contents) -> dict[str, Any]:
    """A complex number is a pair."""
    plain = {
        key: torch.view_as_real(value)
        if isinstance(value, Tensor) and value.is_complex()
        else value
        for key, value in contents.items()
    }
    return {"format": FORMAT, "version": VERSION, "job": job} | strict(plain)


def write_structure(path: PathLike, job: str, contents: Contents) -> None:
    """A .npz file, with the job and any words in its header."""
    arrays = {key: value for key, value in contents.items() if isinstance(value, Tensor)}
    words = {key: value for key, value in contents.items() if key not in arrays}
    write_archive(path, FORMAT, Archive(VERSION, {"job": job, **words}, arrays))
