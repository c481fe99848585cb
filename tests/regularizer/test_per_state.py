"""Weights, targets, times and lengths that differ from state to state."""

import copy
import math

import pytest
import torch
from torch import nn

import torchcdm as cdm
from tests.regularizer.by_hand import assert_same, euler, ftle, jacobian, product

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
every_engine = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])
Regularizer = cdm.StabilityRegularizer
X = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)  # Tr A of `half_square` is x.


def half_square(x):
    return x**2 / 2


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize(
    ("reduction", "weights", "expected"),
    [
        ("sum", None, 14),
        ("none", None, [1, 4, 9]),
        ("mean", [2, 0, 1], 11 / 3),
        ("mean", [True, True, False], 2.5),
        ("sum", [2, 0, 1], 11),
        ("none", [2, 0, 1], [2, 0, 9]),
    ],
)
def test_reductions_and_weights(reduction, weights, expected):
    regularizer = Regularizer(half_square, "volume", reduction=reduction)
    for _ in range(2):
        assert regularizer(X, weights=weights).tolist() == pytest.approx(expected)


@pytest.mark.parametrize(("reduction", "expected"), [("mean", 7), ("sum", 28), ("none", 28)])
def test_a_state_that_fails_takes_its_weight_and_its_target_with_it(reduction, expected):
    x = torch.tensor([[2.0], [math.nan], [6.0]])
    weights = torch.tensor([1.0, 5, 3], requires_grad=True)
    targets = torch.tensor([1.0, 2, 3], requires_grad=True)
    regularizer = Regularizer(half_square, "volume", target=targets, reduction=reduction)
    with pytest.warns(cdm.NumericalWarning, match="1 of 3"):
        value = regularizer(x, weights=weights).nansum()
    value.backward()
    assert value.item() == pytest.approx(expected)
    assert weights.grad[1] == targets.grad[1] == 0
    assert targets.grad[2].item() == pytest.approx(-18 * expected / 28)


def test_a_trajectory_takes_values_for_each_state_or_each_orbit():
    x, t = torch.stack([X, 2 * X]), [0.0, 1.0]
    regularizer = Regularizer(half_square, "volume", target=[1, 2, 3], reduction="none")
    assert regularizer(x, t, weights=[1, 0, 2]).tolist() == [[0, 0, 0], [1, 0, 18]]
    regularizer.target = x[..., 0] - 1
    assert regularizer(x, t, weights=[[1, 2, 3], [4, 5, 6]]).tolist() == [[1, 2, 3], [4, 5, 6]]
    assert Regularizer(half_square, "volume", reduction="none")([2.0]).shape == ()


def test_a_vector_is_a_target_for_each_exponent_even_with_as_many_states():
    halving, x = cdm.Map(lambda x: x / 2), torch.ones(2, 2)
    targets = torch.tensor([[1.0, 2], [3, 4]]) - math.log(2)
    options = {"k": 2, "horizon": 3, "reduction": "none"}
    regularizer = Regularizer(halving, "spectrum", target=targets[0], **options)
    assert regularizer(x).tolist() == pytest.approx([5, 5])
    regularizer.target = targets
    assert regularizer(x).tolist() == pytest.approx([5, 25])


def test_measure_is_last_with_its_graph():
    a = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    regularizer = Regularizer(lambda x: a * half_square(x), "contraction", target=100)
    measured = regularizer.measure(X)
    assert regularizer(X) == 0 and torch.equal(measured, regularizer.last)
    assert torch.autograd.grad(measured.sum(), a)[0].item() == pytest.approx(6)


# How flow matching writes its time, with the same field for a time (B, 1) beside it.
TIME_STYLES = {
    "vector": lambda net: lambda t, x: net(x) * t[:, None].cos(),
    "column": lambda net: lambda t, x: net(x) * t.cos(),
    "expanded": lambda net: lambda t, x: net(x) * t.expand(len(x), 1).cos(),
    "number": lambda net: lambda t, x: net(x) * math.cos(t),
    "first": lambda net: lambda t, x: net(x) * t.reshape(-1)[0].cos(),
    "member": lambda net: lambda t, x: torch.stack(list(net(x) * t.cos())).reshape(3),
}


