"""Learn a van der Pol cycle in a random plane of six dimensions, from the cycle alone."""

from functools import cache

import torch
from torch import nn
from torchdiffeq import odeint

import torchcdm as cdm
from experiments.common import panels
from experiments.training.study import bands, compare, descend, dots, squared_weights

METHODS = {
    "none": False,
    "weight decay": True,
    "Jacobian norm": True,
    "noise injection": True,
    "transverse": True,
}
N, DT, PERIOD = 6, 0.01, 6.6633
EXPONENTS = [f"exponent {i + 1}" for i in range(N)]


def van_der_pol(t, x):
    return torch.stack([x[1], (1 - x[0] ** 2) * x[1] - x[0]])


@cache
def orbit():
    """One period of samples, DT apart, after the approach to the cycle."""
    t = 40 + DT * torch.arange(round(PERIOD / DT) + 2, dtype=torch.float64)
    return odeint(van_der_pol, t.new_tensor([2, 0]), torch.cat([t.new_zeros(1), t]))[1:].float()


def distance(points, path):
    """From each point to the polygon through `path`."""
    edges, offsets = path.diff(dim=0), points[:, None] - path[:-1]
    along = ((offsets * edges).sum(-1) / edges.square().sum(-1)).clamp(0, 1)
    return (offsets - along[..., None] * edges).norm(dim=-1).amin(1)


def run(seeds, tuning_seeds, weights, width, steps, batch, learning_rate, pull, kick, duration):
    planar = orbit()

    def trial(method, weight):
        path = planar @ torch.linalg.qr(torch.randn(N, 2)).Q.T
        states, velocities = (path[1:] + path[:-1]) / 2, path.diff(dim=0) / DT
        starts = states[::10] + kick * nn.functional.normalize(torch.randn_like(states[::10]))
        layers = [nn.Linear(N, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh()]
        model = nn.Sequential(*layers, nn.Linear(width, N))
        transverse = cdm.StabilityRegularizer(model, "transverse", target=-pull)
        penalties = {
            "weight decay": lambda x: squared_weights(model),
            "Jacobian norm": lambda x: (
                torch.vmap(torch.func.jacrev(model))(x).square().sum() / batch
            ),
            "transverse": transverse,
        }

        def loss():
            rows = 2 * torch.randint(len(states) // 2, (batch,))  # The odd samples are held out.
            x, v = states[rows], velocities[rows]
            if method == "noise injection":  # The target leads back to the clean orbit.
                noise = weight * torch.randn_like(x)
                x, v = x + noise, v - pull * noise
            fit = (model(x) - v).square().sum(1).mean()
            return fit + weight * penalties[method](x) if method in penalties else fit

        descend(list(model.parameters()), loss, steps, learning_rate)
        with torch.no_grad():
            error = (model(states) - velocities)[1::2].norm() / velocities[1::2].norm()
            t, grid = torch.tensor([0.0, duration]), {"step_size": 0.1}
            ends = odeint(lambda _, x: model(x), starts, t, method="rk4", options=grid)[-1]
        spectrum = cdm.lyapunov_spectrum(
            model, states[0], 10 * duration, transient=duration, dt=0.1
        )
        found = {"fit error": error.item(), "distance": distance(ends, path).mean().item()}
        return found | dict(zip(EXPONENTS, spectrum.exponents.tolist(), strict=True))

    def cost(row):
        return row["distance"] + row["fit error"]

    rows = compare(trial, cost, METHODS, weights, tuning_seeds, seeds)
    figure, (left, middle, right) = panels(1, 3, 2.2)
    dots(left, rows, "distance")
    dots(middle, rows, "fit error")
    bands(right, rows, range(1, N + 1), EXPONENTS)
    left.set(xscale="log", xlabel="distance from the cycle")
    middle.set(xlim=0, xlabel="relative error of the velocity", yticklabels=[])
    right.set(xlabel="index", ylabel="Lyapunov exponent", xticks=range(1, N + 1))
    return figure, rows
