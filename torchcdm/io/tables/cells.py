"""What the text of one cell is: a number, a mark for a missing one, or a word."""

import math
import re

SPREADSHEET_ERROR = r"#(N/A|NV\b|[A-Z/0]+[!?])"  # Such as #N/A, #DIV/0! or #NAME?

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|[.,]\d+)([ed][-+−]?\d+)?", re.IGNORECASE)
_TO_PYTHON = str.maketrans("−,dD", "-.ee")  # Fortran writes its exponents with a D.
_MISSING = re.compile(
    rf"[-+]?(nan|inf|infinity)|n/?a|null|none|\?+|{SPREADSHEET_ERROR}", re.IGNORECASE
)
# It begins as a number does, or has a decimal mark between digits.
_DAMAGED_NUMBER = re.compile(r"^[-+−–(\[]*[.,]?\d|\d[.,]\d")
# Units that begin as a number does: 1/s, [1], 10^3 m.
_NUMERIC_UNIT = re.compile(r"[(\[]?(1\s*/\s*\D.*|10(\^|\*\*|[⁻¹²³⁴-⁹]).*)|[(\[]1[)\]]")
_UNIT_SYMBOL = re.compile(
    r"[GMkcmµμunp]?(m|s|g|A|K|V|W|J|N|S|F|C|T|L|M|Ω|Pa|Hz|eV|mol|rad|bar)"
    r"|deg|sec|min|day|yr|rpm|ppm|atm|dB|au|AU|h"
)
_LETTERS = re.compile(r"[^\W\d⁻¹²³⁴-⁹]+")


def number_in(cell: str) -> float:
    """NaN if it holds no number."""
    return float(cell.translate(_TO_PYTHON)) if _NUMBER.fullmatch(cell) else math.nan


def is_value(cell: str) -> bool:
    """Whether the cell is a number, or is empty or a mark that stands in for one."""
    return bool(not cell or _NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))


def is_word(cell: str) -> bool:
    if _NUMERIC_UNIT.fullmatch(cell):
        return True
    return not is_value(cell) and not _DAMAGED_NUMBER.search(cell)


def are_units_with_ones(cells: list[str]) -> bool:
    """As in `1, m, m/s`, where 1 marks a quantity that has no unit."""
    others = [cell for cell in cells if cell not in ("1", "")]
    return bool(others) and all(map(_is_unit, others))


def _is_unit(cell: str) -> bool:
    return is_word(cell) and all(map(_UNIT_SYMBOL.fullmatch, _LETTERS.findall(cell)))


def count_up(cells: list[str], start: int = 0) -> bool:
    """Whether the cells are the whole numbers from `start` on."""
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def are_row_numbers(cells: list[str]) -> bool:
    return count_up(cells, 0) or count_up(cells, 1)
