"""Dropout, BatchNorm and spectral_norm, as they are while a model trains."""

import copy
import math

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.nn.utils import parametrizations

import torchcdm as cdm
from tests.regularizer.by_hand import assert_same, euler, ftle, jacobian

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
Regularizer = cdm.StabilityRegularizer


class Wrapped(nn.Module):
    def __init__(self, layer, call):
        super().__init__()
        self.layer, self.call = layer, call

    def forward(self, x):
        return self.call(self.layer, x)


def tokens(layer, x):
    return layer(x.view(-1, 3, 2)).flatten(1)


def time_first(layer, x):
    output = layer(x.view(-1, 3, 2).transpose(0, 1))[0]
    return output.transpose(0, 1).flatten(1)


def attending(layer, x):
    return time_first(lambda tokens: layer(tokens, tokens, tokens), x)


def with_dropped_weights(layer, x):
    return functional.linear(x, functional.dropout(layer.weight, 0.3, layer.training))


DROPOUTS = {
    "plain": lambda: nn.Dropout(0.3),
    "in place": lambda: nn.Dropout(0.3, inplace=True),
    "alpha": lambda: nn.AlphaDropout(0.3),
    "channels": lambda: Wrapped(nn.Dropout1d(0.3), tokens),
    "weights": lambda: Wrapped(nn.Linear(6, 6), with_dropped_weights),
    "attention": lambda: Wrapped(nn.MultiheadAttention(2, 2, dropout=0.3), attending),
    "transformer": lambda: Wrapped(nn.TransformerEncoderLayer(2, 1, 4, batch_first=True), tokens),
    "stacked": lambda: Wrapped(nn.GRU(2, 2, num_layers=2, dropout=0.3), time_first),
}


def network(*middle):
    return nn.Sequential(nn.Linear(3, 6), *middle, nn.Tanh(), nn.Linear(6, 3)).double()


def states(count=5):
    return torch.randn(count, 3, dtype=torch.float64)


def reseeded(function):
    def call(*arguments):
        torch.manual_seed(7)
        return function(*arguments)

    return call


@pytest.mark.parametrize("name", DROPOUTS)
def test_the_mask_is_the_one_that_a_forward_pass_would_draw(name):
    model = network(DROPOUTS[name]())
    regularizer = Regularizer(cdm.Map(model), "jacobian")
    for x in (states(), states(2), states(1)):
        _, A = jacobian(reseeded(model), x)
        torch.testing.assert_close(reseeded(regularizer.measure)(x), A.square().sum((1, 2)))
    assert torch.autograd.gradcheck(reseeded(regularizer), states(2).requires_grad_())


@pytest.mark.parametrize("name", ["plain", "weights"])
def test_the_mask_holds_over_the_horizon_on_every_engine(name):
    model = network(DROPOUTS[name]())
    options = {"horizon": 0.3, "dt": 0.1, "method": "euler"}
    regularizer = Regularizer(lambda x: model(x), "ftle", **options)
    for engine in ("torchdiffeq", "fused", "fused"):
        regularizer.engine, x = engine, 0.3 * states()
        expected = ftle(euler(reseeded(lambda t, x: model(x)), 0.1), x, range(3), 0.3)
        assert_same(reseeded(regularizer.measure)(x), expected, list(model.parameters()))


@pytest.mark.parametrize("batched", [True, False])
def test_each_state_has_a_mask_of_its_own_and_each_call_a_new_one(batched):
    regularizer = Regularizer(cdm.Field(nn.Dropout(0.5), batched), "volume")
    first, second = (regularizer.measure(torch.ones(400, 1)) for _ in range(2))
    assert set(first.tolist()) == {0, 2} and not torch.equal(first, second)
    assert first.mean().item() == pytest.approx(1, abs=0.15)


def with_statistics_of(model, x):
    first, norm, *rest = model
    variance, mean = torch.var_mean(first(x), 0, correction=0)
    gain = norm.weight / (variance + norm.eps).sqrt()
    return lambda y: nn.Sequential(*rest)((first(y) - mean) * gain + norm.bias)


