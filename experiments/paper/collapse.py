"""Figure 2. A basis on a Lorenz orbit: its volume collapses under `normalized`, or stays."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

import torchcdm as cdm
from experiments.common import BLUE, GREY, ORANGE, numbered, times

# Orthonormal rows: the page's two directions, for a view along (1, 1, 1).
VIEW = np.array([[-1, 1, 0], [-1, -1, 2]]) / np.sqrt([[2], [6]])


def run(x0, snapshots, duration, samples, solver):
    t = times(duration, samples)
    figure = Figure(figsize=(7, 3), layout="constrained")
    grid = figure.add_gridspec(2, len(snapshots) + 1, width_ratios=[1] * len(snapshots) + [2.2])
    ax, data = figure.add_subplot(grid[:, -1]), {"t": t}
    for row, (dynamics, colour) in enumerate([("normalized", BLUE), ("rotation", ORANGE)]):
        path = cdm.FrameEvolution(cdm.systems.Lorenz(), dynamics, **solver)(x0, t)
        cdm.plots.volumes(path, ax, label=dynamics, color=colour)
        data |= {f"{dynamics}_volume": path.volume}
        data |= numbered(f"{dynamics}_frame", path.frame.flatten(1))
        for column, moment in enumerate(snapshots):
            i, ball = (t - moment).abs().argmin(), figure.add_subplot(grid[row, column])
            draw_frame(ball, path.frame[i].numpy(), colour)
            ball.text(0, -1.5, f"t = {t[i]:.2g}", ha="center")
            if column == 0:
                ball.set_title(f"({'ab'[row]}) {dynamics}")
    ax.set_title("(c)")
    return figure, data


def draw_frame(ax, frame, colour):
    ax.add_patch(Circle((0, 0), 1, facecolor="0.95", edgecolor=GREY, linewidth=0.6))
    turn = np.linspace(0, 2 * np.pi, 100)
    ax.plot(*VIEW[:, :2] @ [np.cos(turn), np.sin(turn)], ":", color=GREY, linewidth=0.6)
    arrow = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "linewidth": 1.2}
    for tip in (VIEW @ frame).T:
        ax.annotate("", tip, (0, 0), arrowprops=arrow)
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.6, 1.1), aspect="equal")
    ax.set_axis_off()
