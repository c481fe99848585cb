import math

import pytest
import torch
from torch import nn

import torchcdm as cdm

LORENZ, START = cdm.systems.Lorenz(), [1.0, 1.0, 20.0]
both = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])


def cloud(size):
    return torch.tensor(START, dtype=torch.float64) + torch.randn(size, 3, dtype=torch.float64)


def test_two_standard_errors_cover_the_truth_without_being_loose(device):
    found = cdm.lyapunov_spectrum(LORENZ, cloud(512).to(device), 500, dt=0.01)
    top, error = found.exponents[:, 0], found.stderr[:, 0]
    assert ((top - 0.9056).abs() < 2 * error).double().mean() >= 0.9
    assert top.std() < error.mean() < 2.5 * top.std()
    assert found.kaplan_yorke.mean().item() == pytest.approx(2.06215, abs=2e-4)


def test_standard_errors_allow_for_slow_correlation():
    """The rate follows an AR(1) input with a memory of 100 steps."""
    rate = torch.zeros(20_000, 200, 1, dtype=torch.float64)
    for i in range(1, len(rate)):
        rate[i] = 0.99 * rate[i - 1] + 0.01 * torch.randn(200, 1)
    network = cdm.Map(lambda u, h: u.exp() * h, inputs=rate)
    found = cdm.lyapunov_spectrum(network, [0.0], 18_000)
    assert found.stderr.mean().item() == pytest.approx(found.exponents.std().item(), rel=0.25)


@both
@pytest.mark.parametrize(("second", "metre"), [(1e-7, 1e-9), (1e7, 1e9), (1e-7, 1e9)])
def test_the_defaults_do_not_depend_on_units(engine, second, metre):
    def scaled(t, x):
        return LORENZ(t, x / metre) * metre / second

    plain = cdm.lyapunov_spectrum(LORENZ, START, 1, engine="fused").exponents
    found = cdm.lyapunov_spectrum(scaled, [metre * v for v in START], second, engine=engine)
    torch.testing.assert_close(found.exponents * second, plain, atol=1e-5, rtol=0)


@both
@pytest.mark.parametrize("dt", [None, 0.01])
def test_each_variable_may_have_its_own_unit(engine, dt):
    units = torch.tensor([1e-6, 1, 1e4], dtype=torch.float64)
    duration = 2000 if engine == "fused" else 0.5
    found = cdm.lyapunov_spectrum(
        lambda x: LORENZ(0, x / units) * units, units, duration, dt=dt, engine=engine
    ).exponents
    assert found.sum().item() == pytest.approx(-41 / 3, abs=1e-3)
    assert engine != "fused" or found.tolist() == pytest.approx([0.9056, 0, -14.5723], abs=0.02)


def test_units_too_far_apart_give_nan_with_the_remedy():
    units = torch.tensor([1e-12, 1, 1e12], dtype=torch.float64)
    with pytest.warns(RuntimeWarning) as caught:
        found = cdm.lyapunov_spectrum(lambda x: LORENZ(0, x / units) * units, units, 50)
    assert found.exponents.isnan().all() and "Rescale" in str(caught[0].message)


@both
def test_a_state_at_rest_can_be_switched_on(engine):
    found = cdm.lyapunov_spectrum(
        lambda t, x: -(x**3) - x + (t > 1), [0.0], 5, transient=15, engine=engine
    )
    assert found.exponents.item() == pytest.approx(-3 * 0.6823278**2 - 1, abs=1e-5)


@pytest.mark.parametrize("dt", [None, 0.01])
def test_float32_does_not_drift_over_a_long_run(dt, device):
    found = cdm.lyapunov_spectrum(LORENZ, torch.tensor(START, device=device), 2e4, dt=dt)
    assert found.exponents.dtype == torch.float32 and found.exponents.device.type == device.type
    assert found.exponents.tolist() == pytest.approx([0.9056, 0, -14.5723], abs=0.006)


@pytest.mark.parametrize("dt", [None, 0.01])
@pytest.mark.parametrize("field", [LORENZ, cdm.systems.Duffing(), cdm.systems.Lorenz96(20)])
def test_a_member_has_the_same_bits_alone_and_in_a_batch(field, dt):
    n = {"Lorenz": 3, "Duffing": 2, "Lorenz96": 20}[type(field).__name__]
    x = torch.randn(11, n, dtype=torch.float64)
    x[3] *= 1e200
    with pytest.warns(RuntimeWarning, match="diverged"):
        together = cdm.lyapunov_spectrum(field, x, 60, dt=dt, engine="fused")
    for i in (0, 2, 10):
        alone = cdm.lyapunov_spectrum(field, x[i], 60, dt=dt, engine="fused")
        assert torch.equal(alone.exponents, together.exponents[i])
        assert torch.equal(alone.stderr, together.stderr[i])