@pytest.mark.parametrize("options", [{}, {"momentum": None}, {"track_running_stats": False}])
def test_batch_statistics_are_constants_of_the_jacobian_and_keep_their_graph(options):
    model, x = network(nn.BatchNorm1d(6, **options)), states().requires_grad_()
    before = copy.deepcopy(model.state_dict())
    _, A = jacobian(with_statistics_of(model, x), x)
    for field in (model, lambda x: model(x)):
        regularizer = Regularizer(field, "jacobian")
        for _ in range(2):
            assert_same(regularizer.measure(x), A.square().sum((1, 2)), [x, *model.parameters()])
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_batch_statistics_hold_over_the_horizon_in_a_training_loop():
    model = network(nn.BatchNorm1d(6))
    regularizer = Regularizer(cdm.Map(model), "ftle", horizon=3)
    for size in (5, 5, 5, 4):
        x = states(size)
        held = with_statistics_of(model, x)
        expected = ftle(lambda i, y, held=held: held(y), x, range(3), 3)
        assert_same(regularizer.measure(x), expected, list(model.parameters()))


def test_a_state_that_is_not_finite_spoils_no_statistics():
    model, x = network(nn.BatchNorm1d(6), nn.Dropout(0.3)), states()
    measure = reseeded(Regularizer(model, "volume").measure)
    with pytest.warns(cdm.NumericalWarning, match="1 of 6"):
        found = measure(torch.cat([x[:1] * math.nan, x]))
    assert_same(found[1:], measure(x), list(model.parameters()))


def test_a_layer_in_a_closure_may_change_its_mode_between_calls():
    model, x = network(nn.BatchNorm1d(6)), states()
    regularizer = Regularizer(lambda x: model(x), "jacobian")
    for training in (False, False, True, False):
        model.train(training)
        _, A = jacobian(with_statistics_of(model, x) if training else model, x)
        torch.testing.assert_close(regularizer.measure(x), A.square().sum((1, 2)))
    assert model[1].num_batches_tracked == 0


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(6)], ids=str)
def test_every_other_call_still_refuses_them(layer):
    model = network(layer)
    Regularizer(model, "volume")(states())
    for call in (cdm.stability_matrix, lambda f, x: cdm.FrameEvolution(f)(x, [0, 1])):
        with pytest.raises(cdm.FieldError, match=r"model.eval\(\)"):
            call(model, states())


def test_what_cannot_be_held_is_refused():
    with pytest.raises(cdm.FieldError, match="no statistics for one state"):
        Regularizer(network(nn.BatchNorm1d(6)), "volume")(states(1))
    with pytest.raises(cdm.FieldError, match="draws random numbers"):
        Regularizer(lambda x: functional.dropout(x) + torch.rand_like(x), "volume")(states())

    def late(t, x):
        return functional.dropout(functional.dropout(x) if t > 0.15 else x)

    with pytest.raises(cdm.FieldError, match="differ from one call to the next"):
        Regularizer(late, "ftle", horizon=0.3, dt=0.1)(states())


@pytest.mark.parametrize("in_closure", [False, True])
@pytest.mark.parametrize("norm", [parametrizations.spectral_norm, nn.utils.spectral_norm])
def test_spectral_norm_has_the_weight_of_the_next_forward_pass_and_keeps_its_buffers(
    norm, in_closure
):
    model = network(nn.Tanh(), norm(nn.Linear(6, 6)))
    step = cdm.Map((lambda x: model(x)) if in_closure else model)
    regularizer = Regularizer(step, "ftle", horizon=2)
    optimizer = torch.optim.SGD(model.parameters(), 0.3)
    for _ in range(4):
        x, before = states(), [buffer.clone() for buffer in model.buffers()]
        found = regularizer.measure(x)
        A = cdm.stability_matrix(step, x)
        torch.testing.assert_close(list(model.buffers()), before, rtol=0, atol=0)

        torch.testing.assert_close(A, jacobian(model.train(), x)[1])
        expected = ftle(lambda i, x: model.eval()(x), x, range(2), 2)
        assert_same(found, expected, list(model.train().parameters()))
        optimizer.zero_grad()
        found.sum().backward()
        optimizer.step()
