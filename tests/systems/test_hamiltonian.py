import math

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchcdm as cdm
from torchcdm.systems import Hamiltonian, HenonHeiles


def for_one_member(q, p):
    return (p @ p + q.norm() ** 2) / 2 + q[0] ** 2 * q[1] - q[1] ** 3 / 3


def for_a_batch(q, p):
    return (p**2 + q**2).sum(1, keepdim=True) / 2 + q[:, :1] ** 2 * q[:, 1:] - q[:, 1:] ** 3 / 3


def with_a_branch(x, offset=1.0):
    return HenonHeiles().energy(x) + (offset if x[0] > 0 else 0)


def in_place(x):
    x *= 2
    return HenonHeiles().energy(x / 2)


class Counting(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, q, p):
        self.calls += 1
        return for_a_batch(q, p)


ENERGIES = [for_one_member, for_a_batch, HenonHeiles().energy, with_a_branch, in_place, Counting()]


@pytest.mark.parametrize("energy", ENERGIES)
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_every_way_to_write_an_energy_gives_hamiltons_equations(energy, mode):
    for shape in [(4,), (1, 4), (2, 4), (4, 4), (3, 2, 4)]:
        with mode():
            x = torch.randn(shape, dtype=torch.float64)
            velocity = Hamiltonian(energy)(0.0, x)
        assert_close(velocity, HenonHeiles()(0.0, x))
        assert mode is torch.enable_grad or not velocity.requires_grad


@pytest.mark.parametrize("energy", ENERGIES)
def test_every_way_to_write_an_energy_gives_the_stability_matrix(energy, device):
    x = torch.randn(4, 4, dtype=torch.float64, device=device)
    with torch.no_grad():
        A = cdm.stability_matrix(Hamiltonian(energy).to(device), x)
    assert_close(A, cdm.stability_matrix(HenonHeiles(), x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("prepare", [lambda net: net, torch.jit.script])
def test_a_learned_energy_keeps_volume_and_can_be_trained(prepare):
    net = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1, bias=False)).double()
    field, x = Hamiltonian(prepare(net)), torch.randn(5, 4, dtype=torch.float64)
    assert len(list(field.parameters())) == 3
    by_q, by_p = torch.autograd.functional.jacobian(lambda x: net(x).sum(), x).chunk(2, 1)
    for _ in range(4):  # TorchScript changes its graph after the first calls.
        assert_close(field(0.0, x), torch.cat([by_p, -by_q], 1))
    assert cdm.entropy_flow(field, x).abs().max() < 1e-14
    assert cdm.local_spectrum(field, x, "antisymmetric").rates.abs().max() < 1e-12

    def loss():
        return cdm.local_spectrum(field, x, "symmetric").rates[:, 0].sum()

    weight = next(field.parameters())
    slope, before = torch.autograd.grad(loss(), weight)[0][0, 0].item(), loss().item()
    with torch.no_grad():
        weight[0, 0] += 1e-7
    assert slope == pytest.approx((loss().item() - before) / 1e-7, rel=1e-4)


def test_the_upright_pendulum_has_the_exponents_of_its_saddle():
    pendulum = Hamiltonian(lambda q, p: p**2 / 2 + 4 * torch.cos(q))
    spectrum = cdm.lyapunov_spectrum(pendulum, [0.0, 0.0], 1, transient=4, dt=0.05)
    assert spectrum.exponents.tolist() == pytest.approx([2, -2], abs=1e-4)


@pytest.mark.parametrize(
    ("energy", "message"),
    [
        (lambda q, p: q**2 + p**2, "one number for each state"),
        (lambda q, p: p @ p - math.cos(q[0]), "cuts its gradient"),
        (lambda q, p: p @ p + torch.tensor([q[0], q[1]]).sum(), "cuts its gradient"),
        (lambda t, x: x @ x, r"takes \(t, x\)"),
        (lambda p, q: p @ p, r"takes \(p, q\)"),
        (3.0, "function or a module"),
    ],
)
def test_an_energy_that_would_give_a_wrong_force_is_refused(energy, message):
    with pytest.raises((cdm.FieldError, TypeError), match=message):
        Hamiltonian(energy)(0.0, torch.ones(3, 4))


def test_an_odd_state_is_refused():
    with pytest.raises(ValueError, match="even length"):
        Hamiltonian(for_one_member)(0.0, torch.ones(3))


@pytest.mark.parametrize("cut", [torch.detach, lambda q: q.data, torch.no_grad()(torch.clone)])
def test_a_cut_is_refused_only_if_it_changes_the_force(cut):
    start = torch.tensor([1.0, 0.0])
    with pytest.raises(cdm.FieldError, match="cuts its gradient"):
        cdm.systems.Hamiltonian(lambda q, p: p**2 + q**2 + cut(q) ** 4)(0.0, start)
    shifted = cdm.systems.Hamiltonian(lambda q, p: p**2 + (q - cut(q)).exp().log() + cut(q))
    assert shifted(0.0, start).tolist() == [0, -1]
    assert cdm.stability_matrix(shifted, start).tolist() == [[0, 2], [0, 0]]
