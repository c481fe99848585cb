"""The models that are trained, in plain PyTorch and in float32."""

from dataclasses import dataclass

import torch
from torch import nn

STEPS = 100
LEARNING_RATE = 1e-4
TARGET = -0.1


@dataclass(frozen=True)
class Case:
    title: str
    model: nn.Module
    states: torch.Tensor
    k: int
    dt: float | None = None  # A flow has this, and a recurrent network has inputs.
    inputs: torch.Tensor | None = None


class Lorenz(nn.Module):
    def __init__(self):
        super().__init__()
        self.constants = nn.Parameter(torch.tensor([10, 28, 8 / 3]))

    def forward(self, state):
        x, y, z = state.unbind(-1)
        sigma, rho, beta = self.constants
        return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)


def network(width=50, states=32):
    layers = [nn.Linear(3, width), nn.SiLU(), nn.Linear(width, width), nn.SiLU()]
    model = nn.Sequential(*layers, nn.Linear(width, 3))
    title = f"SiLU network 3-{width}-{width}-3, {states} states, k = 3"
    return Case(title, model, torch.randn(states, 3), k=3, dt=0.01)


def lorenz(states=256):
    starts = 5 * torch.randn(states, 3) + torch.tensor([0, 0, 25])
    return Case(f"Lorenz's constants, {states} states, k = 3", Lorenz(), starts, k=3, dt=0.01)


def rnn(units=64, states=32):
    cell, inputs = nn.RNNCell(4, units), torch.randn(STEPS, states, 4)
    nn.init.orthogonal_(cell.weight_hh)
    title = f"RNN of {units} units, {states} sequences, k = 16"
    return Case(title, cell, torch.randn(states, units) / 2, k=16, inputs=inputs)


CASES = {"network": network, "lorenz": lorenz, "rnn": rnn}
