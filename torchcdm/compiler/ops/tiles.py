"""How a warp's threads share out a matrix product. `tiles.h` has the loops."""

import itertools
import math

from torchcdm.compiler.targets import header
from torchcdm.compiler.targets.cuda import WARP_SIZE

TEXT = header(__package__, "tiles.h")

# A larger tile would load less, but its registers would leave room for fewer warps.
_MOST_TILE_ROWS, _MOST_TILE_COLUMNS = 6, 3
# A multiprocessor starts four multiply-adds in the time of one load.
_LOADS_PER_MULTIPLY_ADD = 1 / 4


def product_lines(jobs: int, rows: int, length: int, right: str) -> list[str]:
    """C for `jobs` products, each with a result (rows, length) and a right factor at `right`."""
    tall, wide = _tile_shape(jobs, rows, length)
    down, across = math.ceil(rows / tall), math.ceil(length / wide)
    return [
        f"GRID(job, {jobs}, down, {down}, across, {across})",
        f"  product_tile<{rows}, {length}, {tall}, {wide}>(",
        f"      result, result_rows + {rows} * job, left, left_rows + {rows} * job,",
        f"      {right}, along, down, across);",
    ]


def _tile_shape(jobs: int, rows: int, length: int) -> tuple[int, int]:
    """The rows and columns of the tile with which the busiest thread has the least to do."""

    def work(shape: tuple[int, int]) -> float:
        tall, wide = shape
        tiles = jobs * math.ceil(rows / tall) * math.ceil(length / wide)
        loads = tall + wide + _LOADS_PER_MULTIPLY_ADD * tall * wide
        return math.ceil(tiles / WARP_SIZE) * loads

    shapes = itertools.product(range(1, _MOST_TILE_ROWS + 1), range(1, _MOST_TILE_COLUMNS + 1))
    return min(shapes, key=work)
