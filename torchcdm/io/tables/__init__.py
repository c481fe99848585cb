"""Text tables of numbers, as people and spreadsheets save them.

Text is passed over only above the first row of numbers. From there on, every line is a row or
an error, so that a damaged row is never dropped in silence.
"""

from pathlib import Path

import numpy as np

from torchcdm.io.reading import MIB, read_lines
from torchcdm.io.tables.checks import check_counting_edges, check_decimal_marks, check_widths
from torchcdm.io.tables.headers import has_index, split_headers
from torchcdm.io.tables.rows import LineError, find_separator, split_rows, without_comment

TABLE_LIMIT = 32 * MIB


def read_table(path: Path) -> np.ndarray:
    """The rows of a text table, as a float64 matrix."""
    lines = read_lines(path, TABLE_LIMIT, "Save it with numpy.save instead.")
    try:
        return _parse(path, [without_comment(line) for line in lines])
    except LineError as error:
        raise ValueError(f"{path}, {error}") from None


def _parse(path: Path, lines: list[str]) -> np.ndarray:
    separator = find_separator(lines)
    headers, body = split_headers(split_rows(lines, separator), separator, lines)
    if not body:
        raise ValueError(f"{path} has no rows of numbers.")
    check_widths(body)
    if not headers:
        check_counting_edges(path, body)
    while headers and has_index(headers, body):
        headers = [row.without_first_cell() for row in headers]
        body = [row.without_first_cell() for row in body]
    values = np.array([row.numbers() for row in body])
    check_decimal_marks(body, separator)
    return values
