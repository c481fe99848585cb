"""Train a neural ODE on Lorenz trajectories, and diagnose it beside the true system."""

import argparse
import tomllib
from pathlib import Path

import numpy as np
import torch
from torchdiffeq import odeint
from tqdm import trange

import torchcdm as cdm
from experiments.neural_lorenz.model import NeuralLorenz

VERSION = 1
HERE = Path(__file__).parent
CONFIG = HERE.parents[1] / "configs" / "neural_lorenz" / "train.toml"


def trajectories(orbits, samples, interval, settle):
    """True orbits (samples, orbits, 3). They start in a box, so some of the approach is seen."""
    x0 = (2 * torch.rand(orbits, 3, dtype=torch.float64) - 1) * torch.tensor([20, 25, 22])
    t = interval * torch.arange(settle + samples, dtype=torch.float64)
    x = odeint(cdm.systems.Lorenz(), x0 + torch.tensor([0, 0, 25]), t, rtol=1e-9, atol=1e-9)
    return x[settle:].float()


def train(x, interval, width, steps, batch, window, rate):
    """Fit short windows of the orbits. Over long ones, chaos makes the gradient explode."""
    model, points = NeuralLorenz(width), x.flatten(0, 1)
    model.centre.copy_(points.mean(0))
    model.spread.copy_(2 * points.std(0))
    model.speed.copy_(2 * x.diff(dim=0).flatten(0, 1).std(0) / interval)
    optimizer = torch.optim.Adam(model.parameters(), betas=(0.9, 0.99))
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimizer, rate, total_steps=steps, pct_start=0.05, cycle_momentum=False
    )
    offsets = torch.arange(window + 1)
    for step in (bar := trange(steps, desc="Training", mininterval=2)):
        first = torch.randint(len(x) - window, (batch,))
        truth = x[first + offsets[:, None], torch.randint(x.shape[1], (batch,))]
        found = odeint(model, truth[0], interval * offsets, method="rk4")  # A step per sample.
        loss = (found - truth)[1:].norm(dim=-1).mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 100 == 0:
            bar.set_postfix(error=f"{loss.item():.2g}", refresh=False)
    return model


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
