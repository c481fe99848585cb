"""Refuse rows of numbers that are damaged, or that could be read in two ways."""

import re
from collections import Counter
from pathlib import Path

from torchcdm.errors import warn
from torchcdm.io.reading import brief, listing
from torchcdm.io.tables.cells import count_up
from torchcdm.io.tables.rows import LineError, Row, first_column

_GROUPED_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2},\d{3}")
# Among other whole numbers, a count that is shorter than 0, 1, 2 is too common to remark on.
_SHORTEST_COUNT_TO_WARN_OF = 3
_SUMMARY_LABEL = re.compile(r"((grand |sub)?totals?|sum|mean|average|avg|median|std):?", re.I)
_COMMON_FACTOR = re.compile(r"\s*1\.0e[-+]\d+ \*\s*")  # As MATLAB prints it above a matrix.
_OCTAVE_NAME = re.compile(r"[#%] name: \w+\s*")  # Above each variable that Octave saves as text.


def check_widths(body: list[Row], above: list[Row]) -> None:
    """The usual width is the right one. Between two that are as usual, the text above decides."""
    counts, named = Counter(row.width for row in body), {row.width for row in above}
    width = max(counts, key=lambda width: (counts[width], width in named))
    usual = next(row for row in body if row.width == width)
    for row in body:
        if row.width != width:
            values = "is 1 value" if row.width == 1 else f"are {row.width} values"
            raise LineError(
                row.line,
                f"there {values} in {brief(' '.join(row.cells))}, but {width} on "
                f"line {usual.line}. Complete the row, or begin it with '#' to skip it.",
            )


def check_no_common_factor(lines: list[str]) -> None:
    """Such a line would pass for a title."""
    for number, line in enumerate(lines, start=1):
        if _COMMON_FACTOR.fullmatch(line):
            raise LineError(
                number,
                f"{brief(line.strip())} scales numbers that were rounded for display. Save them "
                "with writematrix, or as a .mat file.",
            )


def check_one_matrix(lines: list[str]) -> None:
    """Only comments part Octave's variables, so they would pass for one table."""
    names = [number for number, line in enumerate(lines, start=1) if _OCTAVE_NAME.fullmatch(line)]
    if len(names) > 1:
        raise LineError(
            names[1], "a second variable begins here. Save only one, or save a .mat file with -v7."
        )


def check_no_summary(body: list[Row]) -> None:
    """Once its label was left out, a row of totals would pass for data."""
    for row in body[1:]:
        for label in filter(_SUMMARY_LABEL.fullmatch, row.cells):
            raise LineError(
                row.line,
                f"the row {brief(label)} seems to sum up the others. Begin it with '#' to skip it, "
                "or give it another label.",
            )


def check_counting_edges(path: Path, body: list[Row]) -> None:
    """With no header, 0, 1, 2, ... along an edge may be data, or labels that pandas wrote."""
    if len(body) == 1:
        return
    first = body[0]
    if count_up(first.cells):
        doubt = _doubt("row", "header=False")
        _refuse_or_warn(path, first.line, doubt, first.width, body[1:])
    if first.width > 1 and count_up(first_column(body)):
        doubt = _doubt("column", "index=False")
        others = [row.without_first_cell() for row in body]
        _refuse_or_warn(path, first.line, doubt, len(body), others)


def warn_of_order(path: Path, names: list[str]) -> None:
    """Names such as z, y, x or x2, x1 suggest an order, which the columns do not have."""
    names = [name.lower() for name in names]
    numbered = [re.fullmatch(r"(\D+)(\d+)", name) for name in names]
    if set(names) <= {"x", "y", "z"}:
        places = [ord(name) for name in names]
    elif all(numbered) and len({found[1] for found in numbered if found}) == 1:
        places = [int(found[2]) for found in numbered if found]
    else:
        return
    if places != sorted(places):
        warn(
            f"{path}: the columns are read in the file's order, {listing(names)}, and not by name."
        )


def check_decimal_marks(body: list[Row], separator: str) -> None:
    """Refuse commas and points that may be grouping thousands."""
    commas = _cells_with(",", body)
    if not commas:
        return
    line, cell = commas[0]
    points = _cells_with(".", body)
    if points:
        other_line, other = points[0]
        raise LineError(
            line,
            f"{brief(cell)} has a comma, but {brief(other)} on line {other_line} a point. Use one "
            "decimal mark, and do not group thousands.",
        )
    if separator != ";" and all(_GROUPED_THOUSANDS.fullmatch(text) for _, text in commas):
        readings = f"{cell.replace(',', '.')} or {cell.replace(',', '')}"
        raise LineError(line, f"{cell!r} may mean {readings}. Write whichever is right.")


def _doubt(edge: str, pandas_option: str) -> tuple[str, str]:
    """The cause, and the remedy."""
    return (
        f"the first {edge} counts up from 0, so it may be data or the labels that pandas adds.",
        f"If it is labels, save with {pandas_option}. If it is data, write its 0 as 0.0.",
    )


def _refuse_or_warn(
    path: Path, line: int, doubt: tuple[str, str], count: int, others: list[Row]
) -> None:
    """A count is read as data only if the other cells have whole numbers, as typed tables do."""
    cause, remedy = doubt
    if not any(cell.lstrip("-").isdecimal() for row in others for cell in row.cells):
        raise LineError(line, f"{cause} {remedy}")
    if count >= _SHORTEST_COUNT_TO_WARN_OF:
        warn(f"{path}, line {line}: {cause} It is read as data. {remedy}")


def _cells_with(mark: str, body: list[Row]) -> list[tuple[int, str]]:
    """Each such cell, after the number of its line."""
    return [(row.line, cell) for row in body for cell in row.cells if mark in cell]
