"""The regulariser in the loops that people write."""

import copy
import io
import math
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torchdiffeq import odeint

import torchcdm as cdm

OPTIONS = {
    "stretch": {},
    "contraction": {"target": -2.0},
    "transverse": {"target": -2.0},
    "volume": {"target": 0.5},
    "ftle": {"target": -2.0, "horizon": 0.2, "dt": 0.1},
    "spectrum": {"target": -1.0, "horizon": 0.2, "dt": 0.1},
}
every_penalty = pytest.mark.parametrize("penalty", OPTIONS)


def network():
    return nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3))


def seeded(regularizer, *arguments):
    torch.manual_seed(1)
    return regularizer(*arguments)


def gradient(regularizer, x):
    found = torch.autograd.grad(seeded(regularizer, x), list(regularizer.parameters()))
    return torch.cat([part.flatten() for part in found])


@every_penalty
def test_autocast_validation_and_accumulation_change_nothing(penalty):
    regularizer = cdm.StabilityRegularizer(network(), penalty, **OPTIONS[penalty])
    x = torch.randn(6, 3).bfloat16()
    with torch.inference_mode():
        inferred = seeded(regularizer, x)
    with torch.no_grad():
        validated = seeded(regularizer, x)
    with torch.autocast("cpu"):
        cast = seeded(regularizer, x)
    value = seeded(regularizer, x.float())
    assert cast.requires_grad and not validated.requires_grad and not regularizer.last.requires_grad
    torch.testing.assert_close([inferred, validated, cast], [value] * 3)
    halves = sum(gradient(regularizer, half) for half in x.chunk(2)) / 2
    torch.testing.assert_close(halves, gradient(regularizer, x))


@every_penalty
def test_training_lowers_the_penalty_and_never_uses_stale_weights(penalty):
    model, x = network(), torch.randn(8, 3)
    regularizer = cdm.StabilityRegularizer(model, penalty, **OPTIONS[penalty])
    optimizer, first = torch.optim.SGD(regularizer.parameters(), 0.05), seeded(regularizer, x)
    for _ in range(4):
        optimizer.zero_grad()
        seeded(regularizer, x).backward()
        optimizer.step()
    fresh = cdm.StabilityRegularizer(network(), penalty, **OPTIONS[penalty])
    fresh(x), fresh(x)  # From its third call on, it is on the same engine.
    fresh.load_state_dict(regularizer.state_dict(), assign=True)
    assert list(regularizer.state_dict()) == [f"field.{name}" for name in model.state_dict()]
    assert seeded(fresh, x) == seeded(regularizer, x) < first


def test_it_can_be_copied_saved_and_cast_after_use():
    regularizer = cdm.StabilityRegularizer(network(), "ftle", **OPTIONS["ftle"])
    x, file = torch.randn(4, 3), io.BytesIO()
    value = regularizer(x)
    torch.save(regularizer, file)
    file.seek(0)
    assert torch.load(file, weights_only=False)(x) == copy.deepcopy(regularizer)(x) == value
    assert regularizer.double()(x.double()).item() == pytest.approx(value.item(), rel=1e-5)


@pytest.mark.parametrize("penalty", ["stretch", "contraction"])
def test_a_later_call_may_be_inside_an_activation_checkpoint(penalty):
    regularizer = cdm.StabilityRegularizer(network(), penalty, **OPTIONS[penalty])
    x = torch.randn(4, 3)
    expected = gradient(regularizer, x)
    loss = checkpoint(regularizer, x, use_reentrant=False)
    found = torch.autograd.grad(loss, list(regularizer.parameters()))
    torch.testing.assert_close(torch.cat([part.flatten() for part in found]), expected)


def test_the_field_is_checked_once():
    model, calls, counts = network(), [], []
    regularizer = cdm.StabilityRegularizer(lambda x: calls.append(0) or model(x), "stretch")
    for size in (4, 4, 9):
        regularizer(torch.randn(size, 3))
        counts.append(len(calls))
        calls.clear()
    assert counts[0] > 10 and counts[1] == counts[2] <= 2


