import cmath
import math

import pytest
import torch

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error")
LORENZ_POINT = [-13.7636106821342, -19.5787519424518, 27]


def van_der_pol(x, mu=1.0):
    return torch.stack([x[..., 1], mu * (1 - x[..., 0] ** 2) * x[..., 1] - x[..., 0]], -1)


def hopf(x, pull=1.0, omega=1.0):
    """The unit circle is a cycle, with the multipliers 1 and exp(−2·pull·period)."""
    turn = torch.stack([-x[..., 1], x[..., 0]], -1)
    return pull * (1 - x.square().sum(-1, keepdim=True)) * x + omega * turn


def test_the_shortest_cycle_of_lorenz(device):
    guess = torch.tensor([-13.5, -19.3, 27], dtype=torch.float64, device=device)
    cycle = cdm.periodic_orbit(cdm.systems.Lorenz(), guess, 1.5)
    assert cycle.converged and cycle.outcome == "cycle"
    assert cycle.period.item() == pytest.approx(1.558652210716, abs=1e-12)
    first, second, third = cycle.multipliers.tolist()
    assert (first, second) == (pytest.approx(4.7129473, abs=5e-8), pytest.approx(1, abs=1e-9))
    assert first * third == pytest.approx(math.exp(-41 / 3 * 1.558652210716), rel=1e-9, abs=0)
    section = cdm.poincare_section(
        cdm.systems.Lorenz(), cycle.x, 1.6, lambda x: x[2] - 27, transient=0, rtol=1e-13
    )
    assert (section.x.cpu() - torch.tensor(LORENZ_POINT, dtype=float)).norm(dim=1).min() < 1e-9


def test_the_cycle_of_van_der_pol():
    cycle = cdm.periodic_orbit(van_der_pol, [2.0086, 0.0], 6.66)
    assert cycle.period.item() == pytest.approx(6.663286859323, abs=1e-12)
    assert cycle.multipliers.tolist() == pytest.approx([1, 8.59695e-4], abs=5e-10)


@pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])
def test_fixed_steps_give_their_own_accuracy_on_both_engines(engine):
    cycle = cdm.periodic_orbit(van_der_pol, [2.0086, 0.0], 6.66, dt=0.14, engine=engine)
    assert cycle.period.item() == pytest.approx(6.663286859323, abs=1e-3)


@pytest.mark.parametrize("pull", [-3.0, 100.0])
def test_the_most_unstable_and_the_most_stable_cycles_keep_their_exponents(pull):
    cycle = cdm.periodic_orbit(hopf, [1.05, 0.0], 6.0, params={"pull": pull})
    assert cycle.x.norm().item() == pytest.approx(1)
    assert sorted(cycle.exponents.tolist()) == pytest.approx(sorted([0, -2 * pull]), abs=1e-7)


def test_a_relaxation_oscillation_is_found_from_a_rough_period():
    """The period comes from the crossings of a long orbit."""
    cycle = cdm.periodic_orbit(van_der_pol, [2.0, 0.0], 150, params={"mu": 100}, rtol=1e-9)
    with pytest.warns(cdm.NumericalWarning, match="stiff"):
        section = cdm.poincare_section(
            van_der_pol, [2.0, 0.0], 400, lambda x: x[0], params={"mu": 100}, engine="fused"
        )
    assert cycle.period.item() == pytest.approx(section.t.diff()[-1].item(), rel=1e-6)


def test_a_tiny_complex_pair_and_a_negative_pair_keep_their_digits():
    def field(x):
        def spiral(v, rate, omega):
            return rate * v + omega * torch.stack([-v[1], v[0]]) + x[0]

        return torch.cat([hopf(x[:2]), spiral(x[2:4], -9, 0.3), spiral(x[4:], 0.1, 0.5)])

    cycle = cdm.periodic_orbit(field, [1.0, 0, 0.1, 0, 0, -0.6], 6.2)
    rates = [0.1 + 0.5j, 0.1 + 0.5j, 0, -2, -9 + 0.3j, -9 - 0.3j]
    expected = [cmath.exp(math.tau * rate) for rate in rates]
    assert cycle.multipliers.tolist() == pytest.approx(expected, rel=1e-8, abs=0)


def test_members_have_their_own_periods_in_any_units():
    def scaled(x, omega=1.0):
        return 1e-9 * hopf(x / 1e-9, omega, omega)

    omega = torch.tensor([1e6, 3e6, 5e5], dtype=torch.float64)
    cycle = cdm.periodic_orbit(scaled, [1.2e-9, 0.0], 6 / omega, params={"omega": omega})
    assert (cycle.period * omega).tolist() == pytest.approx([math.tau] * 3, rel=1e-11)


