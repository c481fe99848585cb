"""A small neural ODE for the Lorenz system. `weights.pt` holds trained weights for it."""

import torch
from torch import nn


class NeuralLorenz(nn.Module):
    """A tanh network between fixed scalings, so that it works in Lorenz's own units."""

    def __init__(self, width=64):
        super().__init__()
        self.net = nn.Sequential(
            nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 3)
        )
        self.register_buffer("centre", torch.zeros(3))
        self.register_buffer("spread", torch.ones(3))
        self.register_buffer("speed", torch.ones(3))

    def forward(self, t, x):
        return self.speed * self.net((x - self.centre) / self.spread)