@every_penalty
def test_only_probes_and_frames_draw_random_numbers(penalty):
    regularizer = cdm.StabilityRegularizer(network(), penalty, **OPTIONS[penalty])
    before = torch.get_rng_state()
    regularizer(torch.ones(2, 3))
    assert torch.equal(before, torch.get_rng_state()) == (penalty != "spectrum")


def test_the_output_of_odeint_goes_straight_in():
    def field(t, x):
        return -t * x

    t = torch.tensor([0.0, 1.0, 2.0], dtype=torch.float64)
    regularizer = cdm.StabilityRegularizer(field, "ftle", horizon=1, dt=0.02)
    regularizer(odeint(field, torch.ones(4, 2, dtype=torch.float64), t), t)
    torch.testing.assert_close(regularizer.last, -(t[:, None] + 0.5).expand(3, 4))


def test_new_inputs_of_a_map_are_used():
    step = cdm.Map(lambda u, x: u * x, torch.ones(4, 2, 1))
    regularizer = cdm.StabilityRegularizer(step, "ftle", horizon=4)
    assert regularizer(torch.ones(2, 1)) == 0
    step.inputs = torch.full((4, 5, 1), math.e)
    assert regularizer(torch.ones(5, 1)).item() == pytest.approx(1)


@every_penalty
def test_a_convolutional_field_of_ten_thousand_variables_trains(penalty):
    model = nn.Sequential(nn.Conv2d(1, 2, 3, padding=1), nn.Tanh(), nn.Conv2d(2, 1, 3, padding=1))
    options = OPTIONS[penalty] | ({"horizon": 0.1} if "dt" in OPTIONS[penalty] else {})
    regularizer = cdm.StabilityRegularizer(model, penalty, probes=1, **options)
    x, optimizer = torch.randn(1, 1, 100, 100), torch.optim.Adam(model.parameters(), 1e-3)
    first = seeded(regularizer, x)
    first.backward()
    optimizer.step()
    assert seeded(regularizer, x) < first


class Quadratic(nn.Module):
    def __init__(self):
        super().__init__()
        self.a = nn.Parameter(torch.tensor([1.0, 0.5], dtype=torch.float64))

    def forward(self, t, x):
        return self.a * x**2


@pytest.mark.parametrize("penalty", ["ftle", "spectrum"])
@pytest.mark.parametrize(
    "options", [{"dt": 0.025}, {"rtol": 1e-4}, {"dt": 0.05, "transient": 0.5}], ids=str
)
def test_a_member_that_diverges_is_left_out(penalty, options):
    regularizer = cdm.StabilityRegularizer(Quadratic(), penalty, target=-5, horizon=1, **options)
    x = torch.tensor([[-1, -0.5], [4, 1], [0.2, 0.1]], dtype=torch.float64)
    with pytest.warns(RuntimeWarning, match="1 of 3 states"):
        found = gradient(regularizer, x)
    assert regularizer.last.isnan().flatten().tolist() == [False, True, False]
    torch.testing.assert_close(found, gradient(regularizer, x[::2]))


@every_penalty
@pytest.mark.parametrize("bad", [math.nan, -1.0])
def test_a_state_outside_the_domain_is_left_out(penalty, bad):
    a = torch.tensor([1.0, 0.5], requires_grad=True)
    regularizer = cdm.StabilityRegularizer(lambda x: a * x.log(), penalty, **OPTIONS[penalty])
    x = torch.tensor([[bad, 1], [2, 3], [4, 2]])
    with pytest.warns(RuntimeWarning, match="1 of 3 states"):
        value = seeded(regularizer, x)
    alone = seeded(regularizer, x[1:])
    torch.testing.assert_close(*[(v, torch.autograd.grad(v, a)) for v in (value, alone)])


def test_a_field_with_a_constant_for_each_member_keeps_them_in_place():
    a = torch.tensor([[1.0], [2.0], [3.0]], requires_grad=True)
    regularizer = cdm.StabilityRegularizer(lambda x: a * x**2, "contraction")
    with pytest.warns(RuntimeWarning, match="1 of 3 states"):
        regularizer(torch.tensor([[1.0], [math.inf], [5.0]])).backward()
    assert a.grad.flatten().tolist() == [1, 0, 5]


