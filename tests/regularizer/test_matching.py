"""The penalties that the true system minimises: `jacobian` and `mean_spectrum`."""

import copy
import itertools
import math

import pytest
import torch
from torch import nn

import torchcdm as cdm
from tests.regularizer.by_hand import assert_same, jacobian

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
Regularizer = cdm.StabilityRegularizer
LORENZ = cdm.systems.Lorenz()


def network():
    return nn.Sequential(nn.Linear(3, 6), nn.SiLU(), nn.Linear(6, 3)).double()


@pytest.mark.parametrize("wrap", [cdm.Field, cdm.Map])
@pytest.mark.parametrize("kind", ["none", "field", "matrices", "matrix"])
def test_jacobian_is_the_squared_distance_from_the_reference(kind, wrap):
    model, teacher = network(), network()
    x = torch.randn(5, 3, dtype=torch.float64, requires_grad=True)
    (_, A), (_, other) = jacobian(model, x), jacobian(teacher, x)
    given = {"none": None, "field": wrap(teacher), "matrices": other, "matrix": other[0]}[kind]
    regularizer = Regularizer(wrap(model), "jacobian", reference=given, reduction="none")
    gap = A - {"none": 0, "matrix": other[0]}.get(kind, other)
    for _ in range(2):
        tensors = [x, *model.parameters(), *teacher.parameters()]
        assert_same(regularizer(x), gap.square().sum((1, 2)), tensors)
    assert len(list(regularizer.parameters())) == len(regularizer.state_dict()) == 4


def test_probes_estimate_jacobian_without_bias():
    model, x = network(), torch.ones(4000, 3, dtype=torch.float64)
    exact = Regularizer(model, "jacobian", reference=LORENZ)(x[0])
    estimate = Regularizer(model, "jacobian", reference=LORENZ, probes=2)
    assert estimate(x).item() == pytest.approx(exact.item(), rel=0.02)
    assert Regularizer(LORENZ, "jacobian", reference=LORENZ, probes=1)(x[:3]) == 0


def test_the_reference_is_read_at_each_time_and_after_the_transient():
    regularizer = Regularizer(torch.neg, "jacobian", reference=lambda t, x: t * x**2 / 2)
    x = torch.ones(2, 2, 1, dtype=torch.float64)
    assert regularizer.measure(x, [1, 2]).tolist() == [[4, 4], [9, 9]]
    assert regularizer.measure(x[0], times=[1, 2]).tolist() == [4, 9]
    regularizer.transient = 2
    assert regularizer(x[0]).item() == pytest.approx((1 + 2 * math.exp(-2)) ** 2, rel=1e-5)
    regularizer.reference = torch.neg
    assert copy.deepcopy(regularizer)(x[0]) == 0


def test_a_state_outside_the_domain_of_the_reference_is_left_out():
    a = torch.tensor(1.0, requires_grad=True)
    regularizer = Regularizer(lambda x: a * x, "jacobian", reference=torch.log)
    with pytest.warns(cdm.NumericalWarning, match="1 of 2"):
        regularizer(torch.tensor([[2.0], [-1.0]])).backward()
    assert a.grad.item() == pytest.approx(1)


def gains(values, **options):
    """Of maps x ← e^λ·x, with one λ for each state."""
    step = cdm.Map(torch.mul, values.exp().expand(2, -1)[..., None])
    return Regularizer(step, "mean_spectrum", horizon=2, **options)


def test_mean_spectrum_is_the_square_of_the_mean_less_its_variance():
    values = torch.randn(7, dtype=torch.float64, requires_grad=True)
    target = torch.tensor([0.3], dtype=torch.float64, requires_grad=True)
    regularizer, x = gains(values, target=target), torch.ones(7, 1, dtype=torch.float64)
    expected = (values.mean() - target[0]) ** 2 - values.var() / 7
    assert_same(regularizer(x), expected, [values, target])
    torch.testing.assert_close(regularizer.last[:, 0], values)
    x[2] = math.nan
    with pytest.warns(cdm.NumericalWarning, match="1 of 7"):
        found = regularizer(x, weights=[1, 1, 1, 1, 0, 0, 0])
    kept = values[[0, 1, 3]]
    assert_same(found, (kept.mean() - target[0]) ** 2 - kept.var() / 3, [values, target])


@pytest.mark.parametrize("weights", [None, [1, 2, 5]])
def test_over_all_samples_mean_spectrum_averages_to_the_squared_bias(weights):
    samples = torch.tensor(list(itertools.product([-1.0, 2.0], repeat=3)), dtype=torch.float64)
    values = [gains(each, target=2)(torch.ones(3, 1), weights=weights) for each in samples]
    assert torch.stack(values).mean().item() == pytest.approx((0.5 - 2) ** 2, rel=1e-5)


def test_the_true_map_minimises_mean_spectrum_but_not_spectrum():
    """The exponent of the skew tent map is its entropy, and its natural measure is uniform."""

    def value(penalty, peak):
        tent = cdm.Map(lambda x: torch.where(x < peak, x / peak, (1 - x) / (1 - peak)))
        entropy = -0.2 * math.log(0.2) - 0.8 * math.log(0.8)
        x = (torch.arange(2000, dtype=torch.float64)[:, None] + 0.5) / 2000
        return Regularizer(tent, penalty, target=entropy, horizon=1)(x).item()

    assert abs(value("mean_spectrum", 0.2)) < 1e-3 < value("mean_spectrum", 0.25)
    assert value("spectrum", 0.5) < value("spectrum", 0.2)


def test_mean_spectrum_warns_once_without_a_transient():
    x, step = torch.ones(2, 2), cdm.Map(lambda x: x / 2)
    regularizer = Regularizer(step, "mean_spectrum", horizon=1)
    with pytest.warns(cdm.NumericalWarning, match="no transient"):
        regularizer(x)
    regularizer(x)
    Regularizer(step, "mean_spectrum", horizon=1, transient=1)(x)


SETTLED = {"penalty": "mean_spectrum", "horizon": 0.01, "transient": 0.01}


@pytest.mark.parametrize(
    ("options", "states", "words"),
    [
        (SETTLED, 1, "two or more states"),
        (SETTLED | {"reduction": "none"}, 2, "no value for each state"),
        (SETTLED | {"target": torch.zeros(2, 1)}, 2, "use 'spectrum'"),
        ({"penalty": "volume", "reference": LORENZ}, 2, "no use for a reference"),
        ({"target": 1}, 2, "pass it as reference"),
        ({"reference": torch.zeros(3, 3, 3)}, 2, r"must have shape \(2, 3, 3\)"),
        ({"reference": torch.zeros(2, 3)}, 2, "Jacobians of shape"),
        ({"reference": torch.zeros(2, 3, 3), "transient": 1}, 2, "moves the states"),
        ({"reference": cdm.Map(torch.sin)}, 2, "reference is a Map"),
        ({"reference": nn.Linear(2, 2)}, 2, "with the reference as the field"),
    ],
)
def test_what_they_cannot_do_is_explained(options, states, words):
    with pytest.raises(ValueError, match=words):
        Regularizer(LORENZ, **{"penalty": "jacobian"} | options)(torch.ones(states, 3))
