"""A job's starts and its inputs, as far as their meaning depends on the job and on the model."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

from torchcdm.errors import held_warnings, warn
from torchcdm.io.arrays import Array, State, as_tensor, read_array
from torchcdm.io.formats.config import Config
from torchcdm.io.lists import parse_list
from torchcdm.io.reading import locate_entry
from torchcdm.io.tables.rows import LineError

# A lone number, or what begins as a list of them.
_TYPED_NUMBERS = re.compile(r"[\s(]*[-+−]?\.?\d([-+−.;\d\seE]*|.*,.*)", re.DOTALL)


@dataclass(frozen=True)
class Numbers:
    """What the user gave for the starts, or for the inputs."""

    values: State
    source: str
    time_column: int | None = None

    @classmethod
    def of(cls, path: Path, array: Array) -> "Numbers":
        return cls(array.values, str(path), array.time_column)

    def without_time(self) -> State:
        if self.time_column is None or not isinstance(self.values, Tensor):
            return self.values
        before, after = self.values[:, : self.time_column], self.values[:, self.time_column + 1 :]
        return torch.cat([before, after], 1)


def read_starts(config: Config, folder: Path) -> Numbers:
    """A file of that name comes before numbers that were typed."""
    x0 = config.x0
    if not isinstance(x0, str):
        return Numbers(as_tensor(x0, "x0"), "x0")
    path, entry = locate_entry(x0, folder)
    if not path.exists() and (_TYPED_NUMBERS.fullmatch(x0) or x0.lstrip().startswith("[")):
        return Numbers(as_tensor(_typed(x0), "x0"), "x0")
    array = read_array(path, entry)
    values = array.values
    if _holds_matlab_vectors(array):
        return Numbers(tree_map(torch.flatten, values), str(path))
    if config.rows is None and array.kind == "table" and _is_one_column(values):
        warn(
            f"{path} has one column, so it is read as {len(values)} starts of one variable. "
            "If it is a single start, put it on one line."
        )
    return Numbers.of(path, array)


def read_inputs(config: Config, folder: Path) -> Numbers | None:
    if config.inputs is None:
        return None
    path, entry = locate_entry(config.inputs, folder)
    array = read_array(path, entry)
    array.warn_of_missing_row(path)
    if _holds_matlab_vectors(array):
        return Numbers(tree_map(lambda vector: vector.reshape(-1, 1), array.values), str(path))
    return Numbers.of(path, array)


def settle_time_columns(
    given: list[Numbers], try_model: Callable[[list[State]], object]
) -> list[State]:
    """A column headed `t` is a variable, as a clock is, unless the model cannot take so many.

    `try_model` raises if it cannot take these values.
    """
    timed = [index for index, numbers in enumerate(given) if numbers.time_column is not None]

    def without(dropped: list[int]) -> list[State]:
        return [n.without_time() if i in dropped else n.values for i, n in enumerate(given)]

    def fits(dropped: list[int]) -> bool:
        with suppress(ValueError, TypeError), held_warnings():
            try_model(without(dropped))
            return True
        return False

    choices = [[], *([index] for index in timed), timed] if timed else []
    dropped = next(filter(fits, choices), [])
    for index in timed:
        if index in dropped:
            outcome = "is left out, since the model cannot take that many variables."
        else:
            outcome = "is read as a variable. If the model has no such clock, remove that column."
        warn(f"{given[index].source}: the column that is headed as a time {outcome}")
    return without(dropped)


def _typed(text: str) -> object:
    try:
        return parse_list(text)
    except LineError as error:
        raise ValueError(f"x0={text!r} names no file, and as numbers, {error.cause}") from None


def _holds_matlab_vectors(array: Array) -> bool:
    """MATLAB gives every vector two axes."""
    parts = tree_leaves(array.values)
    return array.kind == "matlab" and all(part.ndim == 2 and 1 in part.shape for part in parts)


def _is_one_column(table: State) -> bool:
    return isinstance(table, Tensor) and table.shape[1] == 1 and len(table) > 1
