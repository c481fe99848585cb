"""An explicit run that stiffness holds back says so. Any warning is an error in these tests."""

import pytest
import torch

import torchcdm as cdm
from tests.methods.test_stiff import linear, robertson, start, van_der_pol

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")

NAMES_THE_OPTION = "stiff.*method='stiff'"


@pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])
@pytest.mark.parametrize(
    ("field", "x0", "duration"),
    [
        (van_der_pol, torch.tensor([2.0, 0.0]), 1e5),
        (robertson, start(1, 0, 0), 1e5),
        (linear(-1, -1e6), start(0, 0), 1e3),
        (lambda t, x: -1e6 * (x - t.cos()), start(0), 1e3),
    ],
)
def test_it_warns_before_a_run_of_a_billion_steps(field, x0, duration, engine):
    with pytest.raises(cdm.NumericalWarning, match=NAMES_THE_OPTION):
        cdm.lyapunov_spectrum(field, x0, duration, engine=engine)


def test_a_trajectory_with_one_stiff_member_warns_once():
    with pytest.warns(cdm.NumericalWarning, match=NAMES_THE_OPTION) as caught:
        cdm.trajectory(van_der_pol, start(2, 0), [0, 100], params={"mu": [1, 1000, 5]})
    assert len(caught) == 1


def test_stiffness_that_sets_in_late_is_reported():
    def field(t, x):
        return -(1 + 2e4 * (t - 50).sigmoid()) * (x - t.cos())

    with pytest.warns(cdm.NumericalWarning, match=NAMES_THE_OPTION):
        cdm.lyapunov_spectrum(field, start(0), 100, engine="fused")


def hindmarsh_rose(s):
    x, y, z = s
    return torch.stack([y - x**3 + 3 * x**2 - z + 3, 1 - 5 * x**2 - y, 0.006 * (4 * (x + 1.6) - z)])


@pytest.mark.parametrize(
    ("field", "x0", "options"),
    [
        (cdm.systems.Lorenz(), start(1, 1, 20), {"params": {"rho": [0.5, 10, 28]}}),
        (cdm.systems.Lorenz(rho=10), start(1, 1, 20), {"k": 1}),
        (hindmarsh_rose, start(-1.6, -12, 3.5), {}),
        (van_der_pol, start(2, 0), {"params": {"mu": [10]}}),
        (van_der_pol, start(2, 0), {"params": {"mu": [1]}, "method": "bosh3"}),
    ],
)
def test_long_ordinary_runs_are_silent(field, x0, options):
    result = cdm.lyapunov_spectrum(field, x0, 1e4, engine="fused", **options)
    assert not result.status.any()
