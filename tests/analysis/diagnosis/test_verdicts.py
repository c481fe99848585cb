"""Systems whose kind of motion is known, and runs from which it cannot be told."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn, stack

import torchcdm as cdm
from torchcdm import systems

GOLDEN = (math.sqrt(5) - 1) / 2


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def hopf(x, mu=1.0, omega=1.0):
    """A focus for mu < 0, and a cycle of period 2π/omega for mu > 0."""
    pull = mu - x[0] ** 2 - x[1] ** 2
    return stack([pull * x[0] - omega * x[1], pull * x[1] + omega * x[0]])


def period(reason):
    return float(reason.split("period ")[1].split()[0].rstrip(",."))


def lorenz_starts(count):
    return 8 * torch.randn(count, 3, dtype=torch.float64) + tensor([0, 0, 25])


def test_lorenz_is_a_sink_a_cycle_or_chaos_as_rho_changes(device):
    x0 = tensor([1, 1, 20]).to(device)
    report = cdm.diagnose(systems.Lorenz(), x0, 100, params={"rho": [0.5, 10, 28, 350]})
    assert report.verdict == ["fixed point", "fixed point", "chaotic", "periodic"]


def test_a_limit_cycle_is_not_taken_for_a_fixed_point():
    report = cdm.diagnose(systems.Rossler(0.2, 2, 5.7), [6.0, 6, 6], 3000)
    assert report.verdict == "periodic"
    assert report.spectrum.exponents.tolist() == pytest.approx([0, -0.086, -5.240], abs=3e-3)


def test_weak_foci_and_weak_cycles_are_decided_only_once_they_can_be():
    mu = [-0.02, -1e-5, 0.01, 1, 30]
    report = cdm.diagnose(hopf, [0.1, 0], 600, params={"mu": mu})
    assert report.verdict == ["fixed point", "undecided", "periodic", "periodic", "periodic"]
    assert list(map(period, report.reason[2:])) == pytest.approx([2 * math.pi] * 3, abs=1e-3)
    assert "duration" in report.reason[1]


def test_two_cycles_make_a_torus_unless_they_resonate():
    def pair(x, ratio=1.0):
        return torch.cat([hopf(x[:2]), hopf(x[2:], omega=ratio)])

    report = cdm.diagnose(pair, [1.0, 0, 0.5, 0], 300, params={"ratio": [math.sqrt(2), 1.5]})
    assert report.verdict == ["quasi-periodic", "periodic"]
    assert period(report.reason[1]) == pytest.approx(4 * math.pi, abs=1e-3)


def test_a_centre_is_periodic_though_it_has_two_zero_exponents():
    pendulum = cdm.Field(lambda x: stack([x[1], -x[0].sin()]), batched=False)
    report = cdm.diagnose(pendulum, [[math.pi / 2, 0], [0, 0]], 100)
    assert report.verdict == ["periodic", "fixed point"]
    assert period(report.reason[0]) == pytest.approx(4 * 1.8540747, abs=1e-3)  # 4K(1/2).


def test_a_centre_that_only_the_solver_damps_is_not_a_sink():
    with pytest.warns(RuntimeWarning, match="energy"):
        report = cdm.diagnose(systems.HarmonicOscillator(1), [1.0, 0], 1e6, dt=0.4)
    assert report.verdict == "undecided"


def test_a_stiff_sink_is_decided_with_a_fixed_step():
    def field(x):
        return stack([1.3 - x[0], 70 * (x[0].sin() - x[1])])

    assert cdm.diagnose(field, [0.0, 0], 60, dt=0.01).verdict == "fixed point"


def test_shear_on_a_regular_henon_heiles_orbit_is_not_chaos():
    field = systems.HenonHeiles()
    starts = stack([field.start(1 / 12, 0.1), field.start(1 / 6, -0.25)])
    assert cdm.diagnose(field, starts, 2000).verdict == ["quasi-periodic", "chaotic"]
    early = cdm.diagnose(field, starts, 100, transient=0)
    assert early.verdict[0] in ("quasi-periodic", "undecided")


def test_rosslers_four_variables_are_hyperchaotic():
    def field(x):
        return stack([-x[1] - x[2], x[0] + x[1] / 4 + x[3], 3 + x[0] * x[2], x[3] / 20 - x[2] / 2])

    assert cdm.diagnose(field, [-10.0, -6, 0, 10], 4000).verdict == "hyperchaotic"


def test_a_forced_oscillator_is_entrained_even_if_the_run_is_a_whole_number_of_periods():
    def duffing(t, x, force=0.0):
        return stack([x[1], x[0] - x[0] ** 3 - 0.2 * x[1] + force * torch.cos(t)])

    params = {"force": [0, 0.02, 0.3]}
    report = cdm.diagnose(duffing, [0.1, 0.25], 256 * math.pi, params=params)
    assert report.verdict == ["fixed point", "entrained", "chaotic"]
    assert report.to_dict()["checks"]["zero"]["result"] == ["skipped"] * 3


def test_a_time_that_has_no_effect_does_not_make_a_response():
    def field(t, x, mu=1.0):
        return hopf(x, mu) + 0 * t

    report = cdm.diagnose(field, [0.5, 0], 100, params={"mu": [-1, 1]})
    assert report.verdict == ["fixed point", "periodic"]


def test_a_blow_up_leaves_the_other_members_their_verdicts():
    with pytest.warns(RuntimeWarning, match="diverged"):
        report = cdm.diagnose(lambda x: x * x - 1, [[2.0], [0.0]], 20, engine="fused")
    assert report.verdict == ["diverged", "fixed point"]
    assert report.entropy_flow[0].isnan() and report.positive_sum[0].isnan()


def test_a_collapsed_step_is_undecided():
    with pytest.warns(RuntimeWarning, match="stalled"):
        report = cdm.diagnose(lambda x: -x.detach().sign(), [1.0], 5, engine="fused")
    assert report.verdict == "undecided"


def test_a_positive_exponent_without_bounded_motion_is_not_chaos():
    starts, params = [[1.0], [1.0], [0.0]], {"a": [1, 0.2, 1]}
    report = cdm.diagnose(lambda x, a=1.0: a * x, starts, 50, params=params, engine="fused")
    assert report.verdict == ["diverged", "undecided", "undecided"]
    assert "equilibrium" in report.reason[2]


def test_steady_drift_is_not_a_cycle():
    assert cdm.diagnose(lambda x: stack([1 + 0 * x[0], -x[1]]), [0.0, 1], 99).verdict == "undecided"


@pytest.mark.parametrize("duration", [0.5, 5, 20])
def test_a_short_run_of_chaos_is_never_called_regular(duration):
    report = cdm.diagnose(systems.Lorenz(), lorenz_starts(32), duration, engine="fused")
    assert set(report.verdict) <= {"chaotic", "undecided"}


def test_chaos_that_has_ended_is_not_called_chaos():
    starts = lorenz_starts(32)
    report = cdm.diagnose(systems.Lorenz(rho=22), starts, 300, transient=0)
    late = report.spectrum.history[-1, :, 0] * 300 - report.spectrum.history[47, :, 0] * 225
    misleading = ((report.spectrum.exponents[:, 0] > 0.1) & (late < 0)).nonzero()[:, 0].tolist()
    assert misleading
    assert {report.verdict[i] for i in misleading} <= {"fixed point", "undecided"}
    assert "failed" in report.to_dict()["checks"]["drift"]["result"]


@pytest.mark.filterwarnings("ignore:Some exponents are -inf", "ignore:In torch.float32")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_logistic_map_doubles_its_period_on_the_way_to_chaos(dtype):
    r = [2, 2.99, 3.2, 3.5, 3.56, 3.83, 3.9]
    report = cdm.diagnose(systems.Logistic(), torch.tensor(0.3, dtype=dtype), 4096, params={"r": r})
    assert report.verdict == ["fixed point"] * 2 + ["periodic"] * 4 + ["chaotic"]
    assert list(map(period, report.reason[2:6])) == [2, 4, 8, 3]


def test_slow_period_doublings_and_narrow_bands_of_chaos_are_not_tori():
    r = torch.linspace(3.4, 3.6, 100, dtype=torch.float64)
    report = cdm.diagnose(systems.Logistic(), 0.3, 300, params={"r": r}, engine="fused")
    assert set(report.verdict) == {"periodic", "chaotic", "undecided"}
    c = torch.linspace(2.6, 4.4, 24, dtype=torch.float64)
    report = cdm.diagnose(systems.Rossler(), [1.0, 1, 0], 300, params={"c": c})
    assert set(report.verdict) <= {"periodic", "chaotic", "undecided"}


def test_ever_longer_stays_at_saddles_are_neither_rest_nor_a_cycle():
    def may_leonard(x):
        return x * (1 - x - 0.8 * x.roll(1) - 1.3 * x.roll(2))

    report = cdm.diagnose(may_leonard, torch.rand(16, 3, dtype=torch.float64), 1000)
    assert set(report.verdict) == {"undecided"}


def test_a_rotation_is_periodic_if_its_angle_is_rational():
    rotation = cdm.Map(lambda x, angle=0.0: (x + angle) % 1)
    report = cdm.diagnose(rotation, [0.05], 1000, params={"angle": [0.2, GOLDEN]}, engine="fused")
    assert report.verdict == ["periodic", "quasi-periodic"]


def test_an_orbit_caught_on_an_unstable_cycle_is_not_chaotic():
    tent = cdm.Map(lambda x: 10 - (2 * x - 10).abs())  # 4 and 8 follow each other exactly.
    report = cdm.diagnose(tent, [4.0], 64)
    assert report.verdict == "undecided" and period(report.reason) == 2


def test_a_leaky_unit_follows_its_input_or_rests():
    inputs = stack([torch.randn(110, 1), torch.ones(110, 1)], 1).double()
    report = cdm.diagnose(cdm.Map(lambda u, h: 0.5 * h + u, inputs=inputs), [0.0], 100)
    assert report.verdict == ["entrained", "fixed point"]
    assert report.spectrum.exponents.flatten().tolist() == pytest.approx([math.log(0.5)] * 2)


def test_a_driven_lstm_with_small_weights_is_entrained():
    network = cdm.Map(nn.LSTMCell(2, 4), inputs=torch.randn(66, 2))
    report = cdm.diagnose(network, (torch.zeros(2, 4), torch.zeros(2, 4)), 60, k=2)
    assert report.verdict == ["entrained"] * 2


@settings(max_examples=3)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_verdicts_do_not_depend_on_units(time_power, state_power):
    def field(x, mu=1.0, second=1.0, metre=1.0):
        return hopf(x / metre, mu) * metre / second

    second, metre = 10.0**time_power, 10.0**state_power
    params = {"mu": [-0.5, 0.5], "second": [second] * 2, "metre": [metre] * 2}
    report = cdm.diagnose(field, [metre, 0], 80 * second, params=params, engine="fused")
    assert report.verdict == ["fixed point", "periodic"]
    assert period(report.reason[1]) == pytest.approx(2 * math.pi * second, rel=1e-3)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_cycle_of_rounding_errors_in_a_contraction_is_a_fixed_point(dtype):
    for _ in range(4):
        net = nn.Sequential(nn.Linear(8, 64), nn.Tanh(), nn.Linear(64, 8)).requires_grad_(False)
        net[0].weight *= 0.3
        net[2].bias += 0.003 - net(torch.zeros(8))
        report = cdm.diagnose(cdm.Map(net), torch.randn(8, dtype=dtype), 200, k=1)
        assert report.verdict == "fixed point"


def test_a_tiny_true_cycle_beside_a_large_offset_is_not_round_off():
    step = cdm.Map(lambda x: 1 + 1e-9 * 3.2 * (x - 1) / 1e-9 * (1 - (x - 1) / 1e-9))
    assert cdm.diagnose(step, [1 + 3e-10], 400).verdict == "periodic"


@pytest.mark.parametrize("turn", [math.tau, 1, 360])
def test_a_rotating_pendulum_closes_in_any_unit_of_angle(turn):
    def field(x):
        return stack([x[1] * turn / math.tau, -torch.sin(x[0] * math.tau / turn)])

    report = cdm.diagnose(field, [0.0, 2.5], 1000)
    assert period(report.reason) == pytest.approx(1.6 * 1.9953028, abs=1e-3)  # 2kK(k), k = 0.8.


def test_many_locked_phases_turn_together():
    speeds = torch.linspace(0.5, 1.5, 80, dtype=torch.float64)

    def kuramoto(angles):
        return speeds + 3 * torch.sin(angles[None] - angles[:, None]).mean(1)

    report = cdm.diagnose(kuramoto, torch.randn(80).double(), 200, k=2)
    assert report.verdict == "periodic"
    assert period(report.reason) == pytest.approx(math.tau, abs=1e-3)


def test_a_circle_map_need_not_wrap_its_angle():
    def circle(x, shift=0.0):
        return x + shift - 0.1 * torch.sin(math.tau * x)

    report = cdm.diagnose(cdm.Map(circle), [0.1], 4000, params={"shift": [0.5, GOLDEN]})
    assert report.verdict == ["periodic", "quasi-periodic"]


def test_a_slope_under_a_sine_is_not_taken_for_an_angle():
    def field(x):
        return 2 + x.sin() + 1e-4 * x

    assert cdm.diagnose(field, [0.0], 500).verdict == "undecided"


def test_populations_that_crash_and_recover_are_periodic():
    report = cdm.diagnose(lambda u: stack([u[0] * (1 - u[1]), u[1] * (u[0] - 1)]), [100, 1], 20000)
    assert report.verdict == "periodic"
    assert period(report.reason) == pytest.approx(105.717, abs=0.01)  # From SciPy, in logarithms.


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_regular_henon_heiles_orbits_near_resonance_are_tori(dtype):
    field = systems.HenonHeiles()
    starts = stack([field.start(1 / 24, y) for y in (-0.1, 0.0, 0.05, 0.25)])
    assert cdm.diagnose(field, starts.to(dtype), 1000).verdict == ["quasi-periodic"] * 4


@pytest.mark.parametrize("duration", [25, 1000, 100_000])
def test_motion_that_dies_out_as_a_power_of_time_is_a_fixed_point(duration):
    matrix = tensor([[-0.1, 2], [-2, -0.1]])
    assert cdm.diagnose(lambda y: y**3 @ matrix, [2.0, 0], duration).verdict == "fixed point"


@pytest.mark.parametrize("field", [lambda x: (-x).exp(), lambda x: x**2 + 1e-6, lambda x: x**-2])
def test_motion_that_slows_down_with_no_equilibrium_is_not_at_rest(field):
    start = [-1.0] if field(tensor(0.0)) < 1 else [1.0]
    assert cdm.diagnose(field, start, 500).verdict == "undecided"