@pytest.mark.parametrize("size", [3, 4, 1])
@pytest.mark.parametrize("style", TIME_STYLES)
def test_each_state_is_measured_at_its_own_time(style, size):
    net = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    regularizer = Regularizer(TIME_STYLES[style](net), "volume")
    for times in (torch.ones(size, dtype=torch.float64), randn(size), randn(size, 1)):
        x = randn(size, 3)
        _, A = jacobian(net, x)
        expected = A.diagonal(0, 1, 2).sum(1) * times.flatten().cos()
        assert_same(regularizer.measure(x, times=times), expected, list(net.parameters()))


def test_a_field_that_takes_a_batch_of_times_gets_them_at_once():
    seen = []
    regularizer = Regularizer(lambda t, x: seen.append(t.shape) or t[:, None] * x, "volume")
    for _ in range(2):
        seen.clear()
        regularizer(torch.ones(9, 2), times=torch.arange(9))
    assert seen == [(9,)]
    assert regularizer.last.tolist() == list(range(0, 18, 2))


def test_times_that_leak_between_states_are_found_behind_weights_of_zero():
    gain = torch.zeros(())
    regularizer = Regularizer(lambda t, x: gain * t.mean() * x, "volume")
    regularizer(X, times=[1, 2, 3])
    gain.fill_(1)
    assert regularizer.measure(X, times=[1, 2, 3]).tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("style", "engine"), [("vector", "torchdiffeq"), ("member", "torchdiffeq"), ("vector", "fused")]
)
def test_each_orbit_starts_at_its_own_time(style, engine):
    net = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    options = {"horizon": 0.3, "dt": 0.1, "method": "euler", "engine": engine}
    regularizer = Regularizer(TIME_STYLES[style](net), "ftle", **options)
    for size in (4, 3):
        x, times = 0.1 * randn(size, 3), randn(size).requires_grad_()
        step = euler(lambda t, x, times=times: net(x) * (t + times)[:, None].cos(), 0.1)
        expected = ftle(step, x, range(3), 0.3)
        assert_same(regularizer.measure(x, times=times), expected, [times, *net.parameters()])


def maps(cell, inputs):
    """The same map in three forms, with inputs that all the members share."""
    return {
        "inputs": cdm.Map(cell, inputs),
        "numbered": cdm.Map(lambda i, h: cell(inputs[i].expand(len(h), -1), h)),
        "autonomous": cdm.Map(lambda h: cell(inputs[0].expand(len(h), -1), h)),
    }


@every_engine
@pytest.mark.parametrize("form", ["inputs", "numbered", "autonomous"])
def test_each_sequence_is_measured_from_its_own_start_to_its_own_end(form, engine):
    cell, inputs, x = nn.RNNCell(2, 3).double(), randn(9, 2), randn(4, 3)
    times, lengths = [0, 1, 3, 2], [9, 4, 7, 5]
    options = {"horizon": 5, "transient": 1, "engine": engine}
    regularizer = Regularizer(maps(cell, inputs)[form], "ftle", **options)

    def step(i, h):
        return cell(inputs[0 if form == "autonomous" else i][None], h)

    expected = []
    for h, start, end in zip(x.split(1), times, lengths, strict=True):
        steps = range(start + 1, min(end, start + 6))
        expected.append(ftle(step, step(start, h).detach(), steps, len(steps)))
    found = regularizer.measure(x, times=times, lengths=lengths)
    assert_same(found, torch.cat(expected), list(cell.parameters()))


