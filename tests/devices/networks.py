"""The kinds of network that a GPU is for, with starts for them."""

import torch
from torch import nn

import torchcdm as cdm


def mlp(dtype=torch.float32, members=3, width=64):
    layers = nn.Linear(3, width), nn.Tanh(), nn.Linear(width, width), nn.Tanh(), nn.Linear(width, 3)
    return nn.Sequential(*layers).to(dtype), torch.randn(members, 3, dtype=dtype)


def gru(dtype=torch.float32, members=3, steps=300):
    field = cdm.Map(nn.GRUCell(4, 32).to(dtype), torch.randn(steps, members, 4, dtype=dtype))
    return field, torch.randn(members, 32, dtype=dtype)


def convolutional(dtype=torch.float32, members=3):
    ring = {"padding": 2, "padding_mode": "circular"}
    layers = nn.Conv1d(1, 8, 5, **ring), nn.Tanh(), nn.Conv1d(8, 1, 5, **ring)
    return nn.Sequential(*layers).to(dtype), torch.randn(members, 1, 40, dtype=dtype)
