"""Lorenz trajectories, and the fit of a network to them."""

import torch
from torchdiffeq import odeint
from tqdm import trange

import torchcdm as cdm
from experiments.neural_lorenz.model import NeuralLorenz


def trajectories(orbits, samples, interval, settle):
    """True orbits (samples, orbits, 3). They start in a box, so some of the approach is seen."""
    x0 = (2 * torch.rand(orbits, 3, dtype=torch.float64) - 1) * torch.tensor([20, 25, 22])
    t = interval * torch.arange(settle + samples, dtype=torch.float64)
    x = odeint(cdm.systems.Lorenz(), x0 + torch.tensor([0, 0, 25]), t, rtol=1e-9, atol=1e-9)
    return x[settle:].float()


def windows(x, batch, window):
    """Random pieces of the orbits x, (window + 1, batch, 3)."""
    first = torch.randint(len(x) - window, (batch,))
    return x[first + torch.arange(window + 1)[:, None], torch.randint(x.shape[1], (batch,))]


def fit_error(model, truth, interval):
    """The mean distance of the model's forecast from the pieces, by a step for each sample."""
    found = odeint(model, truth[0], interval * torch.arange(len(truth)), method="rk4")
    return (found - truth)[1:].norm(dim=-1).mean()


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
    for step in (bar := trange(steps, desc="Training", mininterval=2)):
        loss = fit_error(model, windows(x, batch, window), interval)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 100 == 0:
            bar.set_postfix(error=f"{loss.item():.2g}", refresh=False)
    return model
