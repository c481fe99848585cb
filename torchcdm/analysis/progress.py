"""A progress bar on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm
from tqdm.std import TqdmDefaultWriteLock  # type: ignore[attr-defined]

from torchcdm.engines.tangent import Tick


class _Bar(tqdm):
    # tqdm's default lock is also one between processes, and making it fixes their start method.
    _lock = TqdmDefaultWriteLock.th_lock


@contextmanager
def progress_bar(progress: bool | None, label: str) -> Iterator[Tick]:
    """Gives a function that takes the fraction done. With None, only a long run shows a bar."""
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, but got {progress!r}.")
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    with _Bar(
        total=1000,
        desc=label,
        disable=progress is False or sys.stderr is None,
        delay=0 if progress else 3,
        mininterval=0.2 if watched else 20,  # Keep log files short.
        miniters=0,
        leave=bool(progress) or not watched,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:

        def tick(fraction: float) -> None:
            if not bar.disable:
                bar.update(max(0, min(1000, round(1000 * fraction)) - bar.n))

        yield tick
        tick(1)
