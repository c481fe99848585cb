"""Gradients of the horizon penalties through noise and delays, against finite differences."""

import math

import pytest
import torch
from torch import nn

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error", "ignore:'mean_spectrum' has no transient")

F64 = torch.float64
STATES = torch.tensor([[1.0, 0.2], [-0.4, 0.7], [0.1, -0.9]], dtype=F64)


def noisy():
    drift, diffusion = (nn.Sequential(nn.Linear(2, 2), nn.Tanh()).double() for _ in range(2))
    return cdm.SDE(drift, diffusion, "stratonovich")


class Feedback(nn.Linear):
    def forward(self, t, x, past):
        return super().forward(past).tanh() - x + t.sin()


def delayed():
    return cdm.Delay(Feedback(2, 2).double(), nn.Parameter(torch.tensor(0.33, dtype=F64)))


@pytest.mark.parametrize("make", [noisy, delayed])
@pytest.mark.parametrize(
    ("penalty", "settings", "engine"),
    [
        ("ftle", {"target": -9.0}, "torchdiffeq"),
        ("spectrum", {"k": 2}, "torchdiffeq"),
        ("spectrum", {"k": 2}, "fused"),
        ("mean_spectrum", {"k": 2}, "fused"),
    ],
)
def test_the_gradient_is_that_of_the_value(make, penalty, settings, engine):
    field, x = make(), STATES.clone().requires_grad_()
    options = {"horizon": 0.5, "dt": 0.1, "method": "heun2", "engine": engine}
    regularizer = cdm.StabilityRegularizer(field, penalty, **settings, **options)
    tensors = [x, *field.parameters()]
    directions = [torch.randn_like(tensor) for tensor in tensors]

    def loss(shift):
        with torch.no_grad():
            for tensor, direction in zip(tensors, directions, strict=True):
                tensor += shift * direction
        torch.manual_seed(1)
        return regularizer(x, 0.3)

    gradients = torch.autograd.grad(loss(0), tensors)
    slope = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))
    assert all(gradient.any() for gradient in gradients)
    assert slope.item() == pytest.approx((loss(1e-6) - loss(-2e-6)).item() / 2e-6, rel=1e-5)


def test_the_mean_exponent_under_noise_has_the_gradient_of_its_closed_form():
    """λ = a − σ²/2, and each call and each state has a noise of its own."""
    a, sigma = (torch.tensor(value, requires_grad=True) for value in (0.3, 0.8))
    sde = cdm.SDE(lambda x: a * x, lambda x: sigma * x)
    regularizer = cdm.StabilityRegularizer(sde, "spectrum", horizon=20.004, dt=0.01, engine="fused")
    first, second = (regularizer.measure(torch.ones(2, 200, 1), [0.0, 0.5]) for _ in range(2))
    assert len(torch.cat([first, second]).unique()) > 790
    assert first.std().item() == pytest.approx(0.8 / math.sqrt(20), rel=0.15)
    assert torch.autograd.grad(first.mean(), [a, sigma]) == pytest.approx((1, -0.8), abs=0.04)


def test_the_exponent_of_a_delay_has_the_gradient_of_its_root():
    """λ = −1 + b exp(−λτ), for which dλ/db = exp(−λτ)/s and dλ/dτ = −λ(λ + 1)/s."""
    root, delay = -0.4, 0.9
    b = torch.tensor((root + 1) * math.exp(root * delay), dtype=F64, requires_grad=True)
    tau = torch.tensor(delay, dtype=F64, requires_grad=True)
    field = cdm.Delay(lambda x, past: b * past - x, tau)
    found = cdm.StabilityRegularizer(field, "spectrum", horizon=200, transient=10).measure(
        STATES[0, :1]
    )
    s = 1 + delay * (root + 1)
    expected = math.exp(-root * delay) / s, -root * (root + 1) / s
    assert found.item() == pytest.approx(root, abs=1e-5)
    assert torch.autograd.grad(found, [b, tau]) == pytest.approx(expected, abs=5e-3)


def test_the_ftle_of_a_delay_is_that_of_its_operator():
    """ẋ = b x(t − 1) takes (x, φ) to x + b∫φ in one delay. Here that operator is on 400 cells.

    RK4 reads a step's points with the weights ¼, ⅜ and ⅜, whose norm is 1.6% above that of thirds.
    """
    cells = 400
    integrals = torch.cat(
        [torch.ones(1, cells), torch.ones(cells, cells).tril() - torch.eye(cells) / 2]
    )
    operator = torch.cat([torch.ones(cells + 1, 1), 2 * integrals / cells**0.5], 1)
    operator[1:] /= cells**0.5
    field = cdm.Delay(lambda x, past: 2 * past, 1)
    found = cdm.StabilityRegularizer(field, "ftle", horizon=1, dt=0.01).measure(STATES[0, :1])
    assert found.item() == pytest.approx(torch.linalg.svdvals(operator)[0].log().item(), abs=0.016)


@pytest.mark.parametrize("make", [noisy, delayed])
def test_what_has_no_meaning_is_refused(make):
    with pytest.raises(ValueError, match=r"does not take an? (SDE|Delay).*'ftle'"):
        cdm.StabilityRegularizer(make(), "contraction")(STATES)
    with pytest.raises(ValueError, match="one grid of times"):
        cdm.StabilityRegularizer(make(), "ftle", horizon=1, dt=0.1)(STATES, times=[0, 1, 2])
