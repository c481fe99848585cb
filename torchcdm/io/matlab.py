"""MATLAB's .mat files, up to version 7."""

import math
import warnings
from pathlib import Path

from torchcdm.io.reading import check_size

MAGIC = b"MATLAB "
_HDF5_MAGIC = b"MATLAB 7.3"
_NUMERIC = {"double", "single", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64))}


def open_matlab(path: Path, head: bytes, limit: int) -> dict[str, object]:
    """The numeric arrays, by name. Text, cells and structures are left out."""
    from scipy.io import loadmat, whosmat  # It is slow to import.

    if head.startswith(_HDF5_MAGIC):
        raise ValueError(f"{path} is in MATLAB's format 7.3. Save it again with the option '-v7'.")
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="error"):
            shapes = {name: shape for name, shape, kind in whosmat(file) if kind in _NUMERIC}
            size = 8 * sum(map(math.prod, shapes.values()))
            arrays = loadmat(file, variable_names=list(shapes)) if size <= limit else {}
    except Exception as error:  # SciPy and zlib each have errors of their own.
        raise ValueError(
            f"{path} is damaged, or is not a MATLAB file ({error}). Save it with save(..., '-v7')."
        ) from None
    check_size(path, size, limit)
    if not shapes:
        raise ValueError(f"{path} holds no numeric array. Save one as a variable of its own.")
    return {name: arrays.get(name) for name in shapes}
