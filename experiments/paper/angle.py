"""Figure 1. Two vectors on a Lorenz orbit: `normalized` closes their angle, `rotation` keeps it."""

import math

import torch
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torchcdm as cdm
from experiments.common import BLUE, GREY, ORANGE, times


def run(x0, degrees, snapshot, duration, samples, solver):
    t, angle = times(duration, samples), math.radians(degrees)
    frame0 = [[1, math.cos(angle)], [0, math.sin(angle)], [0, 0]]
    figure = Figure(figsize=(7, 1.9), layout="constrained")
    *discs, ax = figure.subplots(1, 4, width_ratios=[1, 1, 1, 2.2])
    draw_pair(discs[0], degrees, "black", "(a) start", 0)
    shown, data = (t - snapshot).abs().argmin(), {"t": t}
    looks = [("normalized", BLUE, "-", "b"), ("rotation", ORANGE, "--", "c")]
    for disc, (dynamics, colour, dashes, letter) in zip(discs[1:], looks, strict=True):
        path = cdm.FrameEvolution(cdm.systems.Lorenz(), dynamics, **solver)(x0, t, frame0)
        u, v = path.frame.unbind(-1)
        between = torch.atan2(torch.linalg.cross(u, v).norm(dim=1), (u * v).sum(1)).rad2deg()
        data[f"{dynamics}_degrees"] = between
        draw_pair(disc, between[shown], colour, f"({letter}) {dynamics}", t[shown])
        ax.plot(t, between, dashes, color=colour, linewidth=1.2, label=dynamics)
    ax.set_title("(d)")
    ax.set(xlabel="time", ylabel="angle θ (degrees)", xlim=(0, duration), ylim=(0, None))
    ax.legend(frameon=False, loc="center right")
    return figure, data


def draw_pair(ax, degrees, colour, title, time):
    """The two unit vectors, seen in the plane that they span."""
    ax.add_patch(Circle((0, 0), 1, facecolor="0.95", edgecolor=GREY, linewidth=0.6))
    arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "linewidth": 1.2}
    for angle in (0, math.radians(degrees)):
        ax.annotate("", (math.cos(angle), math.sin(angle)), (0, 0), arrowprops=arrow)
    ax.text(0, -0.5, f"θ = {degrees:.1f}°", ha="center")
    ax.text(0, -1.35, f"t = {time:.2g}", ha="center")
    ax.set(xlim=(-1.05, 1.05), ylim=(-1.4, 1.1), aspect="equal", anchor="N", title=title)
    ax.set_axis_off()
