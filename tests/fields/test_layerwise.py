"""A by rows, through the graph of one call, against autograd's own."""

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchcdm as cdm
from tests.regularizer.by_hand import assert_same, jacobian
from torchcdm.fields.layerwise import Layers


class Tanh(torch.autograd.Function):
    """Its node has the name of one of torch's."""

    @staticmethod
    def forward(ctx, h):
        return h.flip(1)

    @staticmethod
    def backward(ctx, gradient):
        return gradient.flip(1)


def activation(name):
    return lambda h, w: getattr(functional, name)(h.clone())


ACTIVATIONS = "tanh sigmoid silu gelu softplus mish elu celu selu relu leaky_relu hardtanh relu_"
# Each acts on hidden units h (B, 4), with a learnt vector w (4,).
LAYERED = {
    **{name: activation(name) for name in ACTIVATIONS.split()},
    "arithmetic": lambda h, w: (1 - h.sin()) * w / (2 + h.cos()) - h.exp() + (-h) ** 3,
    "scaled sum": lambda h, w: torch.add(h.tanh(), h, alpha=3) + w,
    "exponent": lambda h, w: w.abs() ** h,
    "gate": lambda h, w: h * (h @ w[:, None]).sigmoid() + h @ w[:, None],
    "joined": lambda h, w: torch.cat([w.expand(len(h), 4), h, h], -1).tanh() @ w.repeat(12, 1),
    "tokens": lambda h, w: functional.linear(h.view(-1, 2, 2), w.view(2, 2)).tanh().flatten(1),
}
OTHERS = {
    "slices": lambda h, w: h * h[:, :1],
    "bias": lambda h, w: torch.addmm(h, h, w.diag(), alpha=2),
    "right factor": lambda h, w: (w.diag() @ h.T).T.tanh(),
    "normalised": lambda h, w: h.softmax(-1),
    "own function": lambda h, w: Tanh.apply(h).tanh(),
}


@pytest.mark.parametrize("name", LAYERED | OTHERS)
def test_the_jacobian_and_its_gradient_are_those_of_autograd(name):
    first, last = nn.Linear(3, 4).double(), nn.Linear(4, 3, bias=False).double()
    w = torch.randn(4, dtype=torch.float64, requires_grad=True)

    def field(x):
        return last((LAYERED | OTHERS)[name](first(x), w)) - x

    x = torch.randn(5, 3, dtype=torch.float64, requires_grad=True)
    start = x.clone()
    assert (Layers.between(start, field(start)) is not None) == (name in LAYERED)

    _, A = jacobian(field, x)
    tensors = [x, w, *first.parameters(), *last.parameters()]
    other = torch.randn(3, 3, dtype=torch.float64)
    distance = cdm.StabilityRegularizer(field, "jacobian", reference=other)
    assert_same(distance.measure(x), (A - other).square().sum((1, 2)), tensors)
    fastest = torch.linalg.eigvalsh(A + A.mT)[:, -1] / 2
    assert_same(cdm.StabilityRegularizer(field, "contraction").measure(x), fastest, tensors)


def test_nothing_is_stale_from_one_call_to_the_next():
    class Model(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.activation, self.gain, self.calls = nn.Linear(2, 2), nn.Tanh(), 1.0, 0

        def forward(self, t, x):
            self.calls += 1
            return self.gain * outer * self.activation(self.layer(x))

    model, outer, x = Model(), 1.0, torch.randn(3, 2)
    regularizer = cdm.StabilityRegularizer(model, "volume")
    changes = [
        lambda: model.layer.weight.data.mul_(2),
        lambda: setattr(model, "gain", torch.randn(3, 1)),
        lambda: setattr(model, "gain", 3.0),
        lambda: setattr(model, "activation", nn.Softmax(-1)),
        lambda: setattr(model, "layer", nn.Linear(2, 2)),
    ]
    for change in changes * 2:
        change()
        outer, calls = outer + 1, model.calls
        found = regularizer.measure(x)
        assert model.calls == calls
        _, A = jacobian(lambda x: model(0, x), x)
        assert_same(found, A.diagonal(0, 1, 2).sum(1), list(model.parameters()))
