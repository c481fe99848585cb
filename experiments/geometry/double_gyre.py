"""Ridges of the FTLE in the double gyre: repelling forwards in time, and attracting backwards."""

import math

import torch

import torchcdm as cdm
from experiments.common import panels
from experiments.geometry.plane import flattened, plane


def double_gyre(amplitude, epsilon, period):
    """The flow whose stream function is A sin(πg) sin(πy), with g = x + ε sin(ωt)(x² − 2x)."""

    def field(t, state):
        x, y = state.unbind(-1)
        sway = epsilon * torch.sin(2 * math.pi / period * t)
        g, slope = x + sway * x * (x - 2), 1 + 2 * sway * (x - 1)
        u = -torch.sin(math.pi * g) * torch.cos(math.pi * y)
        v = torch.cos(math.pi * g) * torch.sin(math.pi * y) * slope
        return math.pi * amplitude * torch.stack([u, v], -1)

    return field


def run(amplitude, epsilon, period, t0, duration, columns, solver):
    field, points = double_gyre(amplitude, epsilon, period), plane((0, 2), (0, 1), columns)
    figure, axes = panels(2, 1, height=5.6, sharex=True)
    data = {"x": points[..., 0], "y": points[..., 1]}
    for ax, name, span in zip(axes, ["forward", "backward"], [duration, -duration], strict=True):
        data[name] = cdm.ftle_field(field, points, span, t0=t0, **solver)
        cdm.plots.ftle_field(points, data[name], ax)
        times = f"from t = {t0:g} to {t0 + span:g}".replace("-", "−")
        ax.set_title(f"{ax.get_title('left')} {name}, {times}")
        ax.set(xlabel="x", ylabel="y", aspect="equal")
        ax.label_outer()
    return figure, flattened(**data)
