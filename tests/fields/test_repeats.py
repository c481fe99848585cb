"""A field is bound once in a call. A later call skips its checks only if nothing has changed."""

import gc
import math
import weakref

import pytest
import torch
from torch import nn

import torchcdm as cdm
from torchcdm.fields import bind, binding, own_modes
from torchcdm.fields.model import Model
from torchcdm.fields.operations import read_operations

pytestmark = pytest.mark.usefixtures("silence")

X = torch.tensor([[0.3, -0.7], [1.1, 0.4], [-0.6, 0.9]], dtype=torch.float64)


@pytest.fixture
def checks(monkeypatch):
    """The states at which a Jacobian has been compared with finite differences."""
    made, find_route = [], binding.find_route

    def counted(system, t, x, training):
        made.append(x)
        return find_route(system, t, x, training)

    monkeypatch.setattr(binding, "find_route", counted)
    return made


@torch.no_grad()
def jacobian(field, x=X):
    return cdm.stability_matrix(field, x)


@torch.no_grad()
@own_modes()
def bound(field, x=X):
    return bind(field, x)


def test_only_the_same_weights_at_the_same_starts_skip_the_checks(checks):
    layer = nn.Linear(2, 2)
    jacobian(layer)
    jacobian(layer)
    assert len(checks) == 1
    layer.weight.data.numpy()[0, 1] = 7  # No version counter sees this.
    assert torch.equal(jacobian(layer)[0], layer.weight.double())
    assert len(checks) == 2
    jacobian(layer, 2 * X)
    assert len(checks) == 3


def test_memory_that_a_field_fills_does_not_hide_a_repeat(checks):
    ring = nn.Conv1d(1, 1, 3, padding=1, padding_mode="circular").double()
    for _ in range(3):
        bound(lambda x: ring(x[:, None])[:, 0])
    assert len(checks) == 1


@pytest.mark.parametrize(
    ("field", "may_jump"),
    [
        (lambda x: torch.linalg.solve(torch.diag_embed(1 + x * x), x), False),
        (lambda x: x.sort().values, False),
        (lambda x: x.cos().gather(1, x.sort().indices), True),
    ],
)
def test_integers_beside_a_result_make_a_jump_only_if_the_field_reads_them(field, may_jump):
    with torch.no_grad(), own_modes():
        system, x = bind(field, X)
        assert read_operations(system, 0.0, x).may_jump == may_jump


def test_a_repeated_compiled_call_sees_a_weight_that_was_changed_through_numpy():
    layer = nn.Linear(1, 1).double()
    for rate in (-1.0, -1.0, -1.0, -2.0, -1.0):
        layer.weight.detach().numpy()[:] = rate
        found = cdm.lyapunov_spectrum(layer, [1.0], 1, engine="fused")
        assert found.exponents.item() == pytest.approx(rate)


def under_no_grad(x):
    with torch.no_grad():
        return x.sin()


def with_hook(x):
    y = x.sin()
    y.register_hook(lambda gradient: 2 * gradient)
    return y


@pytest.mark.parametrize("term", [under_no_grad, with_hook])
def test_a_change_that_only_autograd_sees_is_checked(term):
    terms = [torch.sin]

    def field(x):
        return terms[0](x) - x

    jacobian(field)
    terms[0] = term
    assert torch.allclose(jacobian(field), torch.diag_embed(X.cos() - 1))


def test_a_cut_term_that_is_switched_on_is_refused():
    gain = [0.0]

    def field(x):
        return gain[0] * x.detach() ** 2 - x

    jacobian(field)
    gain[0] = 1.0
    with pytest.raises(cdm.FieldError, match="detach"):
        jacobian(field)


def test_a_coupling_that_is_switched_on_is_found():
    gain = torch.zeros(())

    def field(x):
        return gain * x[:1] - x

    jacobian(field)
    gain += 1
    with pytest.warns(cdm.NumericalWarning, match="couples the 3 rows"):
        jacobian(field)


