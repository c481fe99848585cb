"""The sizes of a sweep's chunks, one round after another."""

from collections.abc import Iterator
from itertools import islice

from torchcdm.analysis.sweeps.results import Results

Gaps = list[tuple[int, int]]

# A saved sweep on a GPU aims to finish a chunk in so many seconds.
_AIMED_SECONDS = 45.0
_FIRST_SIZE = 256
_MOST_GROWTH = 8
# Below the size that fills a GPU, more members cost little more time. A chunk counts as such if it
# ran its members at least this much faster than the last, smaller one.
_NOT_YET_FULL = 1.5


class Pace:
    """Chunks of one size."""

    def __init__(self, size: int) -> None:
        self.size = size

    def rounds(self, results: Results, ranks: int) -> Iterator[Gaps]:
        """The ranges of members to run. Each list is finished before the next is asked for."""
        yield list(results.gaps(self.size))

    def note(self, members: int, seconds: float) -> None:
        """Hear how long a chunk took."""


class TimedPace(Pace):
    """Chunks that grow, up to `most`, until one takes about a minute.

    A GPU that is not yet full takes as long for a small chunk, so they grow on until it is.
    """

    def __init__(self, most: int) -> None:
        super().__init__(min(most, _FIRST_SIZE))
        self._most = most
        self._last_rate = 0.0  # Members in a second.

    def rounds(self, results: Results, ranks: int) -> Iterator[Gaps]:
        while gaps := list(islice(results.gaps(self.size), ranks)):
            yield gaps

    def note(self, members: int, seconds: float) -> None:
        if members < self.size:  # The end of a gap, or a size that has been left behind.
            return
        rate = members / seconds
        wanted = min(rate * _AIMED_SECONDS, _MOST_GROWTH * members)
        if seconds > _AIMED_SECONDS:
            wanted = 2 * members if rate > _NOT_YET_FULL * self._last_rate else members
        self.size, self._last_rate = min(max(int(wanted), members), self._most), rate
