"""Run the training studies. Each writes a figure, every run's numbers, and a summary table."""

import argparse
import inspect
import time
import tomllib
from pathlib import Path

import matplotlib as mpl

from experiments.paper.common import STYLE, save
from experiments.training import cycle, moons, recall
from experiments.training.study import columns, summary

VERSION = 1
CONFIGS = Path(__file__).parents[2] / "configs" / "training"
EXPERIMENTS = {"cycle": cycle.run, "moons": moons.run, "recall": recall.run}


def read(path):
    """The function that a config names, and its arguments."""
    settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    version, name = settings.pop("version", VERSION), settings.pop("experiment", None)
    if version != VERSION:
        raise ValueError(f"it has version {version!r}, but this checkout reads version {VERSION}.")
    if name not in EXPERIMENTS:
        raise ValueError(f"experiment must be one of {', '.join(EXPERIMENTS)}, but is {name!r}.")
    keys = inspect.signature(EXPERIMENTS[name]).parameters
    if wrong := ", ".join(sorted(set(settings) ^ set(keys))):
        raise ValueError(f"{name} takes the keys {', '.join(keys)}. Unknown or missing: {wrong}.")
    return EXPERIMENTS[name], settings


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m experiments.training", description=__doc__)
    parser.add_argument("configs", nargs="*", type=Path, help="default: all of configs/training")
    parser.add_argument("--out", type=Path, default=Path("results/training"), help="(%(default)s)")
    parser.add_argument("--dpi", type=int, default=130, help="of the PNG files (%(default)s)")
    options = parser.parse_args(arguments)
    for path in options.configs or sorted(CONFIGS.glob("*.toml")):
        began = time.process_time()
        try:
            run, settings = read(path)
            with mpl.rc_context(STYLE):
                figure, rows = run(**settings)
                save(options.out / "runs", path, figure, columns(rows), options.dpi)
            save(options.out, path, None, columns(summary(rows)), options.dpi)
        except (OSError, ValueError, TypeError) as error:
            parser.exit(2, f"{path}: {error}\n")
        print((options.out / f"{path.stem}.md").read_text(encoding="utf-8"))
        print(f"{options.out / path.stem}.*  {time.process_time() - began:.0f} s of CPU\n")


if __name__ == "__main__":
    main()
