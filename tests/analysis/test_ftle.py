import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import torchcdm as cdm
from torchcdm.analysis import sizing


def forced(t, x):
    q, p = x.unbind(-1)
    return torch.stack([p, q - q**3 - 0.2 * p + 0.3 * torch.cos(t)], -1)


def by_differences(point, t0, duration, h=1e-5):
    def slope(t, x):
        return [x[1], x[0] - x[0] ** 3 - 0.2 * x[1] + 0.3 * math.cos(t)]

    def flow(x):
        return solve_ivp(slope, (t0, t0 + duration), x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]

    jacobian = [(flow(point + move) - flow(point - move)) / (2 * h) for move in h * np.eye(2)]
    return math.log(np.linalg.norm(jacobian, 2)) / abs(duration)


@pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])
@pytest.mark.parametrize("duration", [3, -3])
def test_a_grid_matches_differences_of_the_flow_map(engine, duration, device):
    points = torch.randn(2, 3, 2, dtype=torch.float64)
    found = cdm.ftle_field(forced, points.to(device), duration, t0=0.7, engine=engine)
    expected = [[by_differences(point, 0.7, duration) for point in row] for row in points.numpy()]
    np.testing.assert_allclose(found.cpu(), expected, atol=1e-6)


@given(st.lists(st.integers(-20, 20), min_size=4, max_size=4), st.sampled_from([-0.5, 0.3]))
def test_a_linear_flow_gives_the_norm_of_its_exponential(entries, duration):
    a = torch.tensor(entries, dtype=torch.float64).view(2, 2) / 10
    expected = math.log(np.linalg.norm(expm(duration * a.numpy()), 2)) / abs(duration)
    found = cdm.ftle_field(lambda x: x @ a.T, [0.0, 0.0], duration)
    assert found.shape == () and found.item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("duration", "rate"), [(5000, 2), (-5000, 3)])
def test_growth_far_beyond_the_largest_float_does_not_overflow(dtype, duration, rate):
    rates = torch.tensor([-3, 2], dtype=dtype)
    found = cdm.ftle_field(lambda x: rates * x, torch.zeros(2, dtype=dtype), duration)
    assert found.dtype == dtype and found.item() == pytest.approx(rate, rel=1e-4)


def test_a_map_gives_the_norm_of_the_product_of_its_jacobians():
    x, y, product = 0.1, 0.2, np.eye(2)
    for _ in range(7):
        x, y, product = 1 - 1.4 * x * x + y, 0.3 * x, [[-2.8 * x, 1], [0.3, 0]] @ product
    found = cdm.ftle_field(cdm.systems.Henon(), [[0.1, 0.2]], 7)
    assert found.tolist() == pytest.approx([math.log(np.linalg.norm(product, 2)) / 7])
    assert cdm.ftle_field(cdm.systems.Logistic(r=2), [0.5], 3).item() == -math.inf


def test_a_tuple_state_keeps_its_leading_axes():
    points = (torch.ones(2, 3, 1), torch.ones(2, 3, 2))
    found = cdm.ftle_field(lambda t, s: (-s[0], 0.5 * s[1]), points, 1)
    assert torch.allclose(found, torch.full((2, 3), 0.5), atol=1e-4)


def test_failed_points_in_several_chunks_are_nan_under_one_warning(monkeypatch):
    monkeypatch.setattr(sizing, "_MOST_ON_CPU", 2)
    with pytest.warns(RuntimeWarning, match="2 of 3 points have NaN") as caught:
        found = cdm.ftle_field(lambda x: x**2, [[1.0], [-1.0], [2.0]], 2, engine="fused")
    assert len(caught) == 1
    assert found.tolist() == pytest.approx([math.nan, -math.log(3), math.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("field", "points", "duration", "message"),
    [
        (forced, [0, 0], 0, "must not be zero"),
        (forced, [[0, math.nan]], 1, "points must be finite"),
        (forced, torch.zeros(0, 2), 1, "one or more states"),
        (cdm.systems.Henon(), [0, 0], -3, "cannot run backwards"),
        (cdm.systems.Henon(), [0, 0], 2.5, "must be whole"),
    ],
)
def test_bad_arguments_are_explained(field, points, duration, message):
    with pytest.raises(ValueError, match=message):
        cdm.ftle_field(field, points, duration)
