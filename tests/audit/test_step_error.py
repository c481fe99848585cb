"""The error of a fixed step in a rate, against closed forms."""

import math

import numpy as np
import pytest

from torchcdm.audit.step_error import error_curve
from torchcdm.methods.catalogue import METHODS
from torchcdm.methods.tableau import Tableau

# A method that torchdiffeq lacks.
RALSTON = Tableau(order=2, nodes=(0, 2 / 3), stages=((), (2 / 3,)), weights=(1 / 4, 3 / 4))


@pytest.mark.parametrize("method", [METHODS["euler"], RALSTON, METHODS["heun3"], METHODS["rk4"]])
def test_as_many_stages_as_the_order_give_the_taylor_series_of_the_exponential(method):
    curve = error_curve(method)
    accurate = (curve.z > 0.01) & (curve.z < 0.9)
    z = curve.z[accurate]
    series = sum((-z) ** power / math.factorial(power) for power in range(method.order + 1))
    assert curve.errors[accurate] == pytest.approx(np.abs(np.log(series) / z + 1), abs=1e-11)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if not method.adaptive])
def test_every_fixed_step_has_a_safe_length_and_an_error_that_grows(name):
    curve = error_curve(METHODS[name])
    assert 1e-3 < curve.largest_safe_z < 3
    assert (np.diff(curve.errors) >= 0).all()