def test_a_float32_model_gets_its_cycle_in_float32():
    cycle = cdm.periodic_orbit(van_der_pol, torch.tensor([1.5, 0.5]), 6)
    assert (cycle.x.dtype, cycle.multipliers.dtype) == (torch.float32, torch.complex64)
    assert cycle.period.item() == pytest.approx(6.663286859323, rel=1e-7)


def test_a_cycle_of_a_conservative_flow_is_one_of_a_family():
    cycle = cdm.periodic_orbit(lambda x: torch.stack([x[1], -4 * x[0]]), [1.0, 0.0], 3)
    assert cycle.period.item() == pytest.approx(math.pi)
    assert cycle.x[0].item() == pytest.approx(1, abs=0.1)


def test_the_period_of_a_driven_flow_is_the_drives():
    def field(t, x):
        return torch.cos(2 * t) + x

    cycle = cdm.periodic_orbit(field, [0.0], math.pi, t0=1)
    assert cycle.period.item() == math.pi
    assert cycle.x.item() == pytest.approx((2 * math.sin(2) - math.cos(2)) / 5)
    assert cycle.multipliers.item() == pytest.approx(math.exp(math.pi))
    with pytest.raises(ValueError, match="multiple of the drive's"):
        cdm.periodic_orbit(field, [0.0], 3)


def test_a_long_cycle_of_a_chaotic_map():
    """With x = sin²(πθ), the map doubles θ. So θ = 1/41 has period 10, and 2¹⁰θ = −θ (mod 1)."""
    x = math.sin(math.pi / 41) ** 2
    cycle = cdm.periodic_orbit(cdm.systems.Logistic(), [x + 1e-6], 10)
    assert (cycle.x.item(), cycle.period.item()) == (pytest.approx(x, rel=1e-12), 10)
    assert cycle.multipliers.item() == pytest.approx(-1024)


def test_a_superstable_fixed_point_is_a_cycle_of_one_step():
    cycle = cdm.periodic_orbit(cdm.systems.Logistic(2), [0.4], 1)
    assert cycle.converged and abs(cycle.multipliers.item()) < 1e-12


def test_a_network_under_a_periodic_input():
    cycle = cdm.periodic_orbit(cdm.Map(lambda u, x: u + x / 2, [[1.0], [0.0]] * 3), [5.0], 2)
    assert (cycle.x.item(), cycle.multipliers.item()) == pytest.approx((2 / 3, 1 / 4))


@pytest.mark.parametrize(
    ("field", "x0", "guess", "period", "multiplier"),
    [
        (hopf, [1.1, 0.0], 19, math.tau, math.exp(-2 * math.tau)),
        (cdm.systems.Logistic(3.2), [0.5], 6, 2, 0.16),
    ],
)
def test_a_shorter_period_is_reported(field, x0, guess, period, multiplier):
    with pytest.warns(cdm.NumericalWarning, match="fraction of the guess"):
        cycle = cdm.periodic_orbit(field, x0, guess)
    assert (cycle.outcome, cycle.period.item()) == ("shorter period", pytest.approx(period))
    assert cycle.multipliers[-1].item() == pytest.approx(multiplier)


@pytest.mark.parametrize(
    ("field", "x0", "guess", "rest"),
    [
        (cdm.systems.Lorenz(rho=10), [5.0, 5.0, 9.0], 1, [24**0.5, 24**0.5, 9]),
        (hopf, [0.0, 0.0], 6, [0, 0]),
        (cdm.systems.Logistic(2.5), [0.5], 2, [0.6]),
    ],
)
def test_a_collapse_onto_an_equilibrium_is_reported(field, x0, guess, rest):
    with pytest.warns(cdm.NumericalWarning, match="equilibrium"):
        cycle = cdm.periodic_orbit(field, x0, guess)
    assert (cycle.outcome, bool(cycle.converged)) == ("equilibrium", False)
    assert cycle.x.tolist() == pytest.approx(rest) and cycle.period.isnan()


def test_a_flow_with_no_cycle_gives_none():
    with pytest.warns(cdm.NumericalWarning, match="no cycle"):
        cycle = cdm.periodic_orbit(lambda x: 2 + torch.sin(x), [[0.0], [1.0]], 1)
    assert cycle.outcome == ["not found"] * 2 and cycle.x.isnan().all()


@pytest.mark.parametrize(
    ("field", "period", "message"),
    [
        (hopf, -1, "positive"),
        (hopf, [1, 2, 3], "one for each"),
        (cdm.systems.Henon(), 1.5, "whole"),
    ],
)
def test_a_bad_period_is_refused(field, period, message):
    with pytest.raises(ValueError, match=message):
        cdm.periodic_orbit(field, [[1.0, 0.0]] * 2, period)
