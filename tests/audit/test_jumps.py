"""Jumps that a run could not locate are warned of. Fields that are right stay silent."""

import math

import pytest
import torch
from torch import nn, stack

import torchcdm as cdm


def oscillator(extra):
    def field(t, x):
        return stack([x[1], -x[0] - 0.25 * x[1] + torch.sin(0.8 * t) + extra(t, x)])

    return field


def relu_force(t, x):
    with torch.enable_grad():
        q = x[0] if x.requires_grad else x[0].detach().requires_grad_()
        return -torch.autograd.grad(q.relu(), q, create_graph=True)[0]


JUMPS = {
    "quotient": lambda t, x: 0.2 * x[0] / x[0].abs(),
    "faint friction": lambda t, x: -0.003 * x[1].detach().sign(),
    "threshold": lambda t, x: -nn.functional.threshold(x[0], 0.3, 0),
    "grazed wall": lambda t, x: torch.where(x[0].detach() > 2.4, -1.0, 0.0),
    "moving wall": lambda t, x: 0.3 * (x[0].detach() > 5 * torch.sin(3 * t)),
    "one beside a located one": lambda t, x: x[0].sign() / 2 - 0.2 * x[1].detach().sign(),
    "force of a ReLU potential": relu_force,
}
CONTINUOUS = {
    "relu": lambda t, x: -x[0].relu() + 0.1 * x[1].abs(),
    "clamp": lambda t, x: 0.5 * x[0].clamp(-1, 1),
    "where": lambda t, x: torch.where(x[0] > 0.3, -2 * (x[0] - 0.3), 0.0),
    "signed square": lambda t, x: -0.2 * x[1].sign() * x[1] ** 2,
    "triangle": lambda t, x: 0.1 * (x[0] - x[0].floor() - 0.5).abs(),
    "wrapped angle": lambda t, x: 0.2 * torch.sin(x[0] % math.tau),
    "steep": lambda t, x: 0.2 * torch.tanh(300 * x[0]) + torch.where(x[0] > 0, x[0], 0) / 10,
    "square wave": lambda t, x: torch.sin(t).sign() * (1 + 0.1 * x[0]),
    "square wave beside a kink": lambda t, x: torch.where(x[0] > 0, -x[0], 0) + (t % 3 < 1),
    "never reached": lambda t, x: (x[0] > 50) * 1.0,
    "encircled": lambda t, x: (x[0] ** 2 + x[1] ** 2 < 1) * (t > 30) * 1.0,
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_jump_that_the_orbit_crosses_leaves_no_verdict(name):
    with pytest.warns(cdm.NumericalWarning, match="field jumps, in variable 2"):
        report = cdm.diagnose(oscillator(JUMPS[name]), [0.1, 0.0], 400)
    assert report.verdict == "undecided" and "jumps" in report.reason


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", CONTINUOUS)
def test_a_field_that_is_right_as_it_is_stays_silent(name, dtype):
    start = torch.tensor([0.1, 0.0], dtype=dtype)
    found = cdm.lyapunov_spectrum(oscillator(CONTINUOUS[name]), start, 40, transient=30, dt=0.1)
    assert found.status == cdm.Status.OK


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_jump_is_found_in_any_units_and_behind_a_python_branch(unit, dtype):
    def field(x):
        kick = unit if x[0] > 0.2 * unit else -unit
        return stack([x[1], kick - x[0]])

    with pytest.warns(cdm.NumericalWarning, match="jumps"):
        cdm.lyapunov_spectrum(field, torch.tensor([3 * unit, 0], dtype=dtype), 10, dt=0.1)


def test_a_single_crossing_in_a_long_run_is_found():
    def field(x):
        return stack([0.001 + 0.001 * (x[0].detach() > 1), x[2], -x[1]])

    with pytest.warns(cdm.NumericalWarning, match="jumps"):
        cdm.lyapunov_spectrum(field, [0.0, 1, 0], 5000, transient=0)


def test_only_the_members_that_cross_lose_their_verdict():
    def field(t, x, friction=0.0):
        return oscillator(lambda t, x: -friction * x[1].detach().sign())(t, x)

    with pytest.warns(cdm.NumericalWarning, match="1 of 2 members, first at index 1"):
        report = cdm.diagnose(field, [0.1, 0.0], 300, dt=0.1, params={"friction": [0, 0.1]})
    assert report.verdict == ["entrained", "undecided"]


def test_a_switch_that_follows_a_clock_variable_is_a_jump_in_time():
    def field(x):
        return stack([x[1].detach().sin().sign() - x[0], torch.ones_like(x[1])])

    assert cdm.lyapunov_spectrum(field, [0.0, 0.1], 300).exponents.tolist() == pytest.approx(
        [0, -1], abs=1e-2
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda f, x: cdm.FrameEvolution(f, "qr", dt=0.1)(x, [0, 8]),
        lambda f, x: cdm.DensityEvolution(f, engine="fused")(x, [0, -4, -8]),
        lambda f, x: cdm.ftle_field(f, x, 8, dt=0.1),
        lambda f, x: cdm.covariant_vectors(f, x, [0, 1], transient=5, k=1, dt=0.1),
        lambda f, x: cdm.StabilityRegularizer(f, "ftle", horizon=8, dt=0.1)(x),
        lambda f, x: cdm.sweep(lambda t, y, a=1.0: a * f(t, y), x, 20, {"a": [1, 2]}),
    ],
)
@pytest.mark.filterwarnings("ignore:The covariant vectors")
def test_every_call_that_carries_tangent_vectors_warns(call):
    with pytest.warns(cdm.NumericalWarning) as caught:
        call(oscillator(JUMPS["threshold"]), [[1.0, 0.0]])
    assert sum("jumps" in str(warning.message) for warning in caught) == 1