def test_the_padding_is_never_read_in_a_training_loop():
    cell, x = nn.RNNCell(2, 3).double(), randn(3, 3)
    driven = cdm.Map(cell, randn(6, 3, 2))
    regularizer = Regularizer(driven, "spectrum", k=3, horizon=6)
    for lengths in ([6, 2, 4], [1, 3, 3], [5, 6, 1], [2, 2, 4]):
        inputs = randn(6, 3, 2).requires_grad_()
        is_padding = torch.arange(6)[:, None] >= torch.tensor(lengths)
        driven.inputs = inputs.masked_fill(is_padding[..., None], math.nan)
        expected = [
            product(lambda i, h, u=u: cell(u[i][None], h), h[None], range(end)).slogdet()[1] / end
            for h, u, end in zip(x, inputs.unbind(1), lengths, strict=True)
        ]
        found = regularizer.measure(x, lengths=lengths).sum(1)
        assert_same(found, torch.cat(expected), [inputs, *cell.parameters()])


def test_packed_inputs_are_refused_and_embedded_ones_can_be_copied():
    driven = cdm.Map(torch.mul, nn.Embedding(3, 1)(torch.arange(3)))
    torch.testing.assert_close(copy.deepcopy(driven).inputs, driven.inputs)
    with pytest.raises(TypeError, match="pad_packed_sequence"):
        driven.inputs = nn.utils.rnn.pack_sequence([torch.ones(2, 1)])


def test_a_sequence_that_diverges_leaves_the_others_their_inputs_and_lengths():
    gains = torch.tensor([[1e30, 2, 3], [1e30, 8, 5], [1, 7, 1 / 15]])
    regularizer = Regularizer(cdm.Map(torch.mul, gains[..., None]), "ftle", horizon=3)
    with pytest.warns(cdm.NumericalWarning, match="1 of 3"):
        found = regularizer.measure(torch.ones(3, 1), lengths=[3, 2, 3])
    assert found.tolist() == pytest.approx([math.nan, math.log(4), 0], abs=1e-6, nan_ok=True)


@pytest.mark.parametrize(
    ("options", "call", "words"),
    [
        ({"reduction": "max"}, {}, "'mean', 'sum', 'none'"),
        ({"target": [1, 2]}, {}, r"one for each state in shape \(3,\)"),
        ({"target": torch.ones(3, 1)}, {}, r"has shape \(3, 1\)"),
        ({"target": torch.tensor([1, math.nan, 1])}, {}, "must be finite"),
        ({"target": [[1], [2, 3]]}, {}, "unequal length"),
        ({}, {"weights": [1, 2]}, "an entry for each state"),
        ({}, {"weights": [1, -1, 1]}, "must not be negative"),
        ({}, {"weights": [0, 0, 0]}, "above zero"),
        ({}, {"times": [1, 2]}, "each of 3 states"),
        ({}, {"times": [1, 2, math.inf]}, "finite"),
        ({}, {"times": [1, 2, 3], "t": 1}, "no use for t"),
        ({}, {"t": torch.ones(3, 1)}, "pass it as times=t"),
        ({}, {"lengths": [1, 2, 3]}, "no use for lengths"),
        ({"penalty": "ftle", "horizon": 0.1}, {"lengths": [1, 2, 3]}, "steps of a Map"),
    ],
)
def test_bad_values_for_the_states_are_explained(options, call, words):
    with pytest.raises(ValueError, match=words):
        Regularizer(half_square, **{"penalty": "volume"} | options)(X, **call)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        ({"lengths": [1, 2, 6]}, "has 5 inputs"),
        ({"lengths": [1, 2, 0]}, "at least 1"),
        ({"lengths": [1, 2, 2.5]}, "whole numbers"),
        ({"lengths": [1, 2, 3], "t": 2}, "2 of the 3 sequences end before"),
        ({"times": [0, 1, 0.5]}, "must be whole"),
        ({"times": [0, 1, 4]}, "needs 6 inputs"),
    ],
)
def test_bad_steps_are_explained(call, words):
    with pytest.raises(ValueError, match=words):
        Regularizer(cdm.Map(torch.mul, torch.ones(5, 1)), "ftle", horizon=2)(X, **call)
