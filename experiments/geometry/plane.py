"""Grids of points in a plane."""

import torch


def plane(across, up, columns):
    """The centres (H, W, 2) of nearly square cells that fill these two ranges."""
    rows = max(1, round(columns * (up[1] - up[0]) / (across[1] - across[0])))
    axes = [
        torch.linspace(*span, 2 * count + 1, dtype=torch.float64)[1::2]
        for span, count in [(across, columns), (up, rows)]
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="xy"), -1)


def flattened(**grids):
    return {name: grid.flatten() for name, grid in grids.items()}
