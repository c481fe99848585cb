"""Make the figures and tables of Das and Green's paper, and save the data beside each."""

import argparse
import importlib
import inspect
import time
import tomllib
from pathlib import Path

import matplotlib as mpl

from experiments.paper.common import STYLE, save

VERSION = 1
CONFIGS = Path(__file__).parents[2] / "configs" / "paper"
EXPERIMENTS = (
    "angle",
    "averages",
    "bloch",
    "collapse",
    "frames",
    "henon_heiles",
    "lorenz",
    "motion_table",
    "oscillator",
    "oscillator_table",
)


def read(path):
    """The function that a config names, and its arguments."""
    settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    version, name = settings.pop("version", VERSION), settings.pop("experiment", None)
    if version != VERSION:
        raise ValueError(f"it has version {version!r}, but this checkout reads version {VERSION}.")
    if name not in EXPERIMENTS:
        raise ValueError(f"experiment must be one of {', '.join(EXPERIMENTS)}, but is {name!r}.")
    run = importlib.import_module(f"experiments.paper.{name}").run
    keys = inspect.signature(run).parameters
    if set(settings) != set(keys):
        wrong = ", ".join(sorted(set(settings) ^ set(keys)))
        raise ValueError(f"{name} takes the keys {', '.join(keys)}. Unknown or missing: {wrong}.")
    return run, settings


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m experiments.paper", description=__doc__)
    parser.add_argument("configs", nargs="*", type=Path, help="default: all of configs/paper")
    parser.add_argument("--out", type=Path, default=Path("results/paper"), help="(%(default)s)")
    parser.add_argument("--dpi", type=int, default=200, help="of the PNG files (%(default)s)")
    options = parser.parse_args(arguments)
    for path in options.configs or sorted(CONFIGS.glob("*.toml")):
        began = time.perf_counter()
        try:
            run, settings = read(path)
            with mpl.rc_context(STYLE):
                figure, columns = run(**settings)
                save(options.out, path, figure, columns, options.dpi)
        except (OSError, ValueError, TypeError) as error:
            parser.exit(2, f"{path}: {error}\n")
        print(f"{options.out / path.stem}.*  {time.perf_counter() - began:.1f} s", flush=True)


if __name__ == "__main__":
    main()
