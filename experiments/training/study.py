"""The protocol that the studies share: tune on seeds of their own, then test on fresh ones."""

import math
import time

import numpy as np
import torch
from tqdm import tqdm

COLOURS = ["#777777", "#009E73", "#CC79A7", "#0072B2", "#D55E00"]
LABELS = ("method", "stage", "weight", "seed")


def compare(trial, cost, methods, weights, tuning_seeds, seeds):
    """One row for each call of `trial(method, weight)`, which returns named numbers.

    A method in `weights` tries each of them, and keeps the one of least mean `cost(row)`.
    A seed fixes the data and the first weights, so the methods meet the same problems.
    """
    if not tuning_seeds or not seeds or set(tuning_seeds) & set(seeds):
        raise ValueError("tuning_seeds and seeds must each hold a seed, and share none.")
    tuned = [method for method, weighted in methods.items() if weighted]
    if set(weights) != set(tuned) or len({len(v) for v in weights.values()} - {0}) != 1:
        raise ValueError(f"weights must list equally many values for each of {', '.join(tuned)}.")
    total = len(methods) * len(seeds) + len(tuning_seeds) * sum(map(len, weights.values()))
    rows = []

    def runs(method, stage, weight, seeds):
        for seed in seeds:
            began = time.process_time()
            with torch.random.fork_rng([]):
                torch.manual_seed(seed)
                found = trial(method, weight) | {"seconds": time.process_time() - began}
            rows.append(dict(zip(LABELS, (method, stage, weight, seed), strict=True)) | found)
            progress.update()
        return np.nan_to_num(np.mean([cost(row) for row in rows[-len(seeds) :]]), nan=math.inf)

    with tqdm(total=total, unit="run", disable=None, leave=False) as progress:
        for method in methods:
            costs = {w: runs(method, "tuning", w, tuning_seeds) for w in weights.get(method, [])}
            runs(method, "test", min(costs, key=costs.get, default=0), seeds)
    return rows


def tested(rows):
    """The test runs of each method."""
    methods = dict.fromkeys(row["method"] for row in rows)
    return {m: [r for r in rows if (r["method"], r["stage"]) == (m, "test")] for m in methods}


def summary(rows):
    """For each method, the median and the range over the test seeds of each measurement."""
    return [
        {"method": method, "weight": runs[0]["weight"]}
        | {
            name: "{:.3g} ({:.3g} to {:.3g})".format(*_spread(runs, name))
            for name in runs[0]
            if name not in LABELS
        }
        for method, runs in tested(rows).items()
    ]


def columns(rows):
    return {name: [row[name] for row in rows] for name in rows[0]}


def dots(ax, rows, name):
    """One dot for each test seed, and a line of them for each method."""
    groups = tested(rows)
    for place, runs in enumerate(groups.values()):
        heights = place + np.linspace(-0.2, 0.2, len(runs))
        ax.plot([run[name] for run in runs], heights, "o", markersize=3, color=COLOURS[place])
    ax.set_yticks(range(len(groups)), groups)


def bands(ax, rows, positions, names):
    """For each method, the median and the range over the test seeds of a series of measurements."""
    for colour, (method, runs) in zip(COLOURS, tested(rows).items(), strict=False):
        middle, low, high = np.transpose([_spread(runs, name) for name in names])
        ax.plot(positions, middle, color=colour, label=method)
        ax.fill_between(positions, low, high, color=colour, alpha=0.15, linewidth=0)


def descend(parameters, loss, steps, rate, clip=math.inf):
    """Adam on `loss()`, with a rate that falls to zero along a cosine."""
    optimizer = torch.optim.Adam(parameters, rate, fused=True)
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = rate * (1 + math.cos(math.pi * step / steps)) / 2
        optimizer.zero_grad()
        loss().backward()
        if clip < math.inf:
            torch.nn.utils.clip_grad_norm_(parameters, clip)
        optimizer.step()


def squared_weights(model):
    return sum(weight.square().sum() for weight in model.parameters() if weight.ndim > 1)


def _spread(runs, name):
    values = [run[name] for run in runs]
    return np.median(values), np.min(values), np.max(values)
