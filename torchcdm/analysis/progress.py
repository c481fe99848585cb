"""A progress bar on standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm
from tqdm.std import TqdmDefaultWriteLock  # type: ignore[attr-defined]

from torchcdm.engines.tangent import Tick

_UNITS = 1000  # tqdm counts whole units of work.
# Unless a bar was asked for, a run that is over in so many seconds shows none.
_DELAY_SECONDS = 3
# The time between updates. Each one is a line in a log file, so those are kept few.
_SECONDS_ON_SCREEN = 0.2
_SECONDS_IN_LOG = 20


class _Bar(tqdm):
    # tqdm's default lock is also one between processes, and making it fixes their start method.
    _lock = TqdmDefaultWriteLock.th_lock


@contextmanager
def progress_bar(progress: bool | None, label: str) -> Iterator[Tick]:
    """Gives a function that takes the fraction done. With None, only a long run shows a bar."""
    if not isinstance(progress, bool | None):
        raise TypeError(f"progress must be True, False or None, but got {progress!r}.")
    on_screen = _is_on_screen()
    with _Bar(
        total=_UNITS,
        desc=label,
        disable=progress is False or sys.stderr is None,
        delay=0 if progress else _DELAY_SECONDS,
        mininterval=_SECONDS_ON_SCREEN if on_screen else _SECONDS_IN_LOG,
        miniters=0,
        leave=bool(progress) or not on_screen,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    ) as bar:

        def tick(fraction: float) -> None:
            if not bar.disable:
                done = min(_UNITS, round(_UNITS * fraction))
                bar.update(max(0, done - bar.n))

        yield tick
        tick(1)


def _is_on_screen() -> bool:
    in_notebook = "ipykernel" in sys.modules
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
