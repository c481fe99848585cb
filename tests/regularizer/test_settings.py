"""A setting that is assigned between calls acts as it would in the constructor."""

import copy
import math
from pathlib import Path

import pytest
import torch
from torch import nn

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
LORENZ, X = cdm.systems.Lorenz(), torch.tensor([[1.0, 2, 20], [-3, 1, 9]], dtype=torch.float64)
SAMPLES = Path(__file__).parents[1] / "samples"


def seeded(regularizer):
    torch.manual_seed(1)
    return regularizer(X).item()


@pytest.mark.parametrize(
    ("first", "name", "value"),
    [
        ({"dt": 0.01}, "target", -5.0),
        ({"dt": 0.01, "k": 2}, "target", [1, -2]),
        ({"dt": 0.01}, "horizon", 0.05),
        ({"dt": 0.01}, "transient", 0.05),
        ({"dt": 0.01}, "k", None),
        ({"dt": 0.01}, "penalty", "ftle"),
        ({"dt": 0.01}, "dt", 0.005),
        ({"dt": 0.01}, "dt", None),
        ({"dt": 0.01}, "method", "heun3"),
        ({}, "rtol", 1e-4),
        ({}, "atol", 1.0),
        ({"dt": 0.01}, "field", lambda x: -x),
        ({"penalty": "volume", "horizon": None}, "probes", 2),
    ],
)
def test_a_setting_takes_effect(first, name, value):
    options = {"field": LORENZ, "penalty": "spectrum", "horizon": 0.1} | first
    regularizer = cdm.StabilityRegularizer(**options)
    before = seeded(regularizer)
    setattr(regularizer, name, value)
    expected = seeded(cdm.StabilityRegularizer(**options | {name: value}))
    assert seeded(regularizer) == expected
    assert expected != before or name == "atol"


@pytest.mark.parametrize(
    ("name", "value", "words"),
    [
        ("target", math.nan, "target must be finite"),
        ("target", [1, 2], "Pass k=2"),
        ("target", torch.ones(1, 2), "Pass k=2"),
        ("target", [["a"]], "each target must be one real number"),
        ("horizon", 0, "horizon must be positive"),
        ("horizon", None, "needs a horizon"),
        ("penalty", "volume", "no use for horizon"),
        ("k", 0, "k must be at least 1"),
        ("method", "euler", "needs dt"),
        ("engine", "fast", "not known"),
        ("field", 3, "must be a function"),
    ],
)
def test_a_bad_setting_is_refused_and_changes_nothing(name, value, words):
    regularizer = cdm.StabilityRegularizer(LORENZ, "spectrum", horizon=0.02)
    before = seeded(regularizer)
    with pytest.raises((ValueError, TypeError), match=words):
        setattr(regularizer, name, value)
    assert seeded(regularizer) == before


def test_a_solver_option_that_cannot_act_is_warned_of():
    regularizer = cdm.StabilityRegularizer(LORENZ, "volume")
    with pytest.warns(cdm.NumericalWarning, match="dt has no effect"):
        regularizer.dt = 0.1


@pytest.mark.parametrize("assigned", [False, True])
def test_a_learned_target_gets_its_gradient_and_its_updates_are_seen(assigned):
    target = nn.Parameter(torch.tensor(1.0))
    regularizer = cdm.StabilityRegularizer(LORENZ, "volume", target=0.0 if assigned else target)
    if assigned:
        regularizer.target = target
    regularizer(X).backward()
    assert target.grad.item() == pytest.approx(2 * (1 + 41 / 3))
    with torch.no_grad():
        target.fill_(-41 / 3)
    assert regularizer(X).item() == pytest.approx(0, abs=1e-9)
    assert regularizer.target is target and "target" not in regularizer.state_dict()
    assert copy.deepcopy(regularizer)(X) == regularizer(X)


@pytest.mark.parametrize("listed", [False, True])
def test_each_exponent_may_have_a_learned_target(listed):
    targets = torch.tensor([1.0, 2.0], requires_grad=True)
    given = list(targets) if listed else targets
    halving = cdm.Map(lambda x: x / 2)
    cdm.StabilityRegularizer(halving, "spectrum", k=2, horizon=3, target=given)(X).backward()
    torch.testing.assert_close(targets.grad, 2 * (targets.detach() + math.log(2)))


def test_a_new_field_is_read_afresh():
    """A function may take the identity of one that has been freed."""
    regularizer = cdm.StabilityRegularizer(lambda x: -x, "volume")
    for _ in range(3):
        regularizer.field = torch.sin
        regularizer.field = lambda x: -x
        regularizer(torch.ones(2, 2))
        regularizer.field = torch.sin
        regularizer.field = lambda x: torch.stack([-x[0], -2 * x[1]])
        regularizer(torch.ones(2, 2))
        assert regularizer.last.tolist() == [-3, -3]


@pytest.mark.parametrize("kind", [cdm.FrameEvolution, cdm.DensityEvolution])
def test_the_settings_of_an_evolution_take_effect(kind):
    evolve = kind(LORENZ, "rotation")
    evolve.dynamics, evolve.dt, evolve.adjoint = "linear", 0.01, True
    expected = kind(LORENZ, "linear", dt=0.01, adjoint=True)
    found = [vars(module(X, [0, 0.1])) for module in (evolve, expected)]
    torch.testing.assert_close(*found, rtol=0, atol=0)
    with pytest.raises(ValueError, match="Did you mean 'normalized'"):
        evolve.dynamics = "normalised"
    with pytest.raises(TypeError, match="True or False"):
        evolve.adjoint = 1


def test_modules_that_were_pickled_by_release_0_1_load():
    """Both hold the field ẋ = −2x, and had been called."""
    regularizer, evolve = torch.load(SAMPLES / "modules_v1.pt", weights_only=False)
    assert (regularizer.target, regularizer.horizon, evolve.dynamics) == ((-1, -1), 1, "linear")
    assert regularizer(torch.ones(2)).item() == pytest.approx(2, rel=1e-4)
    regularizer.target = -2
    assert regularizer(torch.ones(2)).item() == pytest.approx(0, abs=1e-6)
    assert evolve(torch.ones(2), [0, 1]).mean_rates[-1].tolist() == pytest.approx([-2, -2], 1e-4)
