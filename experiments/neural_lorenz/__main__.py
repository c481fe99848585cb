"""Train a neural ODE on Lorenz trajectories, and diagnose it beside the true system."""

import argparse
import tomllib
from pathlib import Path

import numpy as np
import torch

import torchcdm as cdm
from experiments.neural_lorenz.fitting import train, trajectories

VERSION = 1
HERE = Path(__file__).parent
CONFIG = HERE.parents[1] / "configs" / "neural_lorenz" / "train.toml"


def read(path):
    """A config, which must have the same keys as the one that is shipped."""
    config, shipped = (tomllib.loads(p.read_text(encoding="utf-8-sig")) for p in (path, CONFIG))
    if (version := config.setdefault("version", VERSION)) != VERSION:
        raise ValueError(f"it has version {version!r}, but this checkout reads version {VERSION}.")
    wrong = set(config) ^ set(shipped)
    for table in {"data", "training"} - wrong:
        wrong |= {f"{table}.{key}" for key in set(config[table]) ^ set(shipped[table])}
    if wrong:
        raise ValueError(f"these keys are unknown or missing: {', '.join(sorted(wrong))}.")
    return config


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.neural_lorenz", description=__doc__)
    parser.add_argument("config", nargs="?", type=Path, default=CONFIG)
    parser.add_argument("--out", type=Path, default=Path("results/neural_lorenz"))
    options = parser.parse_args(arguments)
    try:
        config = read(options.config)
        options.out.mkdir(parents=True, exist_ok=True)
    except (OSError, ValueError, TypeError) as error:
        parser.exit(2, f"{options.config}: {error}\n")

    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(config["seed"])
        x = trajectories(**config["data"])
        model = train(x, config["data"]["interval"], **config["training"])
    torch.save(model.state_dict(), options.out / "weights.partial")
    (options.out / "weights.partial").replace(options.out / "weights.pt")

    starts = np.loadtxt(HERE / "starts.csv", delimiter=",", skiprows=1)
    for name, field in {"true": cdm.systems.Lorenz(), "learned": model}.items():
        report = cdm.diagnose(field, starts, **config["diagnosis"])
        report.save(options.out / name)
        print(f"The {name} system, saved in {options.out / name}\n{report}\n")


if __name__ == "__main__":
    main()
