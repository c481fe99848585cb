"""The gradient over a long horizon is that of the value returned, by hand-written autograd."""

import weakref
from functools import partial

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.nn.utils import parametrizations

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
STEPS, DT = 40, 0.05


def network(activation=None, *middle):
    layers = [nn.Linear(3, 6), *middle, activation or nn.Tanh(), nn.Linear(6, 3)]
    return nn.Sequential(*layers).double()


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def linearized(field, t, y):
    """f and Av for y = (x, v), stacked along the first axis."""
    x = y[0] if y.requires_grad else y[0].clone().requires_grad_()
    value = field(t, x.clone())
    rows = [torch.autograd.grad(part.sum(), x, create_graph=True)[0] for part in value.unbind(1)]
    return torch.stack([value, (torch.stack(rows, 1) @ y[1, ..., None])[..., 0]])


def growth_by_hand(field, x, v, discrete=False):
    """The mean log growth of v, by torchdiffeq's `rk4`, which is the 3/8 rule."""
    y, slope = torch.stack([x, v.expand_as(x)]), partial(linearized, field)
    for step in range(STEPS):
        if discrete:
            y = slope(step, y)
            continue
        t = x.new_tensor(step * DT)
        a = slope(t, y)
        b = slope(t + DT / 3, y + DT * a / 3)
        c = slope(t + 2 * DT / 3, y + DT * (b - a / 3))
        d = slope(t + DT, y + DT * (a - b + c))
        y = y + DT * (a + 3 * b + 3 * c + d) / 8
    return y[1].norm(dim=1).log() / (STEPS if discrete else STEPS * DT)


def first_vector():
    torch.manual_seed(1)
    v = normal(3)
    torch.manual_seed(1)
    return v / v.norm()


def by_hand(field, x, discrete=False):
    return growth_by_hand(field, x, first_vector(), discrete).square().mean()


def by_penalty(field, x, **solver):
    first_vector()
    if isinstance(field, cdm.Map):
        return cdm.StabilityRegularizer(field, "spectrum", horizon=STEPS)(x)
    solver = solver or {"dt": DT}
    return cdm.StabilityRegularizer(field, "spectrum", horizon=STEPS * DT, **solver)(x)


def by_evolution(field, x, adjoint=True, **solver):
    evolve = cdm.FrameEvolution(field, "qr", adjoint=adjoint, **(solver or {"dt": DT}))
    return evolve(x, [0, 1, STEPS * DT], first_vector()[:, None]).mean_rates[-1].square().mean()


def by_density(field, x):
    evolve = cdm.DensityEvolution(field, adjoint=True, dt=DT)
    return evolve(x, [0, STEPS * DT], cdm.pure_state(first_vector())).mean_rate[-1].square().mean()


def gradient(loss, tensors, **options):
    options = {"retain_graph": True, "materialize_grads": True} | options
    return torch.cat([part.flatten() for part in torch.autograd.grad(loss, tensors, **options)])


def assert_same(found, expected, tensors, tolerance=1e-8):
    assert found.item() == pytest.approx(expected.item(), rel=tolerance)
    found, expected = gradient(found, tensors), gradient(expected, tensors)
    assert (found - expected).norm() < tolerance * expected.norm()


def context():
    model, encoder = network(), nn.Linear(2, 3).double()
    early = encoder(normal(4, 2))
    late = early.tanh()
    return lambda t, x: model(x * early + late), [early, late, encoder.weight, model[0].weight]


def fast_weights():
    model = network(nn.SiLU())
    fast = {name: 0.9 * weight for name, weight in model.named_parameters()}
    return lambda t, x: functional_call(model, fast, (x,)), [*fast.values(), model[0].weight]


def parametrized():
    model = network()
    parametrizations.weight_norm(model[0])
    parametrizations.spectral_norm(model[2])
    model.eval()
    return lambda t, x: model(x), list(model.parameters())


def straight_through():
    weight = normal(3, 3).requires_grad_()
    return lambda t, x: x.tanh() @ (weight + (weight.round() - weight).detach()), [weight]


def in_place():
    model, gain = network(nn.ELU(inplace=True)), normal(1).requires_grad_()

    def field(t, x):
        out = torch.zeros_like(x)
        out[:, :2] = model(x)[:, 1:]
        out[:, 2] -= gain * x[:, 0].sin()
        out *= 0.5
        return out

    return field, [gain, model[0].weight]


