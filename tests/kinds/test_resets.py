"""Flows with resets and impacts."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn, stack

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
ENGINES = ["fused", "torchdiffeq"]
F64 = torch.float64


def forced(t, x, force=1.0, gravity=0.0):
    return stack([x[1], force * torch.cos(2.8 * t) - x[0] - gravity])


def wall(x, place=0.0):
    return x[0] - place


def rebound(x, restitution=0.8):
    return stack([x[0], -restitution * x[1]])


BOUNCING = cdm.Hybrid(forced, wall, rebound)


def izhikevich(s):
    v, u = s
    return stack([0.04 * v * v + 5 * v + 41 - u, 0.2 * (2 * v - u)])


def spike(s, d=-16.0):
    return stack([torch.tensor(-56.0), s[1] + d])


NEURON = cdm.Hybrid(izhikevich, lambda s: 30 - s[0], spike)


def flow_map(system, x0, duration):
    """By SciPy, for a system of (flow, event, reset) that all take the time."""
    flow, event, reset = (
        lambda t, x, f=f: f(torch.tensor(t, dtype=F64), torch.tensor(x)).numpy() for f in system
    )
    event.terminal, event.direction = True, -1
    t, x = 0.0, np.array(x0)
    while True:
        run = solve_ivp(flow, [t, duration], x, "DOP853", events=event, rtol=1e-12, atol=1e-12)
        if run.status == 0:
            return run.y[:, -1]
        t, x = run.t[-1], reset(run.t[-1], run.y[:, -1])


def test_a_bouncing_oscillator_has_its_known_spectrum():
    found = cdm.lyapunov_spectrum(BOUNCING, [1.0, 0.0], 1e5)
    assert found.exponents.tolist() == pytest.approx([0.1436, -0.3537], abs=0.005)


def test_izhikevichs_neuron_is_chaotic_or_periodic_as_its_reset_varies():
    report = cdm.diagnose(NEURON, [-56.0, -112.0], 8e4, params={"d": [-16, -10]})
    assert report.verdict == ["chaotic", "periodic"]
    assert report.spectrum.exponents[0].tolist() == pytest.approx([0.0985, 0], abs=0.003)
    torch.testing.assert_close(report.entropy_flow, report.spectrum.exponents.sum(1))
    assert report.bounds.isnan().all()


MOVING = (
    lambda t, x: stack([x[1], -1 - 0.1 * x[1] * x[0]]),
    lambda t, x: x[0] + 0.05 * x[0] ** 2 - 0.1 * torch.sin(2 * t),
    lambda t, x: stack([x[0] + 0.05, 0.3 * torch.cos(2 * t) + 0.5 - 0.7 * x[1] + x[0] * x[1]]),
)


@pytest.fixture(scope="module")
def moving_jacobian():
    x0, shifts = np.array([1.0, 0.0]), 1e-5 * np.eye(2)
    columns = [flow_map(MOVING, x0 + s, 2) - flow_map(MOVING, x0 - s, 2) for s in shifts]
    return flow_map(MOVING, x0, 2), np.stack(columns, 1) / 2e-5


@pytest.mark.parametrize("engine", ENGINES)
def test_the_frame_is_the_derivative_of_the_orbit_at_a_moving_wall(engine, moving_jacobian):
    evolution = cdm.FrameEvolution(cdm.Hybrid(*MOVING), "linear", engine=engine)
    path = evolution([1.0, 0.0], [0, 2])
    np.testing.assert_allclose(path.x[-1], moving_jacobian[0], atol=1e-6)
    np.testing.assert_allclose(path.frame[-1], moving_jacobian[1], atol=1e-5)


@pytest.mark.parametrize(("method", "order"), [("midpoint", 2), ("rk4", 4)])
def test_impacts_keep_the_order_of_the_method(method, order):
    """The exponents of x″ = −x with impacts add up to 2 ln r for each, and it returns every π."""

    def errors(steps):
        options = {"dt": 7 / steps, "method": method, "params": {"force": 0}, "engine": "fused"}
        found = cdm.lyapunov_spectrum(BOUNCING, [1.0, 0.0], 7, transient=0, **options)
        x = cdm.trajectory(BOUNCING, [1.0, 0.0], [0, 7], **options).x[-1]
        exact = 0.64 * torch.tensor([math.cos(7), -math.sin(7)], dtype=F64)
        return (x - exact).norm(), (found.exponents.sum() - 4 * math.log(0.8) / 7).abs()

    for coarse, fine in zip(errors(64), errors(512), strict=True):
        assert math.log(coarse / fine, 8) > order - 0.3


def network(weights):
    def reset(v, fired):
        return torch.where(fired, 0, v + weights @ fired.to(v))

    return cdm.Hybrid(lambda v: 1.5 - v, lambda v: 1 - v, reset)


def exact_network(weights, v, duration):
    """From spike to spike, by the closed form of v′ = 1.5 − v."""
    t = 0.0
    while t + (wait := ((1.5 - v.max()) / 0.5).log()) < duration:
        fired = v == v.max()
        v, t = 1.5 - (1.5 - v) * (-wait).exp(), t + wait
        while fired.any():
            v = torch.where(fired, 0, v + weights @ fired.to(v))
            fired = v >= 1
    return 1.5 - (1.5 - v) * (t - duration).exp()


def test_a_network_of_100_neurons_with_avalanches_matches_its_closed_form():
    weights = (torch.rand(100, 100, dtype=F64) - 0.7) / 50
    v = torch.rand(100, dtype=F64)
    jacobian = torch.autograd.functional.jacobian(
        lambda v: exact_network(weights, v, 3), v, vectorize=True
    )
    path = cdm.FrameEvolution(network(weights), "linear", engine="fused")(v, [0, 3])
    torch.testing.assert_close(path.x[-1], exact_network(weights, v, 3), rtol=0, atol=1e-7)
    torch.testing.assert_close(path.frame[-1], jacobian, rtol=0, atol=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_uncoupled_neurons_that_fire_together_each_keep_their_own_phase(engine):
    neurons, period = network(torch.zeros(3, 3, dtype=F64)), math.log(3)
    starts = [[0.2, 0.2, 0.2], [0.2, 0.5, 0.2]]
    found = cdm.lyapunov_spectrum(neurons, starts, period, transient=0, engine=engine)
    assert found.exponents.abs().max() < 1e-6


def test_kicks_at_given_times_each_fire_once_though_spans_end_on_them():
    kicked = cdm.Hybrid(lambda x: -x, lambda t, x: torch.sin(math.tau * (t + 0.5)), lambda x: 2 * x)
    found = cdm.lyapunov_spectrum(kicked, [1.0], 64, transient=0.1 * 30, t0=1.0, dt=0.02)
    assert found.exponents.item() == pytest.approx(math.log(2) - 1, abs=1e-7)


@pytest.mark.parametrize("options", [{}, {"dt": 0.05}])
def test_each_member_ends_with_its_own_status_and_reason(options):
    params = {"force": [1, 0, 0], "gravity": [0, 2, 2], "place": [0, 0, 0.5]}
    with pytest.warns(cdm.NumericalWarning, match="2 of 3 stalled: events piled up"):
        report = cdm.diagnose(BOUNCING, [1.0, 0.0], 600, params=params, **options)
    assert report.spectrum.status.tolist() == [cdm.Status.OK, *[cdm.Status.STALLED] * 2]
    assert report.verdict == ["chaotic", "undecided", "undecided"]
    assert "piled up" in report.reason[2]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_grazing_orbit_stalls(engine):
    params = {"force": 0, "place": -1 + 1e-11}
    with pytest.warns(cdm.NumericalWarning, match="grazed"):
        found = cdm.lyapunov_spectrum(
            BOUNCING, [-math.cos(0.01), -math.sin(0.01)], 0.02, params=params, engine=engine
        )
    assert found.status == cdm.Status.STALLED


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_a_reset_that_would_fire_again_at_once_is_an_error(engine, shift):
    def reset(v, shift=0.0):
        return v + shift

    neuron = cdm.Hybrid(lambda v: 2 - v, lambda v: 1 - v, reset)
    with pytest.raises(cdm.FieldError, match="would fire again at once"):
        cdm.trajectory(neuron, [0.9], [0, 1], params={"shift": shift}, engine=engine)


@pytest.mark.parametrize(
    ("event", "reset", "message"),
    [
        (lambda x: x[0] > 0, rebound, "event must return a tensor of real numbers"),
        (wall, lambda x: x[..., :1], r"reset returned shape \(1,\)"),
        (wall, lambda x: torch.tensor([x[0], -x[1]]), "derivative of reset.*torch.stack"),
        (lambda t, x: x[0] - math.sin(t), rebound, "derivative of event.*t goes through"),
        (lambda x: x[5], rebound, r"event is called as event\(x\).*IndexError"),
        (wall, lambda x: x + torch.rand(2), "two different values"),
    ],
)
@pytest.mark.filterwarnings("ignore:Converting a tensor")
def test_a_wrong_event_or_reset_is_named(event, reset, message):
    with pytest.raises(cdm.FieldError, match=message):
        cdm.lyapunov_spectrum(cdm.Hybrid(forced, event, reset), [1.0, 0.0], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x: cdm.trajectory(BOUNCING, x, [0, -1]), "backwards"),
        (lambda x: cdm.FrameEvolution(BOUNCING, "rotation")(x, [0, 1]), "no meaning"),
        (lambda x: cdm.trajectory(BOUNCING, x, [0, 1], method="explicit_adams", dt=0.1), "Kutta"),
        (lambda x: cdm.trajectory(cdm.Map(BOUNCING), x, [0, 1]), "one flow"),
    ],
)
def test_a_call_with_no_meaning_for_resets_says_so(call, message):
    with pytest.raises(ValueError, match=message):
        call([1.0, 0.0])


def test_a_run_resumes_only_with_the_same_reset(tmp_path):
    options = {"transient": 0, "engine": "fused"}
    cdm.lyapunov_spectrum(BOUNCING, [1.0, 0.0], 10, **options).save(tmp_path / "run.npz")
    first = cdm.Spectrum.load(tmp_path / "run.npz")
    resumed = cdm.lyapunov_spectrum(BOUNCING, None, 10, resume=first)
    whole = cdm.lyapunov_spectrum(BOUNCING, [1.0, 0.0], 20, **options)
    torch.testing.assert_close(resumed.exponents, whole.exponents, rtol=0, atol=1e-6)

    softer = cdm.Hybrid(forced, wall, lambda x: rebound(x, 0.7))
    moved = cdm.Hybrid(forced, lambda x: wall(x, 0.1), rebound)
    for other in (softer, moved, forced):
        with pytest.raises(ValueError, match="another"):
            cdm.lyapunov_spectrum(other, None, 10, resume=first)


def test_a_sweep_varies_the_reset_and_its_folder_knows_the_event(tmp_path):
    grid, start = {"d": [-16.0, -10.0]}, [-56.0, -112.0]
    found = cdm.sweep(NEURON, start, 3000, grid, out=tmp_path)
    assert found.exponents[:, 0].tolist() == pytest.approx([0.0985, 0], abs=0.006)
    assert torch.equal(
        cdm.sweep(NEURON, start, 3000, grid, out=tmp_path).exponents, found.exponents
    )
    with pytest.raises(ValueError, match="field"):
        other = cdm.Hybrid(izhikevich, lambda s: 25 - s[0], spike)
        cdm.sweep(other, start, 3000, grid, out=tmp_path)


def test_a_section_has_only_its_own_crossings():
    section = cdm.poincare_section(
        BOUNCING, [1.0, 0.0], 7, lambda x: x[1], direction=-1, params={"force": 0}, transient=0
    )
    assert section.x[:, 0].tolist() == pytest.approx([0.8, 0.64])


class Ball(nn.Module):
    def __init__(self):
        super().__init__()
        self.drag = nn.Parameter(torch.tensor(0.1, dtype=F64))
        self.restitution = 0.8

    def forward(self, x):
        return stack([x[:, 1], -1 - self.drag * x[:, 1]], 1)

    def bounce(self, x):
        x[:, 1] *= -self.restitution
        return x


def test_a_gradient_is_right_before_an_event_and_refused_through_one():
    ball = Ball()
    hybrid = cdm.Hybrid(ball, lambda x: x[:, 0], ball.bounce)

    def total_rate(horizon):
        evolution = cdm.FrameEvolution(hybrid, "qr", dt=0.25)
        return evolution([[1.0, 0.0]], [0, horizon]).mean_rates[-1].sum()

    total_rate(1).backward()
    assert ball.drag.grad.item() == pytest.approx(-1, abs=1e-5)
    through = total_rate(2)
    assert through.item() < -0.3
    with pytest.raises(cdm.FieldError, match="no gradient is carried through an event"):
        through.backward()


def test_equilibria_and_cycles_of_a_hybrid_are_refused():
    neuron = cdm.Hybrid(lambda v: 2 - v, lambda v: 1 - v, lambda v: 0 * v)
    with pytest.raises(ValueError, match="beyond a reset"):
        cdm.fixed_points(neuron, [0.5])
    with pytest.raises(ValueError, match="resets"):
        cdm.periodic_orbit(neuron, [0.5], 0.7)
