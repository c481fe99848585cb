import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch import nn

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error")


def lorenz_guesses():
    return torch.randn(60, 3).double() * 10 + torch.tensor([0, 0, 15])


def test_the_equilibria_of_lorenz(device):
    found = cdm.fixed_points(cdm.systems.Lorenz(), lorenz_guesses().to(device))
    order = found.x[:, 0].argsort()
    side = math.sqrt(72)
    expected = [[-side, -side, 27], [0, 0, 0], [side, side, 27]]
    assert found.x[order].cpu().numpy() == pytest.approx(np.array(expected), abs=1e-12)
    wing = [0.093956 + 10.194505j, 0.093956 - 10.194505j, -13.854578]
    eigenvalues = np.array([wing, [11.827723, -8 / 3, -22.827723], wing])
    assert found.eigenvalues[order].cpu().numpy() == pytest.approx(eigenvalues, abs=7e-7)
    assert not found.stable.any() and not found.neutral.any()
    assert found.labels[found.member].tolist() == [0, 1, 2]


@pytest.mark.parametrize(
    ("units", "rate"), [([1e-9] * 3, 1), ([1e9] * 3, 1e-9), ([1e-8, 1, 1e8], 1e6)]
)
def test_duplicates_merge_in_any_units(units, rate):
    units, lorenz = torch.tensor(units, dtype=torch.float64), cdm.systems.Lorenz(rho=10)
    found = cdm.fixed_points(
        lambda x: rate * units * lorenz(0, x / units), lorenz_guesses() * units
    )
    assert sorted((found.x / units)[:, 0].tolist()) == pytest.approx([-(24**0.5), 0, 24**0.5])
    assert found.stable.sum() == 2


def test_close_equilibria_stay_apart_however_far_the_guesses_are():
    def field(x):
        return torch.stack([(1e-8 - x[0] ** 2) * x[0], -x[1]])

    found = cdm.fixed_points(field, [[300.0, 5.0], [-200.0, 1.0], [1e-6, 0.0], [7.0, -3.0]])
    assert found.x[:, 0].tolist() == pytest.approx([1e-4, -1e-4, 0], abs=1e-11)
    assert found.labels.tolist() == [0, 1, 2, 0]


def test_newtons_own_method_would_run_away():
    found = cdm.fixed_points(lambda x: torch.atan(3 - x), [[-40.0], [25.0]])
    assert (found.x.tolist(), found.stable.tolist()) == ([[pytest.approx(3)]], [True])


@pytest.mark.parametrize(
    "field",
    [
        lambda x: torch.stack([-((x[0] - 1) ** 3), 1 - x[1]]),
        lambda x: torch.stack([x[0] * x[0] - 2 * x[0] + 1, x[0] ** 2 - x[1]]),
        cdm.Map(lambda x: torch.stack([x[0] - (x[0] - 1) ** 3, (1 + x[1]) / 2])),
    ],
)
def test_a_singular_root_is_found_once(field):
    found = cdm.fixed_points(field, 1 + torch.randn(20, 2).double() / 2)
    assert found.x.tolist() == [pytest.approx([1, 1], abs=1e-4)]
    assert (found.labels == 0).all()
    assert (found.stable.tolist(), found.neutral.tolist()) == ([False], [1])


def test_each_guess_reaches_its_own_point_of_a_ring_of_equilibria():
    guesses = torch.randn(12, 2).double()
    guesses = guesses / guesses.norm(dim=1, keepdim=True) * (0.8 + torch.rand(12, 1))
    found = cdm.fixed_points(lambda x: (1 - x.square().sum(-1, keepdim=True)) * x, guesses)
    assert found.x.norm(dim=1).tolist() == pytest.approx([1] * 12)
    assert torch.cosine_similarity(found.x, guesses).min() > 0.95
    assert found.neutral.tolist() == [1] * 12
    assert found.eigenvalues[:, 1].tolist() == pytest.approx([-2] * 12)


def test_a_centre_is_not_stable():
    found = cdm.fixed_points(lambda x: torch.stack([x[1], -x[0].sin()]), [0.4, 0.3])
    assert (found.stable.tolist(), found.neutral.tolist(), found.labels.shape) == ([False], [2], ())


@pytest.mark.parametrize("gap", [0.1, 1e-9])
def test_the_ghost_of_an_equilibrium_is_only_slow(gap):
    def ghost(x):
        return x[1] ** 2 + gap + x[0] / 2, -3 * x[0]

    found = cdm.fixed_points(lambda x: torch.stack(ghost(x)), torch.randn(9, 2).double())
    least = minimize(lambda x: np.hypot(*ghost(x * gap)) / gap, [0, 0], tol=1e-12)
    assert len(found.x) == 0 and (found.status == cdm.Status.STALLED).all()
    assert found.slow_speeds.tolist() == pytest.approx([least.fun * gap], rel=1e-5)


