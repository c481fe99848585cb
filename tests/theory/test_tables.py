"""The closed forms in Das and Green's paper."""

import cmath
import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcdm as cdm
from torchcdm.systems import HarmonicOscillator, HenonHeiles, Lorenz


@pytest.fixture(params=["hamiltonian", "dissipative"])
def point(request):
    """A field, a state, and the stability matrix that the paper prints for it."""
    if request.param == "hamiltonian":
        x, y = 0.3, 0.5
        A = [[0, 0, 1, 0], [0, 0, 0, 1], [-1 - 2 * y, -2 * x, 0, 0], [-2 * x, -1 + 2 * y, 0, 0]]
        return HenonHeiles(), [x, y, 0.1, -0.1], np.array(A)
    x, y, z = 8.0, -3.0, 20.0
    return Lorenz(), [x, y, z], np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]])


def states_of(point, basis, dynamics="normalized"):
    field, x, A = point
    local = cdm.local_spectrum(field, x, basis)
    rho = cdm.pure_state(local.vectors.mT)
    motion = cdm.density_derivative(cdm.stability_matrix(field, x), rho, dynamics)
    return local.rates.numpy(), rho.numpy(), motion.numpy(), (A + A.T) / 2, (A - A.T) / 2


def close(found, expected):
    return np.allclose(found, expected, rtol=0, atol=1e-12)


def test_a_symmetric_state_only_turns(point):
    rates, rho, motion, plus, minus = states_of(point, "symmetric")
    assert close(rates, np.linalg.eigvalsh(plus)[::-1])
    assert close(motion, minus @ rho - rho @ minus)
    assert close(states_of(point, "symmetric", "rotation")[2], motion)
    assert close(states_of(point, "symmetric", "stretch")[2], 0)


def test_an_antisymmetric_state_only_stretches(point):
    rates, rho, motion, plus, _ = states_of(point, "antisymmetric")
    assert close(rates, np.einsum("ij,kji->k", plus, rho))
    assert close(motion, plus @ rho + rho @ plus - 2 * rates[:, None, None] * rho)
    assert close(rates, 0) == isinstance(point[0], HenonHeiles)


def test_an_eigenstate_of_the_stability_matrix_stands_still(point):
    rates, _, motion, plus, minus = states_of(point, "eigen")
    assert close(rates, np.sort(np.linalg.eigvals(plus + minus).real)[::-1])
    assert close(motion, 0)


def test_the_equation_of_motion_is_an_anticommutator_plus_a_commutator(point):
    A = torch.tensor(point[2])
    rho = cdm.maximally_mixed(torch.randn_like(A))
    plus, minus = (A + A.T) / 2, (A - A.T) / 2
    centred = plus - (plus @ rho).trace() * torch.eye(len(A)).double()
    expected = centred @ rho + rho @ centred + minus @ rho - rho @ minus
    assert_close(cdm.density_derivative(A, rho, "normalized"), expected)


def test_the_entropy_flow_is_n_times_the_rate_of_the_equal_mixture(point):
    field, x, A = point
    mixture = cdm.maximally_mixed(cdm.local_spectrum(field, x, "symmetric").vectors)
    expected = -41 / 3 if isinstance(field, Lorenz) else 0
    assert cdm.entropy_flow(field, x).item() == pytest.approx(expected)
    assert len(A) * cdm.expect(A, mixture).item() == pytest.approx(expected)
    assert close(cdm.local_spectrum(field, x, "cartesian").rates, A.diagonal())


@pytest.mark.parametrize("omega", [0.5, 1, 2])
@pytest.mark.parametrize("gamma", [0, 0.05, 1, 5])  # 1 is critical damping for ω = 0.5.
def test_the_oscillator_has_the_rates_of_the_second_table(omega, gamma):
    roots = {
        "symmetric": math.hypot(gamma, 1 - omega**2),
        "antisymmetric": 0,
        "eigen": cmath.sqrt(gamma**2 - 4 * omega**2).real,
    }
    for basis, root in roots.items():
        rates = cdm.local_spectrum(HarmonicOscillator(omega, gamma), [1, 0], basis).rates
        assert rates.tolist() == pytest.approx([(root - gamma) / 2, (-root - gamma) / 2], abs=1e-7)


def test_the_flow_direction_of_the_undamped_oscillator_takes_the_minus_sign(device):
    x, w2 = torch.randn(20, 2, dtype=torch.float64, device=device), 0.25
    q, p = x.T
    rate = (1 - w2) * w2 * p * q / (p**2 + w2**2 * q**2)
    found = cdm.local_spectrum(HarmonicOscillator(0.5), x, "conjugate").rates
    assert_close(found, torch.stack([-rate, rate], 1))


def test_the_conjugate_rates_of_the_damped_oscillator():
    x, w2, gamma = torch.randn(20, 2, dtype=torch.float64), 0.25, 0.05
    q, p = x.T
    force = w2 * q + gamma * p
    rates = [-force * ((1 - w2) * p + gamma * force), w2 * p * ((1 - w2) * q - gamma * p)]
    found = cdm.local_spectrum(HarmonicOscillator(0.5, gamma), x, "conjugate").rates
    assert_close(found, (torch.stack(rates) / (p**2 + force**2)).T)


def test_the_conjugate_rates_of_henon_heiles():
    state = 0.3 * torch.randn(20, 4, dtype=torch.float64)
    x, y, px, py = state.T
    first = 2 * y * (x + 2 * x * y) * px / (px**2 + (x + 2 * x * y) ** 2)
    second = -2 * y * (x**2 - y**2 + y) * py / (py**2 + (x**2 - y**2 + y) ** 2)
    found = cdm.local_spectrum(HenonHeiles(), state, "conjugate").rates
    assert_close(found, torch.stack([first, second, -first, -second], 1))
