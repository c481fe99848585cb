"""Numerical error that could pass for dynamics is named, and true dynamics is left in peace."""

import math

import pytest
import torch
from torch import cat, stack

import torchcdm as cdm
from torchcdm import systems


def kepler(u):
    return cat([u[2:], -u[:2] / (u[:2] * u[:2]).sum() ** 1.5])


def apocentre(e, dtype=torch.float64):
    return torch.tensor([1 + e, 0, 0, ((1 - e) / (1 + e)) ** 0.5], dtype=dtype)


@pytest.mark.parametrize(
    ("start", "options"),
    [
        (apocentre(0.9, torch.float32), {}),
        (apocentre(0.9, torch.float32), {"k": 1}),
        (apocentre(0.999), {}),
        (apocentre(0.8), {"rtol": 1e-4}),
    ],
)
def test_an_integrable_orbit_is_never_chaotic(start, options):
    with pytest.warns(cdm.NumericalWarning, match="numerical error"):
        report = cdm.diagnose(kepler, start, 2000, **options)
    assert report.verdict == "undecided" and "numerical error" in report.reason


def test_the_growth_that_eulers_method_gives_an_oscillator_is_not_trusted():
    with pytest.warns(cdm.NumericalWarning, match="numerical error.*smaller dt"):
        cdm.lyapunov_spectrum(systems.HarmonicOscillator(1), [1.0, 0], 250, method="euler", dt=0.05)


def test_shear_beside_true_chaos_is_not_hyperchaos():
    def field(u):
        return cat([systems.Lorenz()(0, u[:3]) / 8, kepler(u[3:])])

    start = cat([torch.tensor([1.0, 1, 20]), apocentre(0.9, torch.float32)])
    with pytest.warns(cdm.NumericalWarning, match="λ2 .* numerical error"):
        assert cdm.diagnose(field, start, 2000).verdict != "hyperchaotic"


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("field", "start", "duration"),
    [
        (systems.Lorenz(), [1, 1, 20], 30),
        (systems.Rossler(), [1, 1, 0], 1000),
        (systems.HenonHeiles(), [0, -0.25, 0.4208, 0], 5000),
        (systems.Duffing(), [0.1, 0.25], 500),
    ],
)
def test_true_chaos_survives_in_silence(field, start, duration, dtype):
    starts = torch.tensor(start, dtype=dtype) * (1 + 1e-3 * torch.randn(16, 1, dtype=dtype))
    found = cdm.lyapunov_spectrum(field, starts, duration)
    assert found.exponents[:, 0].median() > 0.02


@pytest.mark.parametrize("k", [1, 4])
def test_energy_that_drifts_in_float32_is_warned_of(k):
    start = torch.tensor([0, -0.25, 0.4208, 0])
    with pytest.warns(cdm.NumericalWarning, match="energy.*float64"):
        cdm.lyapunov_spectrum(systems.HenonHeiles(), start, 1.5e5, k=k)
    # One orbit may stick to an island for much of the run.
    starts = start.double() + 1e-9 * torch.randn(4, 4, dtype=torch.float64)
    found = cdm.lyapunov_spectrum(systems.HenonHeiles(), starts, 1e5, k=k)
    assert found.exponents[:, 0].mean().item() == pytest.approx(0.047, abs=0.015)


def seasonal_epidemic(t, u, infectivity=500.0):
    s, i = u
    infections = infectivity * (1 + 0.4 * torch.cos(math.tau * t)) * s * i
    return stack([0.01 * (1 - s) - infections, infections - 50.01 * i])


def predator_and_prey(u):
    x, y = u
    return stack([x * (1 - x / 200) - x * y / (1 + x), y * (x / (1 + x) - 0.2)])


@pytest.mark.parametrize(
    ("field", "start", "duration"),
    [
        (seasonal_epidemic, torch.tensor([0.1, 0.001]), 100),
        (predator_and_prey, [1.0, 1.0], 30_000),
        (lambda u: stack([u[0] * (1 - u[1]), u[1] * (u[0] - 1)]), torch.tensor([130.0, 1]), 3000),
        (cdm.Map(lambda x: x * torch.exp(9 * (1 - x))), [0.3], 1000),
    ],
)
def test_a_population_that_underflows_and_would_return_is_warned_of(field, start, duration):
    with pytest.warns(cdm.NumericalWarning, match="underflow.*logarithms"):
        assert cdm.diagnose(field, start, duration).verdict == "undecided"


