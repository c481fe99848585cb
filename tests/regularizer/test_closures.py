"""A float32 model that the field reaches through a closure gets the gradients of its own."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchcdm as cdm

HORIZON = {"horizon": 0.4, "dt": 0.1, "target": -3.0}


def gradient(loss, model):
    found = torch.autograd.grad(loss, list(model.parameters()))
    return torch.cat([each.flatten() for each in found]).double()


def assert_same_gradient_as_in_float64(field, model):
    x, wide = torch.randn(5, 3), copy.deepcopy(model).double()
    penalty = cdm.StabilityRegularizer(field, "ftle", engine="torchdiffeq", **HORIZON)
    expected = gradient(cdm.StabilityRegularizer(wide, "ftle", **HORIZON)(x.double()), wide)
    assert (gradient(penalty(x), model) - expected).norm() < 1e-4 * expected.norm()


def test_layer_norm():
    """torch's own kernel for it has a wrong third derivative."""
    model = nn.Sequential(nn.Linear(3, 8), nn.LayerNorm(8), nn.Tanh(), nn.Linear(8, 3))
    assert_same_gradient_as_in_float64(lambda x: model(x), model)


def test_an_activation_checkpoint():
    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 3))
    assert_same_gradient_as_in_float64(lambda x: checkpoint(model, x, use_reentrant=False), model)


class Descent(nn.Module):
    """ẋ = −∇E for E = c‖x‖², with a graph only in training, as energy models are often written."""

    def __init__(self):
        super().__init__()
        self.c = nn.Parameter(torch.tensor(1.5))

    def forward(self, x):
        with torch.enable_grad():
            energy = self.c * x.requires_grad_().square().sum()
            return -torch.autograd.grad(energy, x, create_graph=self.training)[0]


@pytest.mark.parametrize(
    ("name", "options", "rate"), [("volume", {}, -6.0), ("ftle", HORIZON | {"dt": 0.02}, -3.0)]
)
def test_a_graph_that_is_cut_only_in_evaluation_is_noticed(name, options, rate):
    model, x = Descent(), torch.randn(4, 2)
    penalty = cdm.StabilityRegularizer(lambda x: model(x), name, **options)
    for mode in (True, False, True):
        model.train(mode)
        penalty(x)
        assert penalty.last.tolist() == pytest.approx([rate] * 4, rel=1e-4)
    assert gradient(penalty.measure(x).mean(), model).item() == pytest.approx(rate / 1.5, rel=1e-3)


@pytest.mark.parametrize("options", [{"padding_idx": 0}, {"scale_grad_by_freq": True}])
def test_an_embedding_keeps_its_own_rules_for_gradients(options):
    table, cell = nn.Embedding(4, 3, **options), nn.GRUCell(3, 3)
    step = cdm.Map(lambda u, h: cell(table(u[:, 0]), h), torch.randint(4, (4, 5, 1)))
    penalty, x = cdm.StabilityRegularizer(step, "ftle", horizon=4, target=-3.0), torch.randn(5, 3)
    on_torch, *_, in_a_loop = (gradient(penalty(x), table) for _ in range(4))
    torch.testing.assert_close(in_a_loop, on_torch, rtol=1e-3, atol=1e-6)
