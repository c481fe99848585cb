"""A sweep's results as CSV: a row for each member, in the order of the grid."""

import csv
import io
import itertools
import math
from collections.abc import Mapping

import numpy as np
from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.files import atomic_write
from torchcdm.io.formats.spectrum import Results
from torchcdm.status import Status

# A spreadsheet runs a cell that begins with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")


def write_table(path: PathLike, grid: Mapping[str, Tensor], results: Results) -> None:
    """Each parameter must have one number at each point. NaN is an empty cell."""
    axes = [(name, values.numpy(force=True).ravel()) for name, values in grid.items()]
    if results.status.ndim > len(grid):
        axes.append(("start", np.arange(results.status.shape[-1])))
    k = results.exponents.shape[-1]
    header = [_as_text(name) for name, _ in axes]
    header += [f"{kind}{j + 1}" for kind in ("lambda", "stderr") for j in range(k)]
    numbers = [results.exponents, results.stderr, results.kaplan_yorke]
    rows = np.hstack([v.numpy(force=True).reshape(results.status.numel(), -1) for v in numbers])
    points = itertools.product(*(values for _, values in axes))
    statuses = results.status.flatten().tolist()

    with atomic_write(path) as file:
        text = io.TextIOWrapper(file, encoding="utf-8", newline="")
        table = csv.writer(text)
        table.writerow([*header, "kaplan_yorke", "status"])
        for point, row, status in zip(points, rows, statuses, strict=True):
            cells = ["" if math.isnan(value) else str(value) for value in (*point, *row)]
            table.writerow([*cells, Status(status).name.lower()])
        text.detach()  # It flushes, and leaves the file open.


def _as_text(name: str) -> str:
    is_formula = name.lstrip().startswith(_FORMULA_STARTS) or name.startswith(("\t", "\r"))
    return f"'{name}" if is_formula else name
