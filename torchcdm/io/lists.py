"""Numbers typed as lists: `1,1,1`, `[[1, 2], [3, 4]]`, `[1 2; 3 4]`, tuples, or a printed array."""

import math
import re
from typing import TypeAlias

from torchcdm.io.reading import brief
from torchcdm.io.tables.cells import number_in
from torchcdm.io.tables.rows import LineError

Nested: TypeAlias = list["float | Nested"]

# What may stand around a list that was copied from code or from its output.
_CALL = r"(?:\w+\s*=\s*)?(?:[\w.]*(?:array|[tT]ensor)\(\s*)?"
_KEYWORDS = r"(?:,\s*\w+=[^\[\]]*)?\)?;?"
_BRACKETED = re.compile(rf"\s*{_CALL}(\[.*\])\s*{_KEYWORDS}\s*", re.DOTALL)
_BEGINS_AS_LIST = re.compile(rf"\s*{_CALL}\[\s*(\[|[-+−]?[\d.]+([eE][-+]?\d+)?[\s,;])")
_BEGINS_AS_TUPLE = re.compile(r"\s*(\w+\s*=\s*)?[\[(\s]*\(\s*[-+−]?[\d.]+([eE][-+]?\d+)?\s*,")
_NUMPY_SCALAR = re.compile(r"np\.(?:float|int)\d+\(([^()]*)\)")
_TOKEN = re.compile(r"[\[\];,\n]|[^\[\];,\s]+")
_WHOLE_PART = re.compile(r"(?<=[\s\[])[-+]?\d+")  # Of a number: what stands before its point.
_DEEPEST = 16  # No state has so many axes.
# NumPy wraps a vector at 75 characters, and none of its numbers takes more than 25.
_SHORTEST_WRAPPED_LINE = 50


def is_list(text: str) -> bool:
    """Whether the text is meant as one. A row of units such as `[1], [m]` is not."""
    text = _with_brackets_only(text)
    return bool(_BEGINS_AS_LIST.match(text) or re.fullmatch(r"\s*\[[-+.\deE]+\]\s*", text))


def parse_list(text: str) -> Nested:
    """Lists one after another, and the parts of a list between semicolons, are rows."""
    text = _with_brackets_only(text)
    found = _BRACKETED.fullmatch(text)
    line = 1 + text.count("\n", 0, found.start(1)) if found else 1
    open_lists: list[list[Nested]] = [[[]]]  # Each as its rows so far.
    previous = "["
    for token in _TOKEN.findall(_with_rows_ended(found[1]) if found else text):
        if token == "\n":
            line += 1
            continue
        if token == "[" and len(open_lists) < _DEEPEST:
            open_lists.append([[]])
        elif token == "]" and len(open_lists) > 1:
            closed = _joined(open_lists.pop())
            open_lists[-1][-1].append(closed)
        elif token == ";":
            open_lists[-1].append([])
        elif token != "," or previous in "[,;":
            open_lists[-1][-1].append(_number(token, line))
        previous = token
    if len(open_lists) > 1:
        raise LineError(line, "a bracket is not closed, so the list may have been cut short.")
    whole = _joined(open_lists[0])
    return whole[0] if len(whole) == 1 and isinstance(whole[0], list) else whole


def _with_brackets_only(text: str) -> str:
    """With tuples as lists, and NumPy's scalars as plain numbers."""
    text = _NUMPY_SCALAR.sub(r"\1", text)
    return text.replace("(", "[").replace(")", "]") if _BEGINS_AS_TUPLE.match(text) else text


def _with_rows_ended(bracketed: str) -> str:
    """In MATLAB the end of a line ends a row. In a vector that NumPy printed, it does not."""
    lines = bracketed.split("\n")
    is_printed = "," not in bracketed and _is_wrapped_by_numpy(lines)
    is_continued = any(line.rstrip().endswith(",") for line in lines)
    is_column = all(len(line.strip("[] ").replace(",", " ").split()) <= 1 for line in lines)
    if bracketed.count("[") > 1 or is_printed or is_continued or is_column:
        return bracketed
    return ";\n".join(lines)


def _is_wrapped_by_numpy(lines: list[str]) -> bool:
    """It fills each line, and sets the numbers under each other, aligned at their points."""
    first, *rest = [[part.end() for part in _WHOLE_PART.finditer(line)] for line in lines]
    is_aligned = all(places == first[: len(places)] for places in rest)
    return len(lines[0]) >= _SHORTEST_WRAPPED_LINE and is_aligned


def _joined(rows: list[Nested]) -> Nested:
    filled = [row for row in rows if row]
    return filled[0] if len(filled) == 1 else list(filled)


def _number(token: str, line: int) -> float:
    value = number_in(token)
    if math.isfinite(value):
        return value
    if token == "...":
        raise LineError(line, "'...' stands for numbers that were not printed. Use numpy.save.")
    content = "a number is missing" if token == "," else f"{brief(token)} is no finite number"
    raise LineError(line, f"{content}. Write a list such as [[1, 2.5], [3, -4]].")
