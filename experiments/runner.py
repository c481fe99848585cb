"""The command line of a group of experiments: read each config, run it, and save what it gives."""

import argparse
import inspect
import time
import tomllib
from pathlib import Path

import matplotlib as mpl

from experiments.common import STYLE, save

VERSION = 1
CONFIGS = Path(__file__).parents[1] / "configs"


def read(path, experiments):
    """The function among `experiments` that a config names, and its arguments."""
    settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    version, name = settings.pop("version", VERSION), settings.pop("experiment", None)
    if version != VERSION:
        raise ValueError(f"it has version {version!r}, but this checkout reads version {VERSION}.")
    if name not in experiments:
        raise ValueError(f"experiment must be one of {', '.join(experiments)}, but is {name!r}.")
    keys = inspect.signature(experiments[name]).parameters
    if wrong := ", ".join(sorted(set(settings) ^ set(keys))):
        raise ValueError(f"{name} takes the keys {', '.join(keys)}. Unknown or missing: {wrong}.")
    return experiments[name], settings


def run_configs(group, description, experiments, arguments=None, save=save):
    """Run the configs named in `arguments`, or else all of those in configs/`group`."""
    parser = argparse.ArgumentParser(prog=f"python -m experiments.{group}", description=description)
    parser.add_argument("configs", nargs="*", type=Path, help=f"default: all of configs/{group}")
    parser.add_argument("--out", type=Path, default=Path("results", group), help="(%(default)s)")
    parser.add_argument("--dpi", type=int, default=200, help="of the PNG files (%(default)s)")
    options = parser.parse_args(arguments)
    for path in options.configs or sorted((CONFIGS / group).glob("*.toml")):
        began = time.perf_counter()
        try:
            run, settings = read(path, experiments)
            with mpl.rc_context(STYLE):
                save(options.out, path, *run(**settings), options.dpi)
        except (OSError, ValueError, TypeError) as error:
            parser.exit(2, f"{path}: {error}\n")
        print(f"{options.out / path.stem}.*  {time.perf_counter() - began:.1f} s", flush=True)