@pytest.mark.parametrize("field", [lambda x: torch.exp(-x), lambda x: 1 - torch.tanh(x)])
def test_a_field_that_only_fades_has_no_equilibrium(field):
    found = cdm.fixed_points(field, [[0.5], [2.0]])
    assert (len(found.x), len(found.slow_x)) == (0, 0)


def test_a_guess_outside_the_domain_spoils_no_other():
    found = cdm.fixed_points(lambda x: -x.log(), [[9.0], [0.01], [-1.0]])
    assert found.labels.tolist() == [0, 0, -1]
    assert found.status[2] == cdm.Status.DIVERGED


def test_a_recurrent_network_rests_where_its_constant_input_takes_it():
    cell, inputs = nn.LSTMCell(2, 6), torch.tensor([[[1.0, -1.0]] * 2 + [[0.0, 2.0]]])
    state = torch.randn(3, 6), torch.randn(3, 6)
    found = cdm.fixed_points(cdm.Map(cell, inputs), state)
    with torch.no_grad():
        for _ in range(200):
            state = cell(inputs[0], state)
    assert found.labels.tolist() == [0, 0, 1] and found.stable.all()
    torch.testing.assert_close(found.x, (state[0][1:], state[1][1:]))


def test_equal_states_of_different_parameters_are_different_equilibria():
    found = cdm.fixed_points(cdm.systems.Logistic(), [0.01], params={"r": [0.5, 2.0, 0.5]})
    assert found.labels.tolist() == [0, 1, 0]
    assert found.eigenvalues.flatten().tolist() == pytest.approx([0.5, 2])


def test_a_large_system_needs_no_matrix():
    n = 12_000
    gains = torch.cat([torch.tensor([0.9, -0.8]), torch.rand(n - 2) / 2]).double()
    target = torch.randn(n).double()
    found = cdm.fixed_points(
        cdm.Map(lambda x: target + gains * torch.sin(x - target)), target + torch.rand(2, n), k=2
    )
    torch.testing.assert_close(found.x, target[None])
    assert found.eigenvalues[0].tolist() == pytest.approx([0.9, -0.8])


def test_a_stiff_grid_is_solved_too():
    n = 300

    def heat(u):
        return (n + 1) ** 2 * nn.functional.pad(u, (1, 1)).diff(n=2) + 2

    found, place = cdm.fixed_points(heat, torch.rand(n).double()), torch.arange(1, n + 1) / (n + 1)
    assert found.x[0].tolist() == pytest.approx((place * (1 - place)).tolist(), abs=1e-6)
    assert found.stable.item()


def test_a_field_that_changes_with_time_must_be_frozen():
    with pytest.raises(ValueError, match="changes with time"):
        cdm.fixed_points(lambda t, x: t.sin() - x, [1.0])
    with pytest.raises(ValueError, match="changes with time"):
        cdm.fixed_points(cdm.Map(lambda u, x: u + x / 2, [[1.0], [2.0]]), [1.0])
    assert cdm.fixed_points(lambda t, x: t.sin() - x, [1.0], t=2).x == pytest.approx(math.sin(2))
    assert cdm.fixed_points(lambda t, x: 0 * t.sin() + 3 - x, [1.0]).x == pytest.approx(3)


def test_a_point_on_a_jump_is_not_judged_by_one_side():
    def pumped(x):  # Each side has a stable spiral, but the kicks drive every orbit onto a cycle.
        return torch.stack([x[1], -x[0] - 0.5 * x[1] + 0.2 * x[1].sign()])

    with pytest.warns(cdm.NumericalWarning, match="where the field jumps"):
        found = cdm.fixed_points(pumped, [[0.5, 0.1]])
    assert found.eigenvalues.isnan().all() and found.stable.tolist() == [False]
    assert "unknown" in repr(found)


def test_equilibria_away_from_a_jump_keep_their_eigenvalues():
    def relay(x, gain=1.0):
        return gain * x.sign() - 2 * x

    found = cdm.fixed_points(relay, [[-3.0], [3.0]], params={"gain": [1, 4]})
    assert found.x.flatten().tolist() == pytest.approx([-0.5, 2])
    assert found.eigenvalues.flatten().tolist() == pytest.approx([-2, -2]) and found.stable.all()
