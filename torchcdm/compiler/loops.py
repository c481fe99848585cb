"""Find the loops that visit given places in several arrays at once."""

import bisect
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from torchcdm.compiler.primitives import Ids

# With more kinds of run than this, or shorter runs on average, one loop through a table is as fast.
_MOST_KINDS = 12
_SHORTEST_MEAN_RUN = 2.5
_FEW_PLACES = 64  # Up to so many are always cut into runs.


@dataclass(frozen=True)
class Nest:
    """Two loops. In turn i of run r, array a is read at `starts[a, r] + steps[a] * i`."""

    starts: Ids
    steps: Ids
    length: int

    @property
    def runs(self) -> int:
        return self.starts.shape[1]

    def stride(self, array: int) -> int | None:
        """The distance between the starts of one array's runs, if it is always the same."""
        gaps = np.diff(self.starts[array])
        if (gaps != gaps[:1]).any():
            return None
        return int(gaps[0]) if len(gaps) else 0

    def without_tables(self) -> list["Nest"]:
        """The same work, with every index a sum of multiples of the counters."""
        if None not in map(self.stride, range(len(self.starts))):
            return [self]
        return [Nest(starts[:, None], self.steps, self.length) for starts in self.starts.T]


def find_nests(places: Ids) -> list[Nest]:
    """Loops that cover `places` (arrays, count), in any order."""
    arrays, count = places.shape
    singly = [Nest(places, np.zeros(arrays, dtype=np.int64), 1)]
    bends = np.flatnonzero(np.diff(places, 2).any(0)) + 2  # A run through p − 2 ends before p.
    if count > _FEW_PLACES and len(bends) > 2 * count / _SHORTEST_MEAN_RUN:
        return singly
    kinds = defaultdict(list)
    for start, length in _runs(bends.tolist(), count):
        steps = places[:, start + 1] - places[:, start] if length > 1 else singly[0].steps
        kinds[length, tuple(steps)].append(start)
    if len(kinds) > _MOST_KINDS:
        return singly
    return [
        Nest(places[:, starts], np.array(steps), length)
        for (length, steps), starts in kinds.items()
    ]


def _runs(bends: list[int], count: int) -> list[tuple[int, int]]:
    """The starts and lengths of stretches along which every index is linear."""
    runs = []
    start = 0
    while start < count:
        following = bisect.bisect_left(bends, start + 2)
        end = bends[following] if following < len(bends) else count
        length = 1 if end - start == 2 else end - start  # Any two places are in line, by chance.
        runs.append((start, length))
        start += length
    return runs