def test_with_no_survivor_the_value_is_nan_and_the_weights_are_safe():
    model = Quadratic()
    with pytest.warns(RuntimeWarning, match="1 of 1 states"):
        value = cdm.StabilityRegularizer(model, "ftle", horizon=2, dt=0.05)([4.0, 4.0])
    value.backward()
    assert value.isnan() and model.a.grad.tolist() == [0, 0]


def test_weights_changed_before_the_backward_pass_are_refused():
    model = network()
    loss = cdm.StabilityRegularizer(cdm.Map(model), "spectrum", horizon=40)(torch.randn(2, 3))
    with torch.no_grad():
        model[0].bias += 1
    with pytest.raises(RuntimeError, match="modified by an inplace"):
        loss.backward()


def test_it_warns_once_when_chaos_has_made_the_gradient_noise():
    x = (0.1 * torch.rand(8, 2)).requires_grad_()
    short, long = (
        cdm.StabilityRegularizer(cdm.systems.Henon(), "spectrum", horizon=h) for h in (10, 40)
    )
    with warnings.catch_warnings(action="error"):
        short(x)
        with torch.no_grad():
            long(x)
        with pytest.warns(RuntimeWarning, match="Lyapunov times"):
            long(x)
        long(x)


def test_it_warns_that_a_maximum_has_no_right_second_derivative():
    x = torch.randn(2, 3, requires_grad=True)
    loss = cdm.StabilityRegularizer(network(), "contraction", target=-2)(x)
    with pytest.warns(RuntimeWarning, match="second derivatives"):
        torch.autograd.grad(loss, x, create_graph=True)


def test_it_warns_of_a_step_that_is_too_long():
    with pytest.warns(RuntimeWarning, match="dt=0.1 is too long"):
        cdm.StabilityRegularizer(lambda x: -25 * x, "ftle", horizon=1, dt=0.1)([1.0])


def test_it_warns_of_an_exponent_lost_in_round_off():
    step = cdm.Map(lambda x: x.mean(-1, keepdim=True) + 1e-18 * x * torch.tensor([1, 2]))
    with pytest.warns(RuntimeWarning, match="upper bounds"):
        cdm.StabilityRegularizer(step, "spectrum", k=2, horizon=1)([1.0, 2.0])


def test_an_exact_penalty_that_cannot_fit_in_memory_points_to_probes():
    with pytest.raises(ValueError, match="probes=2"):
        cdm.StabilityRegularizer(torch.tanh, "contraction")(torch.ones(8, 200_000))


@pytest.mark.parametrize(
    ("penalty", "options", "message"),
    [
        ("strech", {}, "Did you mean 'stretch'"),
        ("ftle", {}, "needs a horizon"),
        ("ftle", {"horizon": -1}, "horizon must be positive"),
        ("volume", {"horizon": 1}, "no use for horizon"),
        ("volume", {"target": [1, 2]}, "target must be one real number"),
        ("volume", {"target": math.nan}, "target must be finite"),
        ("volume", {"probes": 0}, "probes must be at least 1"),
        ("volume", {"k": 2}, "drop k"),
        ("stretch", {"target": 1}, "has no target"),
        ("spectrum", {"horizon": 1, "target": [0, -1]}, "Pass k=2"),
        ("spectrum", {"horizon": 1, "target": [0, -1], "k": None}, "there are k=3"),
        ("spectrum", {"horizon": 1, "k": 4}, "at most the state's 3"),
        ("spectrum", {"horizon": 1, "step_size": 0.1}, "not a solver option"),
    ],
)
def test_bad_arguments_are_explained(penalty, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cdm.StabilityRegularizer(network(), penalty, **options)(torch.ones(3))


@pytest.mark.parametrize(
    ("penalty", "options", "message"),
    [
        ("contraction", {}, "defined for flows"),
        ("ftle", {"horizon": 1.5}, "must be whole"),
        ("ftle", {"horizon": 4, "transient": 7}, "needs 11 inputs"),
        ("ftle", {"horizon": 2, "dt": 0.1}, "no use for dt"),
    ],
)
def test_what_does_not_suit_a_map_is_explained(penalty, options, message):
    step = cdm.Map(nn.RNNCell(1, 3), torch.ones(5, 1))
    with pytest.raises(ValueError, match=message):
        cdm.StabilityRegularizer(step, penalty, **options)(torch.ones(3))
