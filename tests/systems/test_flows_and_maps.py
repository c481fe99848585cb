import math
import warnings

import pytest
import torch
from torch.testing import assert_close

import torchcdm as cdm
from torchcdm import systems

# Each flow at t = π and x = (2, 3, ...), worked out from its equations.
VALUES = [
    (systems.HarmonicOscillator(gamma=0.1), [3, -0.8]),
    (systems.HenonHeiles(), [4, 5, -14, 2]),
    (systems.Lorenz(), [10, 45, 6 - 32 / 3]),
    (systems.Lorenz96(n=5), [-6, 1, 13, 15, -8]),
    (systems.Chua(), [9 * (1 + 13 / 7), 3, -300 / 7]),
    (systems.Rossler(), [-7, 2.6, -14.6]),
    (systems.Duffing(), [3, -6.9]),
]


@pytest.mark.parametrize(("flow", "value"), VALUES)
def test_flows_keep_their_precision_and_take_any_leading_axes(flow, value, device):
    x = torch.arange(2, 2 + len(value), dtype=torch.float64, device=device)
    assert flow.float().double()(math.pi, x).tolist() == pytest.approx(value, rel=1e-14)
    batch = x * torch.rand(2, 3, 1, device=device)
    assert_close(flow(1.0, batch)[1, 2], flow(1.0, batch[1, 2]))
    assert flow(x[0], x.float()).dtype == torch.float32


@pytest.mark.parametrize(
    ("system", "x0", "duration", "published"),
    [
        (systems.Henon(), [0, 0], 2000, [0.419, -1.623]),
        (systems.Logistic(), 0.3, 2000, [math.log(2)]),
    ],
)
def test_maps_have_their_published_spectra(system, x0, duration, published):
    exponents = cdm.lyapunov_spectrum(system, x0, duration).exponents
    assert exponents.tolist() == pytest.approx(published, abs=0.03)


def test_a_constant_can_be_learned():
    lorenz = systems.Lorenz(sigma=torch.nn.Parameter(torch.tensor(10.0)))
    cdm.entropy_flow(lorenz, [1.0, 2.0, 3.0]).backward()
    assert [p.grad.item() for p in lorenz.parameters()] == [-1]


def test_henon_heiles_starts_at_the_energy_asked_for():
    system = systems.HenonHeiles()
    with warnings.catch_warnings(action="error"):
        x = system.start([[1 / 12], [1 / 6]], [0.1, -0.25, 0], py=0.05)
    assert x.shape == (2, 3, 4) and (x[..., 0] == 0).all() and (x[..., 2] > 0).all()
    assert system.energy(x).flatten().tolist() == pytest.approx([1 / 12] * 3 + [1 / 6] * 3, 1e-14)
    assert system.start(1 / 6, -0.5).tolist() == pytest.approx([0, -0.5, 0, 0], abs=1e-7)


@pytest.mark.parametrize(("energy", "y"), [(0.1667, 0.0), (0.1, 1.5)])
def test_a_start_that_can_escape_warns(energy, y):
    with pytest.warns(RuntimeWarning, match="escape"):
        systems.HenonHeiles().start(energy, y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: systems.HenonHeiles().start(0.01, 0.5), "too low"),
        (lambda: systems.HenonHeiles().start(math.nan, 0), "finite"),
        (lambda: systems.Lorenz(rho="28"), "rho must be one real number"),
        (lambda: systems.Lorenz(rho=torch.ones(2)), "params="),
        (lambda: systems.Lorenz96(n=3), "at least 4"),
        (lambda: systems.Lorenz96()(0, torch.ones(8)), "40 coordinates"),
        (lambda: cdm.stability_matrix(systems.Lorenz(), [1, 2]), "3 coordinates"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
