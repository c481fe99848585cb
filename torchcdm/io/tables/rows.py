"""From the lines of a file to rows of cells."""

import csv
import math
import re
from collections import Counter
from typing import NamedTuple

from torchcdm.io.reading import brief
from torchcdm.io.tables.cells import SPREADSHEET_ERROR, number_in

# A # begins a comment, unless it begins a spreadsheet's error or the ### of a narrow column.
_COMMENT_LINE = rf'^\s*"?(%|//|(?!{SPREADSHEET_ERROR})#(?!#+[,;\t])).*'
_TRAILING_COMMENT = r"\s#\s.*"
_COMMENT = re.compile(f"{_COMMENT_LINE}|{_TRAILING_COMMENT}")
_LETTER_OUTSIDE_NUMBERS = re.compile(r"[^\W\deEdD]")


class LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")
        self.cause = cause


class Row(NamedTuple):
    line: int  # Counted from 1.
    cells: list[str]

    @property
    def width(self) -> int:
        return len(self.cells)

    def without_first_cell(self) -> "Row":
        return Row(self.line, self.cells[1:])

    def without(self, columns: list[int]) -> "Row":
        return Row(self.line, [cell for i, cell in enumerate(self.cells) if i not in columns])

    def with_empty_first_cell(self) -> "Row":
        return Row(self.line, ["", *self.cells])

    def numbers(self) -> list[float]:
        values = [number_in(cell) for cell in self.cells]
        for column, (cell, value) in enumerate(zip(self.cells, values, strict=True), start=1):
            if not math.isfinite(value):
                content = brief(cell) if cell else "an empty cell"
                raise LineError(
                    self.line,
                    f"column {column} of the numbers holds {content}, but a finite number such as "
                    "-1234.5 is wanted. Correct it, or begin the line with '#' to skip it.",
                )
        return values


def first_column(rows: list[Row]) -> list[str]:
    return [row.cells[0] for row in rows]


def without_comment(line: str) -> str:
    return _COMMENT.sub("", line)


def find_separator(lines: list[str]) -> str:
    """The separator of most lines of numbers. Titles come first, so later lines win a tie."""
    with_digits = [line for line in reversed(lines) if re.search(r"\d", line)]
    wordless = [line for line in with_digits if not _LETTER_OUTSIDE_NUMBERS.search(line)]
    votes = Counter(_separator_of(line) for line in wordless or with_digits)
    return votes.most_common(1)[0][0] if votes else ","


def split_rows(lines: list[str], separator: str) -> list[Row]:
    """Without empty lines, or the empty columns to the left of a spreadsheet's table."""
    rows = [_split(number, line, separator) for number, line in enumerate(lines, start=1)]
    rows = [row for row in rows if row.cells]
    margin = min((_empty_cells_before(row) for row in rows), default=0)
    return [Row(row.line, row.cells[margin:]) for row in rows] if margin else rows


def _empty_cells_before(row: Row) -> int:
    return next(index for index, cell in enumerate(row.cells) if cell)


def _separator_of(line: str) -> str:
    whole = re.sub(r'"[^"]*"', "0", line)
    line = whole.strip(" \t")
    if ";" in line:
        return ";"
    if "," in line and not _may_have_decimal_commas(line):
        return ","
    has_empty_cells = "\t" in whole and " " not in line
    return "\t" if "\t" in line or has_empty_cells else " "


def _may_have_decimal_commas(line: str) -> bool:
    """As in `1,5 2,5`: spaces part its numbers, and no comma stands apart from them."""
    has_spaced_numbers = re.search(r"\d\s+\S?\d", line)
    has_loose_comma = re.search(r",\s|\s,|^,", line)
    return bool(has_spaced_numbers and not has_loose_comma)


def _split(number: int, line: str, separator: str) -> Row:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise LineError(number, f"this is not a row of a table ({error}).") from None
    cells = [field.strip() for field in fields]
    while cells and not cells[-1]:
        cells.pop()
    return Row(number, cells)