@pytest.mark.parametrize(
    ("field", "start", "duration"),
    [
        (lambda t, u: seasonal_epidemic(t, u, 42.0), torch.tensor([1.0, 0.001]), 64),
        (lambda x: x * torch.tensor([0.01, -1.0]), [0.0, 1.0], 1000),
        (
            lambda u: cat([systems.Lorenz()(0, u[:3]), (u[:1] / 4 - 1) * u[3:]]),
            [1.0, 1, 20, 1],
            2000,
        ),
        (lambda t, x: -50 * x + (t % 40 < 1), [1.0], 400),
        (
            cdm.Map(lambda x: (torch.tensor([[1.2, -1], [1, -0.5]]).to(x) @ x + 0.1).relu()),
            [1, 0],
            500,
        ),
    ],
)
def test_a_variable_that_truly_dies_out_may_underflow(field, start, duration):
    assert cdm.lyapunov_spectrum(field, start, duration).status == cdm.Status.OK


def test_the_tent_map_is_said_to_be_beyond_floats():
    tent = cdm.Map(lambda x: torch.where(x < 0.5, 2 * x, 2 - 2 * x))
    report = cdm.diagnose(tent, [4 - math.pi], 10_000)
    assert report.verdict == "undecided" and "floats cannot follow" in report.reason
    assert report.spectrum.exponents.item() == pytest.approx(math.log(2))


def test_spent_digits_are_warned_of_where_they_change_an_exponent():
    def step(s):
        return stack([2 * s[0] % 1, torch.where(s[0] < 0.5, 0.2, 0.4) * s[1] + s[0]])

    with pytest.warns(cdm.NumericalWarning, match="floats cannot follow"):
        cdm.lyapunov_spectrum(cdm.Map(step), [4 - math.pi, 0.3], 2000)


def driven_pendulum(s):
    torque = 0.9 * s[2].cos() - s[0].sin() - 0.5 * s[1]
    return stack([s[1], torque, torch.full_like(s[0], 2 / 3)])


def test_a_clock_in_float32_gives_the_drives_period_until_it_is_too_large():
    report = cdm.diagnose(driven_pendulum, torch.tensor([0.2, 0, 0]), 1e4)
    period = float(report.reason.split("period ")[1].split(",")[0])
    assert period == pytest.approx(3 * math.pi, abs=1e-3)
    with pytest.warns(cdm.NumericalWarning, match="angle has grown"):
        assert cdm.diagnose(driven_pendulum, torch.tensor([0.2, 0, 0]), 1e5).verdict == "undecided"


def test_an_epidemic_has_no_period_that_its_seasons_lack():
    def measles(t, u):
        s, e, i = u
        infections = 1800 * (1 + 0.28 * torch.cos(math.tau * t)) * s * i
        return stack([0.02 - 0.02 * s - infections, infections - 35.86 * e, 35.84 * e - 100.02 * i])

    assert "period" not in cdm.diagnose(measles, torch.tensor([0.06, 0.001, 0.001]), 300).reason


@pytest.mark.parametrize("steps", [1000, 10_000])
def test_error_bars_cover_crowded_exponents(steps):
    rates = -torch.logspace(-3, -1, 64, dtype=torch.float64)
    model = cdm.Map(lambda u, h: rates.exp() * h + u, inputs=torch.randn(12_000, 1).double())
    found = cdm.lyapunov_spectrum(model, torch.zeros(64).double(), steps, k=4)
    assert ((found.exponents - rates[:4]).abs() < 2 * found.stderr).all()


def test_error_bars_stay_tight_once_the_frame_has_lined_up():
    found = cdm.lyapunov_spectrum(lambda x: x * torch.tensor([-1.0, -2, -3]), [1.0, 1, 1], 200, k=2)
    assert (found.stderr < 1e-8).all()


@pytest.mark.filterwarnings("error")
def test_chaos_that_ends_within_the_run_is_not_put_down_to_numerical_error():
    """Below ρ = 24.06, Lorenz's orbits wander chaotically before they come to rest."""
    rho = torch.linspace(19, 21, 300, dtype=torch.float64)
    found = cdm.lyapunov_spectrum(
        cdm.systems.Lorenz(), [1.0, 1.0, 20.0], 50, params={"rho": rho}, dt=0.005
    )
    late = found.history[-1, :, 0] * 50 - found.history[-9, :, 0] * found.history_t[-9]
    assert ((found.exponents[:, 0] > 0.3) & (late < 0)).any()