def test_a_field_that_begins_to_remember_its_calls_is_refused():
    class Ageing(nn.Module):
        gain, ageing = 1.0, 0.0

        def forward(self, x):
            value = self.gain * x
            self.gain += self.ageing
            return value

    field = Ageing()
    jacobian(field)
    field.ageing = 0.5
    with pytest.raises(cdm.FieldError, match="no memory of its calls"):
        jacobian(field)


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(2).double()])
def test_a_layer_put_in_training_mode_is_refused_and_changes_nothing(layer):
    def field(x):
        return layer(x)

    layer.eval()
    jacobian(field)
    layer.train()
    before = [torch.get_rng_state(), *(buffer.clone() for buffer in layer.buffers())]
    with pytest.raises(cdm.FieldError, match="training mode"):
        jacobian(field)
    assert all(map(torch.equal, before, [torch.get_rng_state(), *layer.buffers()]))


def test_a_field_that_begins_to_draw_leaves_the_random_state_alone():
    noisy = []

    def field(x):
        return x + torch.randn(2) if noisy else x

    jacobian(field)
    noisy.append(True)
    before = torch.get_rng_state()
    with pytest.raises(cdm.FieldError, match="random numbers"):
        jacobian(field)
    assert torch.equal(before, torch.get_rng_state())


def test_a_field_that_branches_is_checked_each_time(checks):
    def field(x):
        return -x if x.sum() < 99 else x

    jacobian(field)
    jacobian(field)
    assert len(checks) == 2


def test_a_repeat_still_warns():
    def field(x, t=0.0):
        return math.cos(t) * x

    for _ in range(2):
        with pytest.warns(cdm.NumericalWarning, match="time stands still"):
            jacobian(field)


def test_a_drive_that_is_switched_on_is_not_taken_for_autonomous():
    driven = []

    def field(t, x):
        return t.cos() * x if driven else x

    assert bound(field)[0].autonomous(0.0, X)
    driven.append(True)
    assert not bound(field)[0].autonomous(0.0, X)


@pytest.mark.parametrize("late", [lambda t: t > 5, lambda t: torch.equal(t, t.clamp(min=5))])
def test_what_one_branch_does_is_not_taken_for_a_fact(late):
    system, x = bound(lambda t, x: x.sign() if late(t) else x.sin())
    assert not read_operations(system, 0.0, x).may_jump
    assert read_operations(system, 9.0, x).may_jump


def test_nothing_keeps_a_model_alive():
    layer = nn.Linear(2, 2).double()
    weight = weakref.ref(layer.weight)
    jacobian(layer)
    del layer
    gc.collect()
    assert weight() is None


def test_a_diagnosis_copies_the_model_once_in_each_dtype(monkeypatch):
    copies, initialise = [], Model.__init__

    def counted(model, field, dtype, *rest):
        copies.append(dtype)
        initialise(model, field, dtype, *rest)

    monkeypatch.setattr(Model, "__init__", counted)
    turn = cdm.Map(lambda x: torch.stack([0.6 * x[0] - 0.8 * x[1], 0.8 * x[0] + 0.6 * x[1]]))
    cdm.diagnose(turn, X[0].float(), 200, progress=False)
    assert copies == [torch.float32, torch.float64]


def test_a_surrogate_gradient_is_named_beside_a_harmless_detach():
    class Spike(torch.autograd.Function):
        @staticmethod
        def forward(ctx, v):
            return (v > 0).to(v.dtype)

        @staticmethod
        def backward(ctx, gradient):
            return gradient

    def neuron(v):
        return 0.9 * v - Spike.apply(v - 1).detach() + 0.3 * Spike.apply(v.flip(-1) - 1)

    with pytest.raises(cdm.FieldError, match="surrogate gradient"):
        jacobian(cdm.Map(neuron))