def detached_drive():
    model, gain = network(), normal(3).requires_grad_()
    return lambda t, x: model(x * (gain * t).detach().cos() + gain), [gain, model[0].weight]


def late_weights():
    model = network(None, nn.LayerNorm(6))
    return lambda t, x: model(x) if t > 0.27 else -x.sin(), list(model.parameters())


def early_and_late_weights():
    first, second = network(), network(None, nn.LayerNorm(6))
    return lambda t, x: (second if t > 0.27 else first)(x), [first[0].weight, second[0].weight]


def weights_behind_a_threshold():
    gain = normal(3).requires_grad_()

    def field(t, x):
        drift = 1 + 0.1 * x.sin()
        return drift + gain * (x - 1.5).relu() ** 4 / 50 if (x > 1.5).any() else drift

    return field, [gain]


class Cube(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x**3

    @staticmethod
    def backward(ctx, weight):
        return 3 * ctx.saved_tensors[0] ** 2 * weight


def custom_function():
    model = network()
    return lambda t, x: Cube.apply(model(x)) - x, list(model.parameters())


FLOWS = [
    *(context, fast_weights, parametrized, straight_through, in_place, detached_drive),
    *(late_weights, early_and_late_weights, weights_behind_a_threshold, custom_function),
]


@pytest.mark.parametrize("make", FLOWS)
def test_gradients_of_flows_match_hand_written_autograd(make):
    (field, tensors), x = make(), 0.2 * normal(4, 3)
    expected = by_hand(field, x)
    for call in (by_penalty, by_evolution, partial(by_evolution, adjoint=False)):
        assert_same(call(field, x), expected, tensors)


@pytest.mark.parametrize("make", [context, weights_behind_a_threshold])
def test_gradients_with_adaptive_steps_or_of_a_density(make):
    (field, tensors), x = make(), 0.2 * normal(4, 3)
    expected = by_hand(field, x)
    assert_same(by_density(field, x), expected, tensors, 1e-6)
    assert_same(by_penalty(field, x, rtol=1e-9), expected, tensors, 1e-4)
    assert_same(by_evolution(field, x, rtol=1e-7), expected, tensors, 1e-4)


@pytest.mark.parametrize("method", ["dopri5", "bosh3"])
@pytest.mark.parametrize("end", [1.5, -1.5])
def test_the_adjoint_repeats_the_accepted_steps(method, end):
    """The jump in time forces rejections."""
    model, x, found = network(), normal(2, 3), []
    for adjoint in (False, True):
        evolve = cdm.FrameEvolution(
            lambda t, x: model(x) * (3 if abs(t) > 0.7 else 1),
            adjoint=adjoint,
            method=method,
            rtol=1e-3,
        )
        found.append(evolve(x, [0, end]).frame[-1].sin().sum())
    assert_same(*found, [model[0].weight], 1e-3)


@pytest.mark.parametrize("indexed", [False, True])
def test_embedded_inputs_of_a_map_get_their_gradient(indexed):
    cell, embedding, x = nn.GRUCell(2, 3).double(), nn.Embedding(5, 2).double(), normal(4, 3)
    inputs = embedding(torch.randint(5, (STEPS, 4)))

    def step(i, h):
        return cell(inputs[i], h)

    field = cdm.Map(step) if indexed else cdm.Map(cell, inputs)
    tensors = [inputs, embedding.weight, cell.weight_hh]
    assert_same(by_penalty(field, x), by_hand(step, x, discrete=True), tensors)


def test_weights_in_another_dtype_get_their_gradient():
    model, x = network().float(), normal(4, 3)
    found = gradient(by_penalty(model, x), list(model.parameters()))
    model.double()
    expected = gradient(by_hand(lambda t, x: model(x), x), list(model.parameters()))
    torch.testing.assert_close(found, expected.float())


@pytest.mark.parametrize("call", [by_penalty, by_evolution])
@pytest.mark.parametrize("branches", [False, True])
def test_the_backward_pass_sees_nothing_that_changed_after_the_call(call, branches):
    model, x = network(nn.SiLU(), nn.BatchNorm1d(6)).eval(), normal(4, 3)
    scale, calls = 1 + normal(3) / 4, []

    def field(t, x):
        calls.append(None)
        return -x if branches and t > 1.77 else model(x * scale)

    expected = gradient(by_hand(field, x), [model[0].weight])
    loss = call(field, x)
    calls.clear()
    scale = 2 * scale
    model.train()(5 * x)
    torch.testing.assert_close(gradient(loss, [model[0].weight]), expected)
    assert not calls and model[1].num_batches_tracked == 1


@pytest.mark.parametrize("call", [by_penalty, by_evolution])
@pytest.mark.parametrize("make", [context, early_and_late_weights])
def test_hooks_act_once_in_each_backward_pass(call, make):
    (field, tensors), x = make(), normal(4, 3).requires_grad_()
    watched, seen = [x, tensors[0], tensors[-1]], []
    loss = call(field, x)
    plain = torch.autograd.grad(loss, watched, retain_graph=True)
    for tensor in watched:
        tensor.register_hook(lambda slope: seen.append(None) or slope / 2)
    loss.backward(retain_graph=True)
    loss.backward()
    assert len(seen) == 6
    torch.testing.assert_close([x.grad, watched[-1].grad], [plain[0], plain[-1]])


@pytest.mark.parametrize("make", [context, weights_behind_a_threshold])
def test_second_derivatives_over_several_segments(make):
    (field, tensors), x = make(), 0.2 * normal(4, 3)
    found, expected = (
        gradient(call(field, x), tensors, create_graph=True).square().sum()
        for call in (by_penalty, by_hand)
    )
    assert_same(found, expected, tensors)


@pytest.mark.parametrize("penalty", ["stretch", "volume", "contraction", "transverse"])
def test_weights_that_only_a_late_state_meets_get_their_gradient(penalty):
    gain, x = torch.tensor(2.0, requires_grad=True), torch.ones(2, 3, 2)

    def loss(field):
        return cdm.StabilityRegularizer(field, penalty)(x, [0.0, 1.0])

    found = loss(lambda t, x: gain * x**2 if t > 0.5 else x**2)
    assert_same(found, loss(lambda t, x: gain**t * x**2), [gain], 1e-6)


def test_a_field_that_branches_and_has_no_weights_gives_no_graph():
    path = cdm.FrameEvolution(lambda t, x: -x if t > 0.5 else x, dt=0.1)([1.0], [0, 1])
    assert not (path.x.requires_grad or path.mean_rates.requires_grad)


def peak_bytes(work):
    """The most that autograd's saved tensors hold at once."""
    held = peak = 0

    class Saved:
        def __init__(self, tensor):
            nonlocal held, peak
            self.tensor, held = tensor.detach(), held + tensor.nbytes
            peak = max(peak, held)
            weakref.finalize(self, release, tensor.nbytes)

    def release(size):
        nonlocal held
        held -= size

    with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.tensor):
        work()
    return peak