def test_the_top_exponents_are_those_of_the_full_spectrum():
    full, top = (cdm.lyapunov_spectrum(LORENZ, START, 15, dt=0.01, k=k) for k in (3, 2))
    torch.testing.assert_close(top.exponents, full.exponents[:2], atol=1e-8, rtol=0)
    assert top.kaplan_yorke.isnan()
    assert top.history.shape == (len(top.history_t), 2) and top.history_t[-1] == 15
    assert torch.equal(top.history[-1], top.exponents)


class Scaled(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.gain = nn.Linear(1, 1), 1.0
        self.register_buffer("leak", torch.zeros(1))
        self.half_gain = self.gain / 2

    def forward(self, t, x, extra=0.0):
        return self.gain * self.layer(x[:, :1]) - self.leak * x + extra * x


@both
def test_params_vary_parameters_buffers_attributes_and_keywords(engine):
    field = Scaled()
    params = {"layer.weight": [1, 2], "gain": [3, -1], "leak": [[0.5], [1]], "extra": 0.25}
    found = cdm.lyapunov_spectrum(field, [0.0], 1, params=params, engine=engine)
    assert found.exponents.flatten().tolist() == pytest.approx([2.75, -2.75])
    assert field.gain == 1 and field.leak == 0 and isinstance(field.layer.weight, nn.Parameter)


def test_a_step_that_is_too_long_is_warned_of():
    with pytest.warns(RuntimeWarning, match="too long"):
        cdm.lyapunov_spectrum(lambda x: -25 * x, [1.0], 1, dt=0.1)


def test_a_chaotic_map_that_round_off_makes_periodic_is_warned_of():
    with pytest.warns(RuntimeWarning, match="fall into a cycle"):
        cdm.lyapunov_spectrum(cdm.systems.Logistic(3.9), torch.tensor(0.3), 100_000)


def test_progress_goes_to_standard_error(capsys):
    cdm.lyapunov_spectrum(LORENZ, START, 0.1, dt=0.01, progress=True)
    captured = capsys.readouterr()
    assert "100%" in captured.err and not captured.out


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"x0": [1.0, 2.0]}, r"\(2,\)"),
        ({"x0": [1.0, math.nan, 2.0]}, "x0 must be finite"),
        ({"x0": "start"}, "x0 must be a tensor"),
        ({"x0": [[1.0, 2.0], [3.0]]}, "x0 must be a tensor"),
        ({"x0": []}, "x0 holds no states"),
        ({"x0": [1j, 1, 1]}, "x0 is complex"),
        ({"field": cdm.systems.Lorenz}, "instance"),
        ({"k": 4}, "k must be at most the state's 3"),
        ({"k": 1.5}, "k must be an integer"),
        ({"duration": -1}, "duration must be positive"),
        ({"duration": math.inf}, "duration must be finite"),
        ({"transient": -1}, "transient must be zero or positive"),
        ({"rtoll": 1e-3}, "Did you mean 'rtol'"),
        ({"method": "rk45"}, "Did you mean 'rk4'"),
        ({"method": "rk4"}, "needs dt"),
        ({"engine": "fast"}, "engine='fast' is not known"),
        ({"params": {"roh": [1.0]}}, "Did you mean 'rho'"),
        ({"params": {"rho": [1, 2], "sigma": [1, 2, 3]}}, "has 2.*has 3"),
        ({"field": Scaled(), "x0": [0.0], "params": {"half_gain": [1, 2]}}, "did not read"),
        ({"field": cdm.systems.Henon(), "x0": [0, 0], "duration": 2.5}, "must be whole"),
        ({"field": cdm.systems.Henon(), "x0": [0, 0], "dt": 0.1}, "no use for dt"),
        ({"field": lambda x: -x, "x0": torch.ones(10**5)}, "GiB.*k="),
    ],
)
def test_bad_input_is_named(change, words):
    with pytest.raises((ValueError, TypeError), match=words):
        cdm.lyapunov_spectrum(**({"field": LORENZ, "x0": START, "duration": 1} | change))
