"""The systems as a PyTorch user would write them."""

import torch
from torch import nn

from experiments.benchmarks.work import DRIVES, FORCING, lorenz


def lorenz96(t, x):
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + FORCING


class Network(nn.Module):
    """A tanh network with a leak, which keeps its orbits bounded."""

    def __init__(self, work):
        super().__init__()
        self.net = perceptron(work)

    def forward(self, t, x):
        return self.net(x) - x


class Pendulum(nn.Module):
    """Hamilton's equations for pendulums with a learned correction to their energy."""

    def __init__(self, work):
        super().__init__()
        self.net = perceptron(work)

    def forward(self, t, x):
        with torch.enable_grad():
            x = x if x.requires_grad else x.detach().requires_grad_()
            q, p = x.chunk(2, -1)
            energy = (p**2 / 2 - q.cos()).sum() + self.net(torch.cat([q.sin(), p], -1)).sum()
            by_q, by_p = torch.autograd.grad(energy, x, create_graph=True)[0].chunk(2, -1)
        return torch.cat([by_p, -by_q], -1)


def perceptron(work):
    layers = []
    for weight, bias in work.layers():
        linear = nn.Linear(*weight.shape[::-1])
        linear.weight.data, linear.bias.data = torch.tensor(weight), torch.tensor(bias)
        layers += [linear, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def gru(work):
    cell = nn.GRUCell(DRIVES, work.n)
    (cell.weight_ih.data, cell.bias_ih.data), (cell.weight_hh.data, cell.bias_hh.data) = (
        map(torch.tensor, layer) for layer in work.layers()
    )
    return cell


def field_of(work):
    if work.system == "lorenz":
        rho = work.rho
        return lambda t, x: torch.stack(lorenz(*x.unbind(-1), rho), -1)
    if work.system == "lorenz96":
        return lorenz96
    build = {"network": Network, "pendulum": Pendulum, "gru": gru}[work.system]
    return build(work).to(work.device)
