"""Threads that share one orbit, and the choice of torch's own kernels."""

import pytest
import torch
from torch import nn

import torchcdm as cdm
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.fields import bind
from torchcdm.methods import Solver


@pytest.fixture
def threads():
    yield torch.set_num_threads
    torch.set_num_threads(1)


def ring(x):
    return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8


def engine_for(field, x, k, **options):
    with torch.no_grad():
        system, x = bind(field, x)
        state = Tangent.start(x, torch.eye(system.n, k, dtype=x.dtype))
        return select_engine(system, Task(), Solver(**options), state, 0, 100)


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"rtol": 1e-6}])
def test_a_team_of_threads_gives_the_bits_of_one(options, threads):
    x = 8 * torch.rand(1000, dtype=torch.float64)
    alone = cdm.lyapunov_spectrum(ring, x, 1, k=7, engine="fused", **options)
    threads(3)
    assert engine_for(ring, x, 7, **options).kernel.source.team == 3
    shared = cdm.lyapunov_spectrum(ring, x, 1, k=7, engine="fused", **options)
    assert torch.equal(shared.exponents, alone.exponents)


def test_a_team_stops_together_when_its_orbit_diverges(threads):
    threads(2)
    with pytest.warns(cdm.NumericalWarning, match="diverged"):
        found = cdm.lyapunov_spectrum(
            lambda x: ring(x) + x**3, 3 + torch.rand(2000), 1, k=8, engine="fused"
        )
    assert found.status == cdm.Status.DIVERGED


@pytest.mark.filterwarnings("error")
def test_a_batch_on_a_wide_network_takes_torchs_kernels_in_silence():
    net = nn.Sequential(nn.Linear(4, 700), nn.Tanh(), nn.Linear(700, 700), nn.Linear(700, 4))
    assert engine_for(net, torch.randn(256, 4), 1, dt=0.1).name == "torchdiffeq"
    assert engine_for(net, torch.randn(4), 4, dt=0.1).name == "fused"