@pytest.mark.parametrize("kind", ["map", "cell", "indexed", "fixed", "adaptive", "branching"])
def test_memory_does_not_grow_with_the_horizon(kind):
    model, cell, x = network().float(), nn.GRUCell(2, 3), torch.randn(16, 3)
    inputs = torch.randn(256, 16, 2)
    field, solver, short = {
        "map": (cdm.Map(model), {}, 64),
        "cell": (cdm.Map(cell, inputs), {}, 64),
        "indexed": (cdm.Map(lambda i, h: cell(inputs[i], h)), {}, 64),
        "fixed": (lambda t, x: model(x) + 3 * (2 * t).sin() - x, {"dt": 0.1}, 3.2),
        "adaptive": (lambda t, x: model(x) + 3 * (2 * t).sin() - x, {}, 12),
        "branching": (
            lambda t, x: model(x) - (x if t > 1 else 0),
            {"dt": 0.1, "method": "midpoint"},
            3.2,
        ),
    }[kind]
    peaks = []
    for horizon in (short, 4 * short):
        regularizer = cdm.StabilityRegularizer(field, "spectrum", horizon=horizon, **solver)
        peaks.append(peak_bytes(lambda r=regularizer: r(x).backward()))
    assert peaks[1] < 1.5 * peaks[0]


def test_the_adjoint_holds_a_few_steps_at_a_time():
    (field, _), x = fast_weights(), normal(4, 3)
    direct, adjoint = (
        peak_bytes(lambda a=adjoint: by_evolution(field, x, a, dt=0.02).backward(retain_graph=True))
        for adjoint in (False, True)
    )
    assert adjoint < direct / 8