def izhikevich(dt):
    def step(s):
        v, u = s
        v, u = v + dt * (0.04 * v * v + 5 * v + 150 - u), u + dt * 0.02 * (0.2 * v - u)
        return stack([torch.where(v >= 30, -65.0, v), torch.where(v >= 30, u + 8, u)])

    return cdm.Map(step)


def bouncing(s):
    q, v = s[0] + 0.01 * s[1], s[1] - 0.01
    return stack([q.abs(), torch.where(q < 0, 0.3 - 0.8 * v, v)])


CURRENTS = torch.rand(300, 5, generator=torch.Generator().manual_seed(0)) / 5
RESETS = {
    "spikes 4500 steps apart": (izhikevich(0.01), [-65.0, -13], 100_000),
    "coarse spikes": (izhikevich(0.5), [-65.0, -13], 5000),
    "subtraction": (cdm.Map(lambda v: 0.9 * v + 0.15 - (v > 1).to(v)), [0.0], 200),
    "impacts": (cdm.Map(bouncing), [1.0, 0], 20_000),
    "driven layer": (
        cdm.Map(lambda u, v: (0.95 * v + u) * (v < 1), inputs=CURRENTS),
        [0.0] * 5,
        200,
    ),
}


@pytest.mark.parametrize("name", RESETS)
def test_a_map_that_steps_through_resets_has_no_verdict(name):
    with pytest.warns(cdm.NumericalWarning) as caught:
        report = cdm.diagnose(*RESETS[name])
    assert any("resets variable" in str(warning.message) for warning in caught)
    assert report.verdict == "undecided" and "resets" in report.reason


def baker(s, cut=0.5):
    left = s[0] < cut
    x = torch.where(left, s[0] / cut, (s[0] - cut) / (1 - cut))
    return stack([x, torch.where(left, cut * s[1], cut + (1 - cut) * s[1])])


def standard(s, kick=0.05):
    p = (s[1] + kick * s[0].sin()) % math.tau
    return stack([(s[0] + p) % math.tau, p])


RIGHT_MAPS = {
    "baker's": (baker, [0.3183, 0.4]),
    "uneven baker's": (lambda s: baker(s, 0.3), [0.3183, 0.4]),
    "very uneven baker's": (lambda s: baker(s, 0.9), [0.3183, 0.4]),
    "cat": (lambda s: stack([2 * s[0] + s[1], s[0] + s[1]]) % 1, [0.3183, 0.4]),
    "slow circle": (lambda x: (x + 0.03 + 0.02 * torch.cos(math.tau * x)) % 1, [0.1]),
    "angle by where": (lambda x: torch.where(x + 0.01 > 1, x - 0.99, x + 0.01), [0.1234]),
    "standard": (standard, [1.0, 0.1]),
    "Gauss": (lambda x: (1 / x) % 1, [0.3183098861]),
    "leaky": (
        lambda x: x + 0.05 * (nn.functional.leaky_relu(-x) + torch.where(x > 0, -x, 0)),
        [1.0],
    ),
    "neuron below threshold": (lambda v: (0.9 * v + 0.05) * (v < 1), [0.0]),
}


@pytest.mark.parametrize("name", RIGHT_MAPS)
def test_a_map_whose_jumps_are_its_own_stays_silent(name):
    step, start = RIGHT_MAPS[name]
    assert cdm.lyapunov_spectrum(cdm.Map(step), start, 3000).exponents.isfinite().all()
