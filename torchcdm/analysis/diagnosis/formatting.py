"""Numbers and tables as text."""

import math
from typing import TypeAlias

Table: TypeAlias = list[list[str]]
"""Rows, each of which begins with its label."""

WIDTH = 100  # Of a printed line.
MISSING = "-"
_GAP = 2  # Spaces before and between the columns.

# A value with no error bar gets the usual digits, and none gets more than the most.
_USUAL_DIGITS = 4
_MOST_DIGITS = 6
_ERROR_DIGITS = 2
# Errors in this range read well with no exponent.
_SMALLEST_PLAIN_ERROR = 1e-6
_LARGEST_PLAIN_ERROR = 100


def format_estimate(value: float, error: float = math.nan) -> str:
    """With no more digits than the error allows."""
    if math.isnan(value):
        return MISSING
    if math.isinf(value):
        return str(value)
    if math.isnan(error):
        return f"{value:.{_USUAL_DIGITS}g}"
    if math.isinf(error) or error <= 10.0**-_MOST_DIGITS * abs(value):
        return f"{value:.{_MOST_DIGITS}g}"
    if _SMALLEST_PLAIN_ERROR <= error < _LARGEST_PLAIN_ERROR:
        places = _ERROR_DIGITS - 1 - _decade(error)
        return f"{value:z.{places}f} ± {error:.{places}f}"
    digits = _ERROR_DIGITS + _decade(abs(value) or error) - _decade(error)
    digits = min(max(digits, _ERROR_DIGITS), _MOST_DIGITS)
    shown = f"{value:#.{digits}g}".rstrip(".")
    return f"{shown} ± {error:.{_ERROR_DIGITS}g}"


def format_count(count: float, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:.10g} {noun}s"


def format_duration(duration: float, unit: str) -> str:
    """Whole steps can make it any number, so it loses the decimals beyond the usual digits."""
    places = max(0, _USUAL_DIGITS - 1 - _decade(duration)) if duration else 0
    return format_count(round(duration, places), unit)


def table_lines(rows: Table) -> list[str]:
    """Columns that do not fit go on below, with the labels again."""
    widths = [max(map(len, column)) + _GAP for column in zip(*rows, strict=True)]
    label_width, *cell_widths = widths
    across = max(1, (WIDTH - _GAP - label_width) // max(cell_widths))
    lines: list[str] = []
    for first in range(1, len(widths), across):
        if lines:
            lines.append("")
        shown = [0, *range(first, min(first + across, len(widths)))]
        for row in rows:
            cells = "".join(row[j].ljust(widths[j]) for j in shown)
            lines.append(" " * _GAP + cells.rstrip())
    return lines


def _decade(value: float) -> int:
    return math.floor(math.log10(value))
