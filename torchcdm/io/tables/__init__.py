"""Text tables of numbers, as people and spreadsheets save them.

Text is passed over only above the first row of numbers. From there on, every line is a row or
an error, so that a damaged row is never dropped in silence.
"""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcdm.errors import warn
from torchcdm.io.reading import MIB, brief, listing, read_lines
from torchcdm.io.tables.checks import (
    check_counting_edges,
    check_decimal_marks,
    check_no_common_factor,
    check_no_summary,
    check_one_matrix,
    warn_of_order,
)
from torchcdm.io.tables.headers import columns_of_text, has_index, split_headers, time_column
from torchcdm.io.tables.rows import LineError, Row, find_separator, split_rows, without_comment

TABLE_LIMIT = 32 * MIB


class Gap(NamedTuple):
    """Where a row may be missing."""

    line: int
    sign: str


class Table(NamedTuple):
    values: np.ndarray  # A float64 matrix.
    names: list[str]  # Of the columns, if a header gives them.
    time_column: int | None
    lines: list[int]  # Of the rows, in the file.
    gap: Gap | None  # The first.


def read_text(path: Path) -> list[str]:
    """The lines of a file of numbers, with their comments blanked."""
    return [without_comment(line) for line in _lines_as_written(path)]


def read_table(path: Path) -> Table:
    try:
        return _parse(path, _lines_as_written(path))
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None


def _lines_as_written(path: Path) -> list[str]:
    return read_lines(path, TABLE_LIMIT, "Save it with numpy.save instead.")


def _parse(path: Path, written: list[str]) -> Table:
    lines = [without_comment(line) for line in written]
    check_no_common_factor(lines)
    check_one_matrix(written)
    separator = find_separator(lines)
    headers, body = split_headers(split_rows(lines, separator), separator, lines)
    if not body:
        raise ValueError(f"{path} has no rows of numbers.")
    if not headers:
        check_counting_edges(path, body)
    check_no_summary(body)
    gap = None
    while headers and has_index(headers, body):
        gap = gap or _first_skipped_label(body)
        headers = [row.without_first_cell() for row in headers]
        body = [row.without_first_cell() for row in body]
    if notes := columns_of_text(headers, body):
        named = listing([brief(headers[0].cells[i]) for i in notes])
        warn(f"{path}: a column that holds only text is left out: {named}.")
        headers, body = ([row.without(notes) for row in rows] for rows in (headers, body))
    values = np.array([row.numbers() for row in body])
    check_decimal_marks(body, separator)
    names = headers[0].cells if headers else []
    warn_of_order(path, names)
    # In a single column, a missing first value is an empty line under the header.
    rows = headers[-1:] + body if body[0].width == 1 else body
    comments = {i + 1 for i, line in enumerate(lines) if line != written[i]}
    if (line := _first_empty_line(rows, comments)) is not None:
        gap = Gap(line, "an empty row is skipped")
    return Table(values, names, time_column(headers), [row.line for row in body], gap)


def _first_skipped_label(body: list[Row]) -> Gap | None:
    """In an index that mostly counts in ones, as it does once pandas has dropped some rows."""
    if not all(row.cells[0].isdecimal() for row in body):
        return None
    steps = np.diff([float(row.cells[0]) for row in body])
    if not (steps > 1).any() or np.median(steps) != 1:
        return None
    return Gap(body[1 + int((steps > 1).argmax())].line, "the index skips a number")


def _first_empty_line(rows: list[Row], comments: set[int]) -> int | None:
    """Between two rows. Those of a file that is double-spaced throughout do not count."""
    gaps = [range(above.line + 1, below.line) for above, below in pairwise(rows)]
    if all(gaps):
        return None
    return next((line for gap in gaps for line in gap if line not in comments), None)
