"""A neural ODE that classifies two moons pulls them apart along its decision boundary."""

import torch
from torch import nn
from torchdiffeq import odeint

import torchcdm as cdm
from experiments.common import BLUE, ORANGE, panels
from experiments.geometry.plane import flattened, plane
from experiments.training.moons import moons
from experiments.training.study import descend


def run(seed, points, noise, width, steps, learning_rate, dt, columns):
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        x, labels = moons(points, noise)
        field = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 2))
        head, t = nn.Linear(2, 1), torch.linspace(0, 1, round(1 / dt) + 1)

    def classify(x):
        return head(odeint(lambda _, y: field(y), x, t, method="rk4")[-1])[..., 0]

    def loss():
        return nn.functional.binary_cross_entropy_with_logits(classify(x), labels)

    descend([*field.parameters(), *head.parameters()], loss, steps, learning_rate, clip=1)
    grid = plane((-2, 2), (-1.5, 1.5), columns).float()
    ftle = cdm.ftle_field(field, grid, 1, dt=dt)
    with torch.no_grad():
        logit = classify(grid)

    figure, (left, right) = panels(1, 2, height=2.5, sharey=True)
    cdm.plots.ftle_field(grid, ftle, right)
    left.contourf(*grid.unbind(-1), logit.sign(), [-2, 0, 2], colors=[BLUE, ORANGE], alpha=0.15)
    left.contour(*grid.unbind(-1), logit, [0], colors="black", linewidths=0.8)
    right.contour(*grid.unbind(-1), logit, [0], colors="black", linewidths=0.6, linestyles=":")
    for label, (colour, marker) in enumerate([(BLUE, "o"), (ORANGE, "^")]):
        left.scatter(*x[labels == label].T, s=5, color=colour, marker=marker, linewidths=0)
    for ax, title in [(left, "data and decision boundary"), (right, "FTLE, boundary dotted")]:
        ax.set_title(f"{ax.get_title('left')} {title}")
        ax.set(xlabel="x₁", ylabel="x₂", aspect="equal")
        ax.label_outer()
    return figure, flattened(x_1=grid[..., 0], x_2=grid[..., 1], ftle=ftle, logit=logit)
