"""The network and the system that it learns. `weights.pt` holds trained weights for it."""

import torch
from torch import nn

STEP = 0.25  # The time that one step of the network stands for.


def two_wells(state):
    """ẍ = x − x³ − 2(E + 0.1)ẋ, whose damping drives the energy E to a cycle in either well."""
    x, v = state.unbind(-1)
    energy = v**2 / 2 - x**2 / 2 + x**4 / 4
    return torch.stack([v, x - x**3 - 2 * (energy + 0.1) * v], -1)


class Network(nn.Module):
    """A GRU that is fed its own prediction. Calling it takes one step of the hidden state."""

    def __init__(self, width=16):
        super().__init__()
        self.encode = nn.Sequential(nn.Linear(2, width), nn.Tanh())
        self.cell = nn.GRUCell(2, width)
        self.read = nn.Linear(width, 2)

    def forward(self, h):
        return self.cell(self.read(h), h)
