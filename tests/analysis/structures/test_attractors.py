import math

import pytest
import torch

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error")


def grid(reach, count):
    side = torch.linspace(-reach, reach, count, dtype=torch.float64)
    return torch.cartesian_prod(side, side)


@pytest.mark.parametrize(("damping", "duration"), [(0.25, 100), (0.05, 40)])
def test_the_wells_of_duffing_are_two_and_hold_the_starts_that_end_in_them(damping, duration):
    duffing, starts = cdm.systems.Duffing(delta=damping, gamma=0), grid(2, 10)
    found = cdm.attractors(duffing, starts, duration, engine="fused")
    ends = cdm.trajectory(duffing, starts, [0, 1000], engine="fused").x[-1]
    torch.testing.assert_close(found.x[found.labels], ends, rtol=0, atol=1e-6)
    assert (found.verdicts, found.fractions.tolist()) == (["fixed point"] * 2, [0.5, 0.5])
    assert found.spectrum.exponents.sum(1).tolist() == pytest.approx([-damping] * 2)


def test_lorenz_is_one(device):
    found = cdm.attractors(cdm.systems.Lorenz(), 10 * torch.randn(100, 3).double().to(device), 100)
    assert (found.verdicts, found.fractions.tolist()) == (["chaotic"], [1])
    assert found.spectrum.exponents[0].tolist() == pytest.approx([0.906, 0, -14.572], abs=0.15)


@pytest.mark.parametrize(
    ("rho", "duration", "verdicts"),
    [
        (21, 200, ["fixed point"] * 2),  # After transient chaos.
        (24.4, 500, ["chaotic", "fixed point", "fixed point"]),
        (100.5, 100, ["periodic"] * 2),  # Mirror images that are linked.
        (211, 100, ["chaotic"] * 2),
    ],
)
def test_coexisting_attractors_of_lorenz_are_told_apart(rho, duration, verdicts):
    half = torch.cat([10 * torch.randn(15, 3), torch.tensor([[7.9, 7.9, 23.5]])]).double()
    starts = torch.cat([half, half * torch.tensor([-1, -1, 1])])
    found = cdm.attractors(cdm.systems.Lorenz(), starts, duration, params={"rho": rho})
    assert found.verdicts == verdicts
    assert found.fractions[-1] == found.fractions[-2] and found.fractions.sum() == pytest.approx(1)


def test_mirror_images_with_equal_spectra_are_two_in_any_units():
    cubic = cdm.Map(lambda x: 2.5 * x - 1e18 * x**3)
    starts = 1e-9 * torch.linspace(-1.5, 1.5, 30).double()[:, None]
    found = cdm.attractors(cubic, starts, 500, engine="fused")
    assert found.verdicts == ["chaotic"] * 2
    assert torch.equal(found.x[found.labels].sign(), starts.sign())


def test_starts_that_escape_or_rest_on_a_saddle_reach_none():
    def field(x):
        return x * (x * x - 1) * (x * x - 4)

    found = cdm.attractors(field, [[0.5], [1.5], [3.0], [0.0], [-0.5]], 10, engine="fused")
    assert found.labels.tolist() == [0, 0, -1, -1, 1]
    assert found.status.tolist() == [0, 0, cdm.Status.DIVERGED, 0, 0]
    assert found.fractions.tolist() == [0.4, 0.2]


def test_an_angle_is_compared_through_observe():
    def pendulum(x):
        return torch.stack([x[1], 0.5 - 0.2 * x[1] - x[0].sin()])

    def observe(x):
        return torch.stack([x[0].cos(), x[0].sin(), x[1]])

    starts = [[0.5, 0.0], [0.5 + math.tau, 0.0], [0.0, 3.0], [9.0, 4.0], [2.0, 5.0]]
    found = cdm.attractors(pendulum, starts, 100, observe=observe)
    assert (found.verdicts, found.labels.tolist()) == (["periodic", "fixed point"], [1, 1, 0, 0, 0])
    with pytest.warns(cdm.NumericalWarning, match="3 of 5 starts.*angle"):
        cdm.attractors(pendulum, starts, 100)


def test_each_value_of_a_parameter_has_its_own_attractors():
    params = {"r": [2.8, 3.2, 3.2, 2.8, 3.2]}
    found = cdm.attractors(cdm.systems.Logistic(), torch.rand(5, 1).double(), 200, params=params)
    assert (found.labels.tolist(), found.verdicts) == ([1, 0, 0, 1, 0], ["periodic", "fixed point"])


def test_a_driven_network_runs_no_further_than_its_inputs():
    network = cdm.Map(torch.nn.GRUCell(2, 8), torch.randn(220, 2))
    assert cdm.attractors(network, torch.randn(6, 8), 200).verdicts == ["entrained"]
