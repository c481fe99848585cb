"""Which members a warning is about, in one batch or in a call that runs a chunk at a time."""

import math
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from torchcdm.errors import cause_of

# Sweep folders store their chunks' warnings as text, so a tally is read back from its sentence.
_TALLY = re.compile(r" This was found in (\d+) of \d+ members, first at index (\d+)\.$")


def with_tally(reason: str, found: int, first: int, shape: tuple[int, ...]) -> str:
    """`first` counts through the members in order. It is given as an index into `shape`."""
    size = math.prod(shape)
    if size == 1:
        return reason
    index = first if len(shape) == 1 else tuple(map(int, np.unravel_index(first, shape)))
    return f"{reason} This was found in {found} of {size} members, first at index {index}."


class ChunkWarnings:
    """The chunks' warnings, as those of the whole call: one for each cause."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._shape = shape
        self._earliest: dict[str, tuple[int, str]] = {}  # The first member, and its own figures.
        self._found: Counter[str] = Counter()

    def add(self, messages: Iterable[str], start: int) -> None:
        """Those of the chunk that begins at this member."""
        for message in messages:
            tally = _TALLY.search(message)
            reason = _TALLY.sub("", message)
            cause = cause_of(reason)
            first = start + (int(tally[2]) if tally else 0)
            if cause not in self._earliest or first < self._earliest[cause][0]:
                self._earliest[cause] = first, reason
            if tally:
                self._found[cause] += int(tally[1])

    def messages(self) -> list[str]:
        return [self._message(cause) for cause in self._earliest]

    def _message(self, cause: str) -> str:
        first, reason = self._earliest[cause]
        found = self._found[cause]
        return with_tally(reason, found, first, self._shape) if found else reason
