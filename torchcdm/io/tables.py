"""Text tables of numbers, as people and spreadsheets save them.

Text is passed over only above the first row of numbers. From there on, every line is a row or
an error, so that a damaged row is never dropped in silence.
"""

import csv
import math
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchcdm.errors import warn
from torchcdm.io.reading import MIB, brief, read_lines

TABLE_LIMIT = 32 * MIB

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?", re.IGNORECASE)
_PLAIN = str.maketrans("−,dD", "-.ee")  # Fortran writes its exponents with a D.
_SHEET_ERROR = r"#(N/A|NV\b|[A-Z/0]+[!?])"
_MISSING = re.compile(rf"[-+]?(nan|inf|infinity)|n/?a|null|none|{_SHEET_ERROR}", re.IGNORECASE)
_COMMENT = re.compile(rf'^\s*"?(%|//|(?!{_SHEET_ERROR})#(?!#+[,;\t])).*|\s#\s.*')
_ROUGH_NUMBER = re.compile(r"^[-+−–(\[]*[.,]?\d|\d[.,]\d")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
_INDEX_NAME = re.compile(r"|unnamed: \d+|index|level_\d", re.IGNORECASE)


class _Row(NamedTuple):
    line: int
    cells: list[str]


class _LineError(ValueError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


def read_table(path: Path) -> np.ndarray:
    """The rows of a text table, as a float64 matrix."""
    lines = read_lines(path, TABLE_LIMIT, "Save it with numpy.save instead.")
    lines = [_COMMENT.sub("", line) for line in lines]
    separator = _separator(lines)
    try:
        rows = [_Row(n, _split(n, line, separator)) for n, line in enumerate(lines, start=1)]
        above, body = _find_body(_without_margin([row for row in rows if row.cells]))
        if not body:
            raise ValueError(f"{path} has no rows of numbers.")
        headers = _headers(above, body, separator, lines)
        _check_widths(body)
        if not headers:
            _check_for_counting(path, body)
        while headers and _has_index(headers, body):
            headers, body = _without_first_column(headers), _without_first_column(body)
        values = np.array([[_value(row, cell) for cell in row.cells] for row in body])
        _check_decimal_marks(body, separator)
    except _LineError as error:
        raise ValueError(f"{path}, {error}") from None
    return values


def _separator(lines: list[str]) -> str:
    """The separator of most lines of numbers. Titles come first, so later lines win a tie."""

    def vote(line: str) -> str:
        line = re.sub(r'"[^"]*"', "0", line).strip(" \t")
        if ";" in line:
            return ";"
        if re.search(r",\s|\s,|^,", line) or ("," in line and not re.search(r"\d\s+\S?\d", line)):
            return ","
        return "\t" if "\t" in line else " "

    with_digits = [line for line in lines[::-1] if re.search(r"\d", line)]
    wordless = [line for line in with_digits if not re.search(r"[^\W\deEdD]", line)]
    votes = Counter(map(vote, wordless or with_digits))
    return votes.most_common(1)[0][0] if votes else ","


def _split(number: int, line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    try:
        fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise _LineError(number, f"this is not a row of a table ({error}).") from None
    cells = [field.strip() for field in fields]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _without_margin(rows: list[_Row]) -> list[_Row]:
    """Leave out the empty columns to the left of a spreadsheet's table."""
    margin = min((next(i for i, cell in enumerate(r.cells) if cell) for r in rows), default=0)
    return [_Row(row.line, row.cells[margin:]) for row in rows] if margin else rows


def _without_first_column(rows: list[_Row]) -> list[_Row]:
    return [_Row(row.line, row.cells[1:]) for row in rows]


def _is_value(cell: str) -> bool:
    """Whether the cell is a number, or a mark that stands in for one."""
    return bool(not cell or _NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def _is_word(cell: str) -> bool:
    return bool(cell) and not _is_value(cell) and not _ROUGH_NUMBER.search(cell)


def _is_text(row: _Row) -> bool:
    return all(_is_word(cell) for cell in row.cells if cell)


def _counts(cells: list[str], start: int = 0) -> bool:
    return all(cell == str(i) for i, cell in enumerate(cells, start))


def _find_body(rows: list[_Row]) -> tuple[list[_Row], list[_Row]]:
    """Part the titles and headers from the rows of numbers, of which the first may be damaged."""
    clean = next((i for i, row in enumerate(rows) if all(map(_is_value, row.cells))), len(rows))
    width = len(rows[min(clean, len(rows) - 1)].cells) if rows else 0
    start = clean
    for i in reversed(range(clean)):
        cells = [cell for cell in rows[i].cells if cell]
        if _is_text(rows[i]) and len(rows[i].cells) == width:
            break
        words = sum(map(_is_word, cells))
        if (len(cells) == width and 2 * words <= width) or (len(cells) > 1 and not words):
            start = i
    return rows[:start], rows[start:]


def _headers(above: list[_Row], body: list[_Row], separator: str, lines: list[str]) -> list[_Row]:
    """The rows that name every column. The column numbers of pandas are moved out of `body`."""
    first, rest = body[0], body[1:]
    if rest and all(row.cells[0].isdecimal() or _is_word(row.cells[0]) for row in rest):
        if _INDEX_NAME.fullmatch(first.cells[0]) and _counts(first.cells[1:]):
            return [body.pop(0)]
        shorter = len(first.cells) + 1 == len(rest[0].cells)
        if shorter and _counts(first.cells) and _set_off(lines[first.line - 1]):
            return [_Row(first.line, ["", *body.pop(0).cells])]
    width = len(body[0].cells)
    headers = [row for row in above if len(row.cells) == width and all(row.cells[1:])]
    if headers or not above:
        return headers

    # R and printed data frames give the index no name. Between spaces, a title looks the same.
    last, column = above[-1], [row.cells[0] for row in body]
    names = separator != " " and len(last.cells) > 1 and _is_text(last)
    names = names and not any(" " in cell for cell in last.cells)
    indexed = _counts(column) or _counts(column, 1) or all(map(_is_word, column))
    if len(last.cells) + 1 == width and indexed and (names or _set_off(lines[last.line - 1])):
        return [_Row(last.line, ["", *last.cells])]
    if names:
        raise _LineError(
            last.line,
            f"the header names {len(last.cells)} columns, but line {body[0].line} has {width} "
            "values. If this line is not a header, begin it with '#'.",
        )
    return []


def _set_off(line: str) -> bool:
    """Whether a line is indented, or made of several quoted names, as titles seldom are."""
    return line.startswith("  ") or bool(re.fullmatch(r' \S+( \S+)*|"\S+"( "\S+")+', line))


def _has_index(headers: list[_Row], body: list[_Row]) -> bool:
    if len(body[0].cells) < 2:
        return False
    names, column = [row.cells[0] for row in headers], [row.cells[0] for row in body]
    if all(map(_INDEX_NAME.fullmatch, names)):
        return True
    if any(map(_INDEX_NAME.fullmatch, names)) and _counts(column):
        cause = "only some header lines name the first column, so it may be data or an index."
        raise _LineError(headers[0].line, f"{cause} Keep one header line.")
    # Under any other name, one row cannot tell a label from a damaged number.
    numbered = names[0].lower() in ("id", "idx", "row") and (_counts(column) or _counts(column, 1))
    return len(body) > 1 and (numbered or all(map(_is_word, column)))


def _check_widths(body: list[_Row]) -> None:
    width = Counter(len(row.cells) for row in body).most_common(1)[0][0]
    usual = next(row for row in body if len(row.cells) == width)
    for row in body:
        if len(row.cells) != width:
            raise _LineError(
                row.line,
                f"there are {len(row.cells)} values in {brief(' '.join(row.cells))}, but "
                f"{width} on line {usual.line}. Complete the row, or begin it with '#' to skip it.",
            )


def _check_for_counting(path: Path, body: list[_Row]) -> None:
    """With no header, 0, 1, 2, ... along an edge may be data, or labels that pandas wrote."""
    top, left = body[0].cells, [row.cells[0] for row in body]
    edges = (
        ("row", top, 1, "header=False", body[1:]),
        ("column", left, 2, "index=False", _without_first_column(body) if len(top) > 1 else []),
    )
    for name, edge, shortest, option, rest in edges:
        if not (rest and len(edge) >= shortest and _counts(edge)):
            continue
        doubt = (
            f"the first {name} counts up from 0, so it may be data or the labels that pandas adds"
        )
        remedy = f"If it is labels, save with {option}. If it is data, write its 0 as 0.0."
        if not any(cell.lstrip("-").isdecimal() for row in rest for cell in row.cells):
            raise _LineError(body[0].line, f"{doubt}. {remedy}")
        if len(edge) > 2:  # The other cells have whole numbers too, as typed tables do.
            warn(f"{path}, line {body[0].line}: {doubt}. It is read as data. {remedy}")


def _value(row: _Row, cell: str) -> float:
    value = float(cell.translate(_PLAIN)) if _NUMBER.fullmatch(cell) else math.nan
    if not math.isfinite(value):
        what = brief(cell) if cell else "an empty cell"
        raise _LineError(
            row.line,
            f"column {row.cells.index(cell) + 1} of the numbers holds {what}, but a finite number "
            "such as -1234.5 is wanted. Correct it, or begin the line with '#' to skip it.",
        )
    return value


def _check_decimal_marks(body: list[_Row], separator: str) -> None:
    """Refuse commas and points that may be grouping thousands."""
    commas = [(row.line, cell) for row in body for cell in row.cells if "," in cell]
    if not commas:
        return
    line, cell = commas[0]
    remedy = "Use one decimal mark, and do not group thousands."
    for row in body:
        for other in row.cells:
            if "." in other:
                cause = f"{brief(cell)} has a comma, but {brief(other)} on line {row.line} a point."
                raise _LineError(line, f"{cause} {remedy}")
    if separator != ";" and all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
        readings = f"{cell.replace(',', '.')} or {cell.replace(',', '')}"
        raise _LineError(line, f"{cell!r} may mean {readings}. Write whichever is right.")
