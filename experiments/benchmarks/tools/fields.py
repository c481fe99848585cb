"""The systems as a PyTorch user would write them."""

import torch
from torch import nn

from experiments.benchmarks.work import DRIVES, FORCING, LEAK, SAMPLE_TIME, lorenz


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


class Convolutional(Network):
    """The same on a ring or a torus."""

    def __init__(self, work):
        super().__init__(work)
        self.grid = work.grid

    def forward(self, t, x):
        return self.net(x.reshape(-1, 1, *self.grid)).reshape(x.shape) - x


class Spectral(nn.Module):
    """The Kuramoto–Sivashinsky equation, with its derivatives by FFT."""

    def __init__(self, work):
        super().__init__()
        self.register_buffer("q", torch.tensor(work.wavenumbers()))

    def forward(self, t, u):
        q, rfft = self.q, torch.fft.rfft
        return torch.fft.irfft((q**2 - q**4) * rfft(u) - 0.5j * q * rfft(u * u), u.shape[-1])


class Mechanism(Network):
    """Damped joints with a learned mass matrix and learned forces."""

    def forward(self, t, x):
        q, v = x.chunk(2, -1)
        joints = q.shape[-1]
        learned = self.net(x).unflatten(-1, (joints + 1, joints))
        factor, force = learned[..., :-1, :], learned[..., -1, :]
        mass = factor @ factor.mT + torch.eye(joints, dtype=x.dtype, device=x.device)
        return torch.cat([v, torch.linalg.solve(mass, force - q - v)], -1)


class Controlled(Network):
    """A network that also reads a control, which is interpolated from a table."""

    def __init__(self, work):
        super().__init__(work)
        self.register_buffer("table", torch.tensor(work.inputs()))

    def forward(self, t, x):
        place = t / SAMPLE_TIME
        row = place.long()
        control = torch.lerp(self.table[row], self.table[row + 1], place - row)
        return self.net(torch.cat([x, control.expand(len(x), -1)], -1)) - x


class Reservoir(nn.Module):
    def __init__(self, work):
        super().__init__()
        *places, entries = map(torch.tensor, work.links())
        size = (work.n, work.n)
        links = torch.sparse_coo_tensor(torch.stack(places), entries, size, check_invariants=True)
        self.register_buffer("links", links.coalesce())

    def forward(self, x):
        return (1 - LEAK) * x + LEAK * torch.sparse.mm(self.links, x.T).T.tanh()


def perceptron(work):
    layers = []
    for weight, bias in work.layers():
        outputs, inputs, *kernel = weight.shape
        if kernel:
            kind = nn.Conv1d if len(kernel) == 1 else nn.Conv2d
            layer = kind(inputs, outputs, kernel, padding="same", padding_mode="circular")
        else:
            layer = nn.Linear(inputs, outputs)
        layer.weight.data, layer.bias.data = torch.tensor(weight), torch.tensor(bias)
        layers += [layer, nn.Tanh()]
    return nn.Sequential(*layers[:-1])


def gru(work):
    cell = nn.GRUCell(DRIVES, work.n)
    (cell.weight_ih.data, cell.bias_ih.data), (cell.weight_hh.data, cell.bias_hh.data) = (
        map(torch.tensor, layer) for layer in work.layers()
    )
    return cell


MODULES = {
    "network": Network,
    "pendulum": Pendulum,
    "conv1d": Convolutional,
    "conv2d": Convolutional,
    "spectral": Spectral,
    "mass": Mechanism,
    "table": Controlled,
    "gru": gru,
    "reservoir": Reservoir,
}


def field_of(work):
    if work.system == "lorenz":
        rho = work.rho
        return lambda t, x: torch.stack(lorenz(*x.unbind(-1), rho), -1)
    if work.system == "lorenz96":
        return lorenz96
    return MODULES[work.system](work).to(work.device)
