"""Tell a table's numbers from its titles, its headers and its column of labels."""

import re

from torchcdm.io.tables.cells import (
    are_row_numbers,
    are_units_with_ones,
    count_up,
    is_value,
    is_word,
)
from torchcdm.io.tables.checks import check_widths
from torchcdm.io.tables.rows import LineError, Row, first_column

# What pandas calls an index. It may also leave the name empty.
_INDEX_NAME = re.compile(r"|unnamed: \d+|index|level_\d", re.IGNORECASE)
_TIME_NAME = re.compile(r"(t|(?i:time))(\s*[(\[/].*|[_ ](s|ms|sec))?")  # With any unit.
# A column with one of these names is an index if it counts up.
_ROW_NUMBER_NAMES = ("id", "idx", "row")


def split_headers(rows: list[Row], separator: str, lines: list[str]) -> tuple[list[Row], list[Row]]:
    """The rows that name every column, and the rows of numbers. Titles are left out."""
    start = _start_of_numbers(rows)
    above, body = rows[:start], rows[start:]
    if not body:
        return [], []
    numbered = _column_numbers(body, lines)
    if numbered is not None:
        check_widths(body[1:], above)
        return [numbered], body[1:]
    check_widths(body, above)
    headers = [row for row in above if row.width == body[0].width and all(row.cells[1:])]
    if above and not headers:
        headers = _header_without_index_name(above[-1], body, separator, lines)
    return headers, body


def columns_of_text(headers: list[Row], body: list[Row]) -> list[int]:
    """Those that have a name, and words all the way down. One row cannot show that."""
    if not headers or len(body) == 1:
        return []
    columns = range(body[0].width)
    found = [i for i in columns if all(is_word(row.cells[i]) for row in body)]
    return found if len(found) < len(columns) else []


def time_column(headers: list[Row]) -> int | None:
    """The first that is named as a time. `T` is more often a temperature."""
    names = headers[0].cells if headers else []
    return next((i for i, name in enumerate(names) if _TIME_NAME.fullmatch(name)), None)


def has_index(headers: list[Row], body: list[Row]) -> bool:
    """Whether the first column holds labels."""
    if body[0].width == 1:
        return False
    names, column = first_column(headers), first_column(body)
    named_as_index = [bool(_INDEX_NAME.fullmatch(name)) for name in names]
    if all(named_as_index):
        return True
    if any(named_as_index) and count_up(column):
        raise LineError(
            headers[0].line,
            "only some header lines name the first column, so it may be data or an index. Keep "
            "one header line.",
        )
    if len(body) == 1:  # Under any other name, one row cannot tell a label from a damaged number.
        return False
    if names[0].lower() in _ROW_NUMBER_NAMES and are_row_numbers(column):
        return True
    return all(is_word(cell) for cell in column)


def _start_of_numbers(rows: list[Row]) -> int:
    """The index of the first row of numbers, which may be a damaged one."""
    if not rows:
        return 0
    sound = (index for index, row in enumerate(rows) if all(map(is_value, row.cells)))
    first_sound = next(sound, len(rows))
    width = rows[min(first_sound, len(rows) - 1)].width
    start = first_sound
    for index in reversed(range(first_sound)):
        row = rows[index]
        if _is_text(row) and row.width == width:
            below = range(index + 1, start)
            return next((i for i in below if not _may_follow_a_header(rows[i])), start)
        if _is_damaged_numbers(row, width):
            start = index
    return start


def _may_follow_a_header(row: Row) -> bool:
    """Under the names of the columns, a line with a number in it is a row of numbers."""
    return _is_text(row) or are_units_with_ones(row.cells)


def _is_damaged_numbers(row: Row, width: int) -> bool:
    """It has the table's width and is no more than half words, or has several cells and none."""
    cells = [cell for cell in row.cells if cell]
    words = sum(is_word(cell) for cell in cells)
    if len(cells) == width and 2 * words <= width:
        return True
    return len(cells) > 1 and words == 0


def _column_numbers(body: list[Row], lines: list[str]) -> Row | None:
    """The first row as a header, if it is the 0, 1, 2, ... that pandas gives unnamed columns."""
    first, *rest = body
    if _TIME_NAME.fullmatch(first.cells[0]) and count_up(first.cells[1:]) and rest:
        return first
    has_labels = all(cell.isdecimal() or is_word(cell) for cell in first_column(rest))
    if not rest or not has_labels:
        return None
    if _INDEX_NAME.fullmatch(first.cells[0]) and count_up(first.cells[1:]):
        return first
    lacks_index_name = first.width + 1 == rest[0].width
    if lacks_index_name and count_up(first.cells) and _is_set_off(lines[first.line - 1]):
        return first.with_empty_first_cell()
    return None


def _header_without_index_name(
    row: Row, body: list[Row], separator: str, lines: list[str]
) -> list[Row]:
    """R and printed data frames give the index no name, so their header is one cell short."""
    # Between spaces, a title looks the same as a list of names.
    lists_names = separator != " " and row.width > 1 and _is_text(row)
    lists_names = lists_names and not any(" " in cell for cell in row.cells)
    column = first_column(body)
    has_labels = are_row_numbers(column) or all(is_word(cell) for cell in column)

    is_header = lists_names or _is_set_off(lines[row.line - 1])
    if is_header and has_labels and row.width + 1 == body[0].width:
        return [row.with_empty_first_cell()]
    if lists_names:
        raise LineError(
            row.line,
            f"the header names {row.width} columns, but line {body[0].line} has {body[0].width}. "
            "If this line is not a header, begin it with '#'.",
        )
    return []


def _is_text(row: Row) -> bool:
    return all(is_word(cell) for cell in row.cells if cell)


def _is_set_off(line: str) -> bool:
    """Whether a line is indented, or made of several quoted names, as titles seldom are."""
    return line.startswith("  ") or bool(re.fullmatch(r' \S+( \S+)*|"\S+"( "\S+")+', line))
