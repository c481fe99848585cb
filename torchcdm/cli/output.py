"""What a job leaves behind: its JSON, and a folder of results and plots."""

import itertools
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchcdm import plots
from torchcdm.analysis.comparison import Comparison
from torchcdm.analysis.diagnosis import Report
from torchcdm.analysis.spectrum import stored_form
from torchcdm.cli.jobs import Outcome
from torchcdm.cli.structures import Structure
from torchcdm.errors import warn
from torchcdm.files import atomic_write, write_text
from torchcdm.io.formats.config import Config
from torchcdm.io.formats.structure import write_structure
from torchcdm.io.formats.table import write_table

_FIGURE_INCHES = (7, 4.5)
_DOTS_PER_INCH = 150
_MOST_AXES_DRAWN = 2  # Of a sweep, as a heat map.


def as_json(result: Outcome, config: Config) -> str:
    grid = {"grid": config.axes()} if config.grid else {}
    return json.dumps(result.to_dict() | grid, allow_nan=False)


def check_writable(out: Path) -> None:
    """Find out before a long run, not after it, that its results have nowhere to go."""
    nearest = next(path for path in (out, *out.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise ValueError(
            f"cannot save to {out}, since {nearest} is not a folder that can be written to. "
            "Choose another with --out."
        )


def save(result: Outcome, config: Config, out: Path, *, fresh: bool) -> str:
    """Write the results, and say where. With `fresh`, a number is added to a name that is taken.

    Nothing that is already in the folder is touched until every new file is complete.
    """
    out = _claim(out) if fresh else out
    out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=out) as staging:
        _write(result, config, Path(staging))
        names = sorted(os.listdir(staging))
        replaced = [name for name in names if (out / name).exists()]
        for name in names:
            os.replace(Path(staging, name), out / name)
    note = f", replacing the earlier {', '.join(replaced)}" if replaced else ""
    return f"Saved {', '.join(names)} in {out}{note}."


def _claim(out: Path) -> Path:
    """Make the first folder among NAME, NAME-2, NAME-3, ... that is not yet there."""
    numbers = itertools.count(2)
    folder = out
    out.parent.mkdir(parents=True, exist_ok=True)
    while True:
        try:
            folder.mkdir()
        except FileExistsError:
            folder = out.with_name(f"{out.name}-{next(numbers)}")
        else:
            return folder


def _write(result: Outcome, config: Config, folder: Path) -> None:
    if isinstance(result, Report | Comparison):
        result.save(folder)
        return
    if isinstance(result, Structure):
        write_structure(folder / f"{config.job}.npz", config.job, result.contents())
        for name, draw in result.figures().items():
            _write_plot(folder / name, draw)
        return
    result.save(folder / "spectrum.npz")
    write_text(folder / "spectrum.json", as_json(result, config))
    if result.grid:
        write_table(folder / "sweep.csv", result.grid, stored_form(result).results)
    if not config.grid:
        _write_plot(folder / "convergence.png", lambda ax: plots.convergence(result, ax))
    elif sum(len(axis) > 1 for axis in config.axes().values()) <= _MOST_AXES_DRAWN:
        _write_plot(folder / "sweep.png", lambda ax: plots.sweep(result, config.axes(), ax))


def _write_plot(path: Path, draw: Callable[[Axes], object]) -> None:
    figure = Figure(figsize=_FIGURE_INCHES, layout="constrained")
    try:
        draw(figure.subplots())
        with atomic_write(path) as file:
            figure.savefig(file, format="png", dpi=_DOTS_PER_INCH)
    except (ValueError, OverflowError) as error:  # The numbers are worth keeping without it.
        warn(f"{path.name} was not drawn: {error}")
