"""Fixed steps that are too long for the method, anywhere in the run, or too short to count."""

import math

import pytest
import torch
from torch import stack

import torchcdm as cdm

both = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])


def decay(x):
    return -x


@pytest.mark.parametrize("method", ["euler", "midpoint", "heun3", "rk4", "heun2"])
@pytest.mark.parametrize("dt", [0.02, 0.3, 0.9, 1.4])
def test_a_step_is_warned_of_if_the_exponent_is_far_off_and_not_if_it_is_close(method, dt, recwarn):
    found = cdm.lyapunov_spectrum(decay, [1.0], 8 * dt, transient=0, method=method, dt=dt)
    error = abs(found.exponents.item() + 1)
    warned = any("too long" in str(warning.message) for warning in recwarn)
    assert warned if error > 0.05 else error > 0.03 or not warned


def test_the_step_that_a_warning_suggests_is_accurate():
    with pytest.warns(cdm.NumericalWarning) as caught:
        cdm.lyapunov_spectrum(decay, [1.0], 4, method="midpoint", dt=1)
    dt = float(str(caught[0].message).split("Use dt=")[1].split()[0])
    found = cdm.lyapunov_spectrum(decay, [1.0], 4, method="midpoint", dt=dt)
    assert found.exponents.item() == pytest.approx(-1, abs=2e-3)


def pulse(t, x):
    return -(1 + 25 * torch.exp(-(((t - 11.3) / 0.3) ** 2))) * x


def passage(x):
    """The same, with a clock for a variable."""
    return stack([pulse(x[1], x[0]), torch.ones_like(x[1])])


@both
@pytest.mark.parametrize(
    ("field", "start", "duration"),
    [
        (pulse, [1.0], 60),
        (passage, [1.0, 0.0], 20),
        (lambda t, x: -13 * (1 - t.cos()) * x, [1.0], 64 * math.pi),  # Calm after every block.
        (lambda x: -(x**3), [2.8], 20),
    ],
)
def test_a_step_that_is_too_long_for_part_of_the_run_is_warned_of(field, start, duration, engine):
    if engine == "torchdiffeq" and duration > 100:
        duration, field = duration / 4, lambda t, x: -13 * (1 - (4 * t).cos()) * x
    with pytest.warns(cdm.NumericalWarning, match="too long"):
        cdm.lyapunov_spectrum(field, start, duration, transient=0, dt=0.1, engine=engine)


@pytest.mark.parametrize(
    "call",
    [
        lambda: cdm.FrameEvolution(passage, "qr", dt=0.1)([1.0, 0.0], [0, 20]),
        lambda: cdm.DensityEvolution(pulse, dt=0.1)([1.0], [20, 0]),
        lambda: cdm.ftle_field(pulse, [[1.0], [2.0]], 20, dt=0.1),
        lambda: cdm.covariant_vectors(pulse, [1.0], [10, 20], transient=2, dt=0.1),
        lambda: cdm.StabilityRegularizer(pulse, "ftle", horizon=20, dt=0.1)([[1.0]]),
    ],
)
def test_every_call_looks_between_its_ends(call):
    with pytest.warns(cdm.NumericalWarning, match="too long"):
        call()


@both
@pytest.mark.parametrize("dt", [1e-20, 1e-300, 5e-324])
def test_more_steps_than_can_be_counted_are_refused(dt, engine):
    with pytest.raises(ValueError, match="too small to count"):
        cdm.lyapunov_spectrum(decay, [1.0], 1, dt=dt, engine=engine)
    with pytest.raises(ValueError, match="too small to count"):
        cdm.FrameEvolution(decay, method="dopri5", dt=dt, engine=engine)([1.0], [0, 1])


def test_a_step_that_float32_cannot_see_is_refused_or_warned_of():
    with pytest.raises(ValueError, match=r"too small to count.*float64"):
        cdm.lyapunov_spectrum(decay, torch.ones(1), 1, dt=1e-9)
    with pytest.warns(cdm.NumericalWarning, match="too small to count"):
        cdm.lyapunov_spectrum(decay, torch.ones(1), 1, dt=1e-6)


def test_a_field_that_hardly_moves_is_not_mistaken_for_a_tiny_step():
    found = cdm.lyapunov_spectrum(lambda x: 0 * x + 1e-12 * x.sin(), torch.ones(1), 100, dt=0.01)
    assert found.exponents.item() == pytest.approx(0, abs=1e-6)
