"""Angles between covariant vectors: stable and unstable ones meet for Hénon, but not for Lorenz."""

import torch

import torchcdm as cdm
from experiments.common import normal, panels


def run(seed, orbits, samples, spacing, transient, solver):
    steps, lorenz = torch.arange(samples, dtype=torch.float64), cdm.systems.Lorenz()
    starts = 0.1 * normal(seed, orbits, 2)
    henon = cdm.covariant_vectors(cdm.systems.Henon(), starts, steps, transient=transient)
    starts = normal(seed, orbits, 3) + torch.tensor([0, 0, 20])
    flow = cdm.covariant_vectors(lorenz, starts, spacing * steps, transient=transient, **solver)

    figure, axes = panels(1, 2, height=2.7)
    for ax, name, result in zip(axes, ["Hénon map", "Lorenz"], [henon, flow], strict=True):
        cdm.plots.angles(result, ax).set_title(f"{ax.get_title('left')} {name}")
    data = {"henon_1_2": henon.angles[..., 0, 1].flatten()}
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        data[f"lorenz_{i + 1}_{j + 1}"] = flow.angles[..., i, j].flatten()
    return figure, data
