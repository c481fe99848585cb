"""Fixed steps with no kernel: graphs, waits, gradients and falling back."""

import pytest
import torch
from torch import nn

import torchcdm as cdm
from tests.devices.networks import mlp
from tests.devices.simulated import device
from tests.devices.simulated.device import CPU, GPU
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.fields import bind
from torchcdm.methods import Solver

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
F64 = torch.float64


def on_both(job):
    """Assert that a job gives the CPU's results."""
    results = []
    for place in GPU, CPU:
        torch.manual_seed(0)
        results.append(job(place))
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9, equal_nan=True, check_device=False)
    return results[0]


def spectrum_of(field, x, duration, **options):
    found = cdm.lyapunov_spectrum(field, x, duration, transient=0, engine="torchdiffeq", **options)
    return found.exponents, found.status


def costs_of_steps(machine, field, x, counts, period):
    """The launches and waits of one advance over each number of steps, after a first one."""
    with torch.no_grad():
        system, x = bind(field, x)
        state = Tangent.start(x, torch.eye(3).to(x))
        state.control[:, 2] = period
        engine = select_engine(system, Task(), Solver(dt=0.01), state, 0, 1)
        costs = []
        for steps in (counts[0], *counts):
            machine.reset_counts()
            engine.advance(state, 0, steps / 100)
            costs.append((machine.launches, machine.waits))
    return costs[1:]


def test_a_step_and_a_factoring_are_one_launch_each_with_no_wait(machine):
    network, x = mlp()
    short, long = costs_of_steps(machine, network.to(GPU), x.to(GPU), (8, 64), period=4)
    assert long[0] - short[0] == 56 + 56 // 4
    assert long[1] == short[1] <= 6


def test_a_field_that_cannot_be_traced_has_no_waits_but_its_own(machine, monkeypatch):
    monkeypatch.setattr("torchcdm.engines.eager.engine.replayed", lambda *_: None)
    x = torch.randn(2, 3).to(GPU)
    short, long = costs_of_steps(machine, lambda t, x: -x * t, x, (2, 6), period=64)
    assert long[1] == short[1]


@pytest.mark.parametrize("times", [[0.5, 1.3, 2], [2, 1.3, 0.5]])
def test_a_field_hears_the_time_of_each_stage(times):
    def job(place):
        evolve = cdm.FrameEvolution(lambda t, x: (t * x.roll(1, -1)).sin(), "linear", dt=0.05)
        path = evolve(torch.randn(2, 3, dtype=F64).to(place), times, torch.eye(3).to(place, F64))
        return path.x, path.frame

    on_both(job)


def test_members_that_diverge_leave_the_others_alone():
    def job(place):
        x, a = torch.ones(3, 1, dtype=F64).to(place), torch.tensor([-1, 9, -2.0]).to(place)
        with pytest.warns(cdm.NumericalWarning, match="diverged"):
            return spectrum_of(lambda x, a: a * x**3, x, 0.5, dt=0.01, params={"a": a})

    assert on_both(job)[1].tolist() == [0, cdm.Status.DIVERGED, 0]


def test_a_training_loop_captures_once_and_sees_its_new_weights(machine):
    def job(place):
        network, x = mlp(F64, width=8)
        network, x, losses = network.to(place), x.to(place), []
        penalty = cdm.StabilityRegularizer(
            network, "spectrum", target=[0, -1, -2], k=3, horizon=0.5, dt=0.05, engine="torchdiffeq"
        )
        for _ in range(3):
            loss = penalty(x)
            weights = list(network.parameters())
            for weight, gradient in zip(weights, torch.autograd.grad(loss, weights), strict=True):
                weight.data.sub_(gradient / 10)
            losses.append(loss.detach())
            captures.append(machine.captures)
        return losses

    captures = []
    on_both(job)
    # A step and a factoring: for the transient, and for the horizon forwards and backwards.
    assert captures[:3] == [6, 6, 6]


def test_gradients_reach_a_maps_inputs_and_can_be_differentiated_again():
    def job(place):
        cell = nn.GRUCell(2, 3).to(place, F64)
        inputs = torch.randn(20, 2, 2, dtype=F64).to(place).requires_grad_()
        x = torch.randn(2, 3, dtype=F64).to(place).requires_grad_()
        penalty = cdm.StabilityRegularizer(
            cdm.Map(cell, inputs), "spectrum", target=[0, 0], k=2, horizon=16, engine="torchdiffeq"
        )
        loss = penalty(x)
        first = torch.autograd.grad(loss, [inputs, x, cell.weight_hh], retain_graph=True)
        (of_x,) = torch.autograd.grad(loss, x, create_graph=True)
        return first, torch.autograd.grad(of_x.square().sum(), cell.weight_hh)

    on_both(job)


def test_an_operation_that_waits_is_left_out_of_graphs_in_silence(machine):
    def job(place):
        identity = torch.eye(2).to(place, F64)

        def field(x):
            return -torch.linalg.solve(identity + x[:, None] * x[..., None], x[..., None])[..., 0]

        return spectrum_of(field, torch.randn(3, 2, dtype=F64).to(place), 0.4, dt=0.05)

    on_both(job)
    assert machine.captures == 1  # Only the factoring.


def refuse(self, **options):
    raise RuntimeError("CUDA error: out of memory")


@pytest.mark.parametrize(
    ("method", "broken", "message"),
    [("capture_begin", refuse, "out of memory"), ("replay", lambda self: None, "results differ")],
)
def test_a_graph_that_fails_falls_back_with_a_warning(method, broken, message, monkeypatch):
    monkeypatch.setattr(device.CUDAGraph, method, broken)
    with pytest.warns(cdm.NumericalWarning, match=message):
        on_both(lambda place: spectrum_of(torch.sin, torch.ones(2).to(place, F64), 0.4, dt=0.05))
