"""The tests of an exponent's sign, on growth that is given in closed form."""

import pytest
import torch

from torchcdm.analysis.diagnosis.checks import check_drift
from torchcdm.analysis.diagnosis.exponents import read_exponents

TIMES = torch.linspace(0, 1000, 65, dtype=torch.float64)


def read(log_growth, solver_error=0.0):
    """Of one member, whose orbit has frequency 1."""
    history = (log_growth(TIMES[1:]) / TIMES[1:])[:, None, None]
    return read_exponents(TIMES, history, TIMES.new_ones(1), TIMES.new_tensor([solver_error]))


@pytest.mark.parametrize("rate", [-1, -0.02, 0.02, 1])
def test_exponential_growth_has_the_sign_of_its_rate(rate):
    exponents = read(lambda t: rate * t + t.sin())
    assert exponents.is_positive.item() == (rate > 0)
    assert exponents.is_negative.item() == (rate < 0)
    assert not check_drift(exponents).failed


@pytest.mark.parametrize("power", [-2, -1, 0, 1, 2])
def test_a_power_of_time_has_no_sign(power):
    exponents = read(lambda t: power * t.log1p())
    assert not exponents.is_positive and not exponents.is_negative
    assert exponents.is_within_shear.item() == (power < 2)


def test_growth_that_ends_is_not_positive_whatever_its_mean():
    exponents = read(lambda t: t.clamp(max=900))
    assert exponents.value > exponents.margin
    assert exponents.has_stopped_growing and not exponents.is_positive
    assert check_drift(exponents).failed


def test_growth_within_the_solvers_error_has_no_sign():
    assert not read(lambda t: 0.05 * t, solver_error=0.06).is_positive
    assert not read(lambda t: -0.05 * t, solver_error=0.06).is_negative
