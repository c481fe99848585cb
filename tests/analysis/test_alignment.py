"""The alignment index GALI, which is the volume of a `normalized` frame of unit columns."""

import numpy as np
import pytest
import torch

import torchcdm as cdm

SYSTEM = cdm.systems.HenonHeiles()


@torch.no_grad()
def gali(field, x0, t, frame0, **solver):
    return cdm.FrameEvolution(field, "normalized", **solver)(x0, t, frame0).volume


@pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])
def test_it_keeps_its_digits_far_below_1e_14(engine):
    t, rates = torch.linspace(0, 25, 11).double(), torch.tensor([1.0, -1.0])
    frame0 = torch.tensor([[1, 1], [1, -1]]).double() / 2**0.5
    found = gali(lambda x: rates * x, [0.0, 0.0], t, frame0, engine=engine)
    assert found[-1] < 1e-20
    np.testing.assert_allclose(found, 1 / torch.cosh(2 * t), rtol=1e-6)


def test_it_decays_at_the_gap_between_the_first_two_exponents_on_a_chaotic_orbit():
    x0 = SYSTEM.start(1 / 6, y=torch.linspace(-0.26, -0.24, 32, dtype=torch.float64))
    t = torch.tensor([0.0, 2000.0])
    rate = -gali(SYSTEM, x0, t, torch.eye(4)[:, :2], dt=0.02, engine="fused")[-1].log() / 2000
    exponents = cdm.lyapunov_spectrum(SYSTEM, x0, 2000, k=2, transient=0, dt=0.02).exponents
    assert abs(rate.median() + exponents.diff().median()) < 0.01
    assert rate.median().item() == pytest.approx(0.132, abs=0.012)


def test_it_stays_level_on_a_regular_orbit():
    t = torch.linspace(0, 10_000, 1001)
    found = gali(SYSTEM, SYSTEM.start(1 / 8, y=0.1), t, torch.eye(4)[:, :2], engine="fused")
    assert found.min() > 1e-3
    assert abs(found[750:].mean() / found[250:500].mean() - 1) < 0.1
