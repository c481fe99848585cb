"""A state whose rows interact has two readings: a batch of members, or one system."""

import pytest
import torch
from torch import nn

import torchcdm as cdm
from tests.fields.idioms import starts, unpacked

pytestmark = pytest.mark.usefixtures("silence")
MIX = torch.tensor([[0.0, 1, 2], [-1, 0.5, 0], [3, 1, -2]], dtype=torch.float64)


def mean_field():
    return lambda x, strength=2.0: -x + strength * (x.mean(0) - x)


def repulsion(x):
    """Zero unless two rows nearly touch."""
    gaps = x[:, None] - x
    return -x + (gaps * (1e-2 - gaps.square().sum(-1, keepdim=True)).relu()).sum(1)


def through_one_variable(x):
    first = x[..., 0]
    return -x + (first.mean() - first)[..., None]


COUPLED = {
    "mean": (mean_field, (4, 3)),
    "two rows": (mean_field, (2, 3)),
    "phases": (mean_field, (6, 1)),
    "very many rows": (mean_field, (5000, 2)),
    "ring": (lambda: lambda x: x.roll(1, 0) * x, (4, 3)),
    "one variable": (lambda: lambda x: through_one_variable(x), (4, 3)),
    "square matrix": (lambda: lambda x: MIX @ x, (3, 3)),
    "tokens": (lambda: nn.TransformerEncoderLayer(4, 2, 8, 0.0).double().eval(), (3, 1, 4)),
}


def jacobian(f, x):
    return torch.autograd.functional.jacobian(f, x).reshape(x.numel(), x.numel())


@pytest.mark.parametrize("name", COUPLED)
def test_coupled_rows_warn_once_and_both_remedies_work(name):
    build, shape = COUPLED[name]
    f, x = build(), starts(*shape)
    with pytest.warns(cdm.NumericalWarning, match=r"batched=False.*leading axis") as caught:
        found = cdm.stability_matrix(f, x)
        cdm.stability_matrix(f, x)
    assert len(caught) == 1
    torch.testing.assert_close(found[1], jacobian(f, x[1]))
    confirmed = cdm.stability_matrix(cdm.Field(build(), batched=False), x)
    assert confirmed.shape == found.shape
    f, x = build(), x[:6]
    torch.testing.assert_close(cdm.stability_matrix(f, x[None])[0], jacobian(f, x))


CALLS = {
    "spectrum": lambda f, x: cdm.lyapunov_spectrum(f, x, 0.1, dt=0.05),
    "map": lambda f, x: cdm.lyapunov_spectrum(cdm.Map(f), x, 2),
    "params": lambda f, x: cdm.lyapunov_spectrum(
        f, x, 0.1, dt=0.05, params={"strength": [0, 1, 2, 3]}
    ),
    "sweep": lambda f, x: cdm.sweep(f, x, 0.1, {"strength": [1, 0]}, engine="torchdiffeq"),
    "ftle": lambda f, x: cdm.ftle_field(f, x, 0.1, dt=0.05),
    "covariant": lambda f, x: cdm.covariant_vectors(f, x, [0, 0.1], transient=0.1, dt=0.05),
    "evolution": lambda f, x: cdm.FrameEvolution(f, dt=0.05)(x, [0, 0.1]),
    "regularizer": lambda f, x: cdm.StabilityRegularizer(f, "volume")(x),
    "trajectory": lambda f, x: cdm.entropy_flow(f, x.expand(2, -1, -1), [0, 1]),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_call_warns(name):
    with pytest.warns(cdm.NumericalWarning) as caught:
        CALLS[name](mean_field(), starts(4, 3))
    assert sum("couples the 4 rows" in str(warning.message) for warning in caught) == 1


def test_wrapping_a_field_again_does_not_warn_again():
    f, x = mean_field(), starts(4, 3)
    with pytest.warns(cdm.NumericalWarning):
        cdm.stability_matrix(cdm.Map(f), x)
    cdm.stability_matrix(cdm.Map(f), x)
    cdm.stability_matrix(cdm.Field(cdm.Map(mean_field()), batched=False), x)


@pytest.mark.parametrize(
    "f",
    [
        lambda x: (x.roll(-1) - x.roll(2)) * x.roll(1) - x + MIX[0],
        lambda x: x * (1 - x.norm()),
        lambda x: x.tanh() @ MIX / torch.linalg.norm(x),
        lambda x: x.mean() - x * x.square().sum() + x.max() * x.std(),
        lambda x: torch.func.grad(lambda y: y.prod().sin())(x),
        lambda x: x**2 / len(x),
        lambda x: x.softmax(-1) - x.mean(-1, keepdim=True),
        lambda x: MIX @ x,
        lambda x: unpacked(0, x),
        lambda x: (x[:, None] - x).sin().sum(1)[:3] * torch.stack([x[0], x[1], x[2]]),
    ],
)
def test_one_possible_reading_or_a_flat_vector_is_silent(f):
    x = starts(4, 3)
    torch.testing.assert_close(cdm.stability_matrix(f, x)[2], jacobian(f, x[2]))


@pytest.mark.parametrize(
    "f", [lambda x: x - x.mean(-2), lambda x: torch.cdist(x, x) @ x, lambda x: repulsion(x[:, :3])]
)
def test_coupled_rows_that_need_their_axis_are_refused_and_the_remedy_works(f):
    x = 10 * starts(4, 3)
    with pytest.raises(cdm.FieldError, match=r"shape \(1, 4, 3\)"):
        cdm.stability_matrix(f, x)
    torch.testing.assert_close(cdm.stability_matrix(f, x[None])[0], jacobian(f, x))


class Conditioned(nn.Module):
    def __init__(self, join):
        super().__init__()
        self.join, self.gain = join, nn.Parameter(torch.ones((), dtype=torch.float64))

    def forward(self, t, x):
        return self.gain * self.join(x, self.context)


@pytest.mark.parametrize(
    "join",
    [
        lambda x, c: torch.cat([x, c], -1)[:, :2] * c,
        lambda x, c: torch.cat([x, c[: len(x)]], -1)[:, :2] * c[: len(x)],
        lambda x, c: x * c,
    ],
)
def test_a_context_for_each_member_survives_any_order_of_batch_sizes(join):
    field = Conditioned(join)
    regularizer = cdm.StabilityRegularizer(field, "volume")
    evolution = cdm.FrameEvolution(field, "linear", dt=0.01)
    for size in (1, 8, 1, 8, 2, 5, 8):
        field.context, x = starts(size, 2), starts(size, 2)
        regularizer(x).backward()
        torch.testing.assert_close(regularizer.last, field.context.sum(1))
        frame = evolution(x, [0, 0.02]).frame[-1]
        torch.testing.assert_close(frame, (0.02 * field.context).exp().diag_embed())


def test_a_shared_context_may_become_one_for_each_member():
    field, x = Conditioned(lambda x, c: x * c), starts(4, 2)
    regularizer = cdm.StabilityRegularizer(field, "volume")
    for rows in (1, 4, 1):
        field.context = starts(rows, 2)
        regularizer(x)
        torch.testing.assert_close(regularizer.last, field.context.sum(1).expand(4))


def test_a_graph_layer_on_bare_nodes_is_told_of_the_missing_axis():
    def field(x):
        return x[..., [1, 2, 3, 0], :] - x

    with pytest.raises(cdm.FieldError, match=r"shape \(1, 4, 2\)"):
        cdm.lyapunov_spectrum(field, torch.randn(4, 2), 1.0)
