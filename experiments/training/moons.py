"""Classify two moons with a neural ODE, and see how far an input can move before it is misread."""

import math

import torch
from torch import nn
from torchdiffeq import odeint

import torchcdm as cdm
from experiments.common import panels
from experiments.training.study import bands, compare, descend, dots, squared_weights

METHODS = {"none": False, "weight decay": True, "noise injection": True, "ftle": True}
DIRECTIONS, TEST_POINTS = 16, 1000


def moons(count, noise):
    labels, angles = torch.arange(count) % 2, math.pi * torch.rand(count)
    upper = torch.stack([angles.cos() - 0.5, angles.sin() - 0.25], 1)
    return upper * (1 - 2 * labels[:, None]) + noise * torch.randn(count, 2), labels.float()


@torch.no_grad()
def accuracies(classify, x, labels, radii):
    """The share of points that are right at every tried move of up to each radius."""
    angles = 2 * math.pi * torch.arange(DIRECTIONS) / DIRECTIONS
    ring = torch.stack([angles.cos(), angles.sin()], 1)[:, None]
    right = [((classify(x + r * ring) > 0) == labels.bool()).all(0) for r in radii]
    return torch.stack(right).cumprod(0).float().mean(1).tolist()


def run(seeds, tuning_seeds, weights, points, noise, width, steps, learning_rate, dt, radii):
    radii = sorted(radii)
    names = [f"accuracy at {radius:g}" for radius in radii]

    def trial(method, weight):
        (x, labels), test = moons(points, noise), moons(TEST_POINTS, noise)
        field = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 2))
        head, t = nn.Linear(2, 1), torch.linspace(0, 1, round(1 / dt) + 1)
        ftle = cdm.StabilityRegularizer(field, "ftle", horizon=1, dt=dt)
        penalties = {"weight decay": lambda: squared_weights(field), "ftle": lambda: ftle(x)}

        def classify(x):
            return head(odeint(lambda _, y: field(y), x, t, method="rk4")[-1])[..., 0]

        def loss():
            seen = x + weight * torch.randn_like(x) if method == "noise injection" else x
            fit = nn.functional.binary_cross_entropy_with_logits(classify(seen), labels)
            return fit + weight * penalties[method]() if method in penalties else fit

        descend([*field.parameters(), *head.parameters()], loss, steps, learning_rate, clip=1)
        with torch.no_grad():
            ftle(test[0])
        found = dict(zip(names, accuracies(classify, *test, radii), strict=True))
        return found | {"mean ftle": ftle.last.mean().item()}

    def cost(row):
        return -sum(row[name] for name in names)

    rows = compare(trial, cost, METHODS, weights, tuning_seeds, seeds)
    figure, (left, right) = panels(1, 2, 2.4)
    bands(left, rows, radii, names)
    dots(right, rows, "mean ftle")
    left.set(xlabel="size of the perturbation", ylabel="worst-case accuracy")
    left.legend(frameon=False)
    right.set(xlabel="mean FTLE of the test points")
    return figure, rows
