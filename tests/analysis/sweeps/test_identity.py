import functools
import math
import types

import numpy as np
import pytest
import torch
from torch import nn

import torchcdm as cdm
from torchcdm.analysis.sweeps.identity import field_digests
from torchcdm.fields import bind, own_modes


class Gated(nn.Module):
    """Its constant is used only far from any start."""

    def __init__(self, c):
        super().__init__()
        self.c, self.calls = c, 0

    def forward(self, t, x):
        self.calls += 1
        return -self.c * x if x[0] > 1e9 else -x


def network(c):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 2)).double()
    model[2].weight.data[1, 3] = c
    return model


def filled(c):
    def field(x):
        out = torch.empty(2, dtype=x.dtype)
        out[1] = c
        out[0] = x[1]
        return out

    return field


def with_global(c):
    return eval("lambda x: -c * x if x[0] > 1e9 else -x", {"c": c, "__name__": "user"})


def with_module(c):
    constants = types.ModuleType("constants")
    constants.C = c
    return lambda x: -constants.C * x if x[0] > 1e9 else -x


def late(c):
    return torch.cat([torch.ones(77), torch.tensor([c], dtype=torch.float64), torch.ones(99)])


def scaled(x, c):
    return c * x


def tabled(c):
    table = late(c).numpy()
    return cdm.Map(lambda i, x: float(table[i]) * x)


def configured(c):
    settings = types.SimpleNamespace(c=c)
    return lambda t, x: x * (settings.c if 3.1 < float(t) < 3.2 else 1)


FIELDS = {
    "attribute": lambda c: cdm.systems.HarmonicOscillator(omega=c),
    "weight": network,
    "scripted weight": lambda c: torch.jit.script(network(c)),
    "closure": lambda c: lambda x: c * x,
    "closure over a model": lambda c: (lambda model: lambda t, x: model(x))(network(c)),
    "partial": lambda c: functools.partial(scaled, c=c),
    "array": lambda c: lambda x: x * torch.from_numpy(np.array([1, c])),
    "sparse": lambda c: (
        lambda x: (torch.tensor([[0, c], [1, 0]], dtype=x.dtype).to_sparse() @ x.T).T
    ),
    "idle term": lambda c: lambda x: -x + c * (x - 1e9).relu(),
    "late switch": lambda c: lambda t, x: torch.where(t > 1e3, c * x, x),
    "filled in place": filled,
    "energy": lambda c: cdm.systems.Hamiltonian(lambda q, p: p**2 + c * q**4),
    "python forcing": lambda c: lambda t, x: -x + c * math.sin(t),
    "short pulse": configured,
    "branch on the state": Gated,
    "global in a branch": with_global,
    "module in a branch": with_module,
    "inputs": lambda c: cdm.Map(lambda u, x: u * x, inputs=late(c)[:, None]),
    "table of steps": tabled,
    "operation": lambda c: lambda x: x.sin() if c == 0.5 else x.cos(),
    "index": lambda c: lambda x: x * x[..., int(c == 0.5), None],
    "wiring": lambda c: lambda x: x - x.sin() if c == 0.5 else x.sin() - x,
}


@torch.no_grad()
@own_modes()
def identity(field):
    return field_digests(*bind(field, [0.3, 0.7]), 0, 100)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("kind", FIELDS)
def test_a_field_is_told_from_one_that_differs_in_the_twelfth_digit(kind):
    make = FIELDS[kind]
    assert identity(make(0.5)) == identity(make(0.5)) != identity(make(0.5 + 1e-12))


def test_counting_its_calls_does_not_make_a_field_another():
    module, log, count = Gated(2.0), [], 0

    def field(t, x):
        nonlocal count
        count += 1
        log.append(float(t))
        return module(t, x)

    assert identity(field) == identity(field) and count > 0
    assert identity(module) == identity(Gated(2.0)) and module.calls > 0


def test_a_sweep_refuses_the_folder_of_other_weights(tmp_path):
    def run(c):
        return cdm.sweep(network(c), [0.3, 0.7], 1, {"2.bias": [[0, 0], [0, 1]]}, out=tmp_path)

    assert torch.equal(run(0.5).exponents, run(0.5).exponents)
    with pytest.raises(ValueError, match="differs in the field"):
        run(0.5 + 1e-12)
