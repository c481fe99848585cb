import pytest
import torch

import torchcdm as cdm
from experiments.benchmarks import trajectory
from experiments.rnn.__main__ import WEIGHTS
from experiments.rnn.model import STEP, Network, two_wells
from experiments.rnn.training import orbits, train


def test_the_true_cycles_have_the_energy_at_which_the_damping_vanishes():
    x, v = cdm.trajectory(two_wells, [[1.5, 0.5], [-0.9, 0.0]], [0, 150], rtol=1e-6).x[-1].T
    assert (v**2 / 2 - x**2 / 2 + x**4 / 4).tolist() == pytest.approx([-0.1, -0.1], abs=1e-4)


def test_the_shipped_network_has_the_true_equilibria():
    network = Network().requires_grad_(False)
    network.load_state_dict(torch.load(WEIGHTS, weights_only=True))
    places = torch.tensor([[-1.0, 0], [0, 0], [1, 0]])
    found = cdm.fixed_points(cdm.Map(network), network.encode(places))
    torch.testing.assert_close(network.read(found.x), places, rtol=0, atol=0.05)
    rates = found.eigenvalues[:, 0].abs().log() / STEP
    assert rates.tolist() == pytest.approx([0.15, 0.905, 0.15], abs=0.03)


def test_training_lowers_the_error_of_a_step():
    before, after = orbits(64, 2)

    def error(steps):
        network = train(seed=0, steps=steps, batch=32, window=2, rate=0.02)
        return (network.read(network(network.encode(before))) - after).norm()

    assert error(40) < error(2) / 2


def test_the_benchmark_of_trajectories_measures_the_error_of_its_tolerance():
    _, error = trajectory.measure(trajectory.ours, 2, 2, 3, repeats=1)
    assert 0 < error < 100 * trajectory.RTOL * 20
