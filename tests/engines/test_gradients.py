"""The compiled reverse pass, against torch's own autograd and against finite differences."""

import random

import pytest
import torch
from torch import nn

import torchcdm as cdm
from tests.compiler.catalogue import FAMILIES, SIZE, as_field
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.compiled import derivative, source
from torchcdm.fields import bind
from torchcdm.methods import Solver

ENGINES = ("fused", "torchdiffeq")

pytestmark = pytest.mark.filterwarnings("ignore:Sparse:UserWarning")


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def network(n=3, width=20):
    return nn.Sequential(nn.Linear(n, width), nn.SiLU(), nn.Linear(width, n)).double()


class Lorenz(nn.Module):
    def __init__(self):
        super().__init__()
        self.constants = nn.Parameter(torch.tensor([10, 28, 8 / 3], dtype=torch.float64))

    def forward(self, state):
        (x, y, z), (sigma, rho, beta) = state.unbind(-1), self.constants
        return torch.stack([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)


def penalty(field, x, engine, name="spectrum", **options):
    torch.manual_seed(1)
    return cdm.StabilityRegularizer(field, name, engine=engine, **options)(x)


def gradients(loss, tensors, **options):
    found = torch.autograd.grad(loss, tensors, materialize_grads=True, **options)
    return torch.cat([each.flatten() for each in found])


def assert_engines_agree(loss_on, tensors, tolerance=1e-9):
    fused, eager = (gradients(loss_on(engine), tensors, retain_graph=True) for engine in ENGINES)
    assert eager.norm() > 0
    assert (fused - eager).norm() <= tolerance * eager.norm()


def assert_one_step_agrees(field, x, learnt):
    """An Euler step, whose cotangents reach every entry of f and of AV."""
    frame = torch.linalg.qr(randn(*x.shape, 2)).Q.requires_grad_()
    x_bar, frame_bar = torch.randn_like(x), torch.randn_like(frame)

    def loss_on(engine):
        system, _ = bind(cdm.Field(field, batched=False), x)
        start, solver = Tangent.start(x, frame), Solver("euler", dt=0.01, engine=engine)
        end, growth = select_engine(system, Task(), solver, start, 0, 0.01).advance(start, 0, 0.01)
        return ((end.x - x) * x_bar).sum() + (end.frame * frame_bar).sum() + growth.logs.sum()

    assert_engines_agree(loss_on, [x.requires_grad_(), frame, *learnt])


def learning(makers):
    """The fields of these makers, and the constants of theirs that learn."""
    learnt = []

    def recorded(maker):
        def make(draw):
            def learn(*shape):
                learnt.append(draw(*shape).requires_grad_())
                return learnt[-1]

            return maker(draw if maker in FAMILIES["graphs"].values() else learn)

        return make

    return [as_field(recorded(maker), torch.float64) for maker in makers], learnt


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_of_operations(family):
    fields, learnt = learning(FAMILIES[family].values())

    def together(x):
        return torch.cat([field(part) for field, part in zip(fields, x.split(SIZE), strict=True)])

    assert_one_step_agrees(together, randn(2, SIZE * len(fields)), learnt)


@pytest.mark.parametrize("seed", range(3))
def test_random_programs(seed):
    choose = random.Random(seed)
    makers = [maker for family in FAMILIES.values() for maker in family.values()]
    fields, learnt = learning(choose.sample(makers, 3))

    def program(x):
        for field in fields:
            x = (field(x) / 4).tanh() + x.roll(1) / 2
        return x

    assert_one_step_agrees(program, randn(3, SIZE), learnt)


def test_every_elementary_function():
    names = (
        "exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh atanh erf erfc sqrt"
    )
    functions = [getattr(torch, name) for name in [*names.split(), "abs", "sigmoid", "relu"]]
    functions += [lambda x: (1 + x).acosh(), lambda x: x.pow(x), lambda x: x.atan2(1 - x)]
    functions += [lambda x: (3 * x).fmod(0.3 + x * x), lambda x: x.maximum(1 - x), lambda x: 1 / x]
    gains = (0.5 + torch.rand(len(functions), dtype=torch.float64) / 2).requires_grad_()

    def field(x):
        return torch.stack([f(entry) for f, entry in zip(functions, gains * x, strict=True)]) * x

    x = 0.1 + 0.8 * torch.rand(3, len(functions), dtype=torch.float64)
    assert_one_step_agrees(field, x, [gains])


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [({"dt": 0.01}, 1e-11), ({"method": "heun3", "dt": 0.01}, 1e-11), ({"rtol": 1e-10}, 1e-7)],
)
def test_fixed_and_adaptive_steps(options, tolerance):
    field, x = Lorenz(), (5 * randn(11, 3)).requires_grad_()
    options = {"horizon": 0.3, "k": 3, **options}
    assert_engines_agree(lambda e: penalty(field, x, e, **options), [x, field.constants], tolerance)


def test_the_gradient_matches_finite_differences():
    field, x = Lorenz(), 5 * randn(4, 3)

    def loss(x, constants):
        def field_with_constants(state):
            return torch.func.functional_call(field, {"constants": constants}, state)

        return penalty(field_with_constants, x, "fused", horizon=0.3, k=3, dt=0.01)

    assert torch.autograd.gradcheck(loss, (x.requires_grad_(), field.constants), fast_mode=True)


def test_the_exponent_of_a_linear_map_has_the_gradient_of_a_logarithm():
    gain = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    step = cdm.Map(lambda x: gain * x)
    loss = penalty(step, randn(3, 1), "fused", "ftle", horizon=50, target=-1)
    assert gradients(loss, [gain]).item() == pytest.approx(1 / 0.8)


@pytest.mark.parametrize("members", [1, 5])
def test_the_gradient_reaches_the_inputs_of_a_map(members):
    cell, inputs = nn.GRUCell(2, 12).double(), randn(20, members, 2).requires_grad_()
    step, h = cdm.Map(cell, inputs=inputs), randn(5, 12).requires_grad_()
    options = {"horizon": 12, "k": 4}

    def loss_on(engine):
        torch.manual_seed(1)
        return cdm.StabilityRegularizer(step, "spectrum", engine=engine, **options)(h, t=3)

    assert_engines_agree(loss_on, [h, inputs, *cell.parameters()])


def test_tensors_that_are_no_leaves_and_tensors_that_are_detached():
    raw, x = randn(10, 10).requires_grad_(), randn(2, 10)

    def loss_on(engine):
        weights, bias = raw.tanh(), raw.detach()[0]

        def field(t, x):
            drive = (t * raw[1]).detach() + t * raw[2]
            return (x @ weights.T + bias + drive).sin() @ weights

        return penalty(field, x, engine, horizon=0.5, dt=0.1, k=2)

    assert_engines_agree(loss_on, [raw])


def test_a_tensor_that_is_made_from_weights_and_then_written_to():
    bias, x = randn(3).requires_grad_(), randn(2, 3)

    def field(x):
        rates = 2 * bias.exp()
        rates[0] = x[1] * bias[2]
        rates += x.sin()
        return -rates * x

    assert_one_step_agrees(field, x, [bias])


@pytest.mark.parametrize("dynamics", ["linear", "normalized", "volume", "qr"])
def test_an_evolution_carries_gradients_on_request(dynamics):
    field, x = network(), randn(2, 3).requires_grad_()
    vectors = randn(3, 2).requires_grad_()

    def loss_on(engine):
        evolution = cdm.FrameEvolution(field, dynamics, dt=0.05, engine=engine)
        path = evolution(x, [0, 0.4, 1], vectors)
        return path.mean_rates.sin().sum() + path.x.sin().sum() + path.frame.sin().sum()

    assert_engines_agree(loss_on, [x, vectors, *field.parameters()], 1e-7)


def test_a_member_that_diverges_harms_no_other():
    gain = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    x = torch.tensor([[-0.5], [40.0], [-1.0]], dtype=torch.float64, requires_grad=True)
    options = {"horizon": 1, "dt": 0.05}

    def ends(starts):
        evolution = cdm.FrameEvolution(lambda x: gain * x * x, dt=options["dt"], engine="fused")
        return evolution(starts, [0, options["horizon"]]).x[-1]

    with pytest.warns(cdm.NumericalWarning, match="diverged"):
        beside = gradients(ends(x)[::2].sum(), [x, gain])
    assert torch.equal(beside, gradients(ends(x[::2]).sum(), [x, gain]))


def test_a_long_horizon_is_undone_from_checkpoints(monkeypatch):
    field, x = network(), randn(2, 3).requires_grad_()

    def gradient():
        loss = penalty(field, x, "fused", horizon=20, dt=0.02, k=2)
        return gradients(loss, [x, *field.parameters()])

    whole = gradient()
    assert "(1 << 22)" in source._REVERSE
    monkeypatch.setattr(source, "_REVERSE", source._REVERSE.replace("(1 << 22)", "1"))
    assert torch.equal(gradient(), whole)


def test_second_derivatives():
    field, x = network(), randn(2, 3).requires_grad_()
    tensors = [x, *field.parameters()]

    def loss_on(engine):
        loss = penalty(field, x, engine, horizon=0.3, dt=0.1, k=2)
        return gradients(loss, tensors, create_graph=True).square().sum()

    assert_engines_agree(loss_on, tensors)


def test_a_loop_compiles_by_its_third_call_and_sees_every_change(monkeypatch):
    """The weights, an attribute and the batch size all change, and nothing is lowered again."""

    class Scaled(nn.Module):
        def __init__(self):
            super().__init__()
            self.net, self.gain = network(), torch.tensor(2.0)

        def forward(self, x):
            return self.gain * self.net(x)

    field, written, write = Scaled(), [], source._written
    monkeypatch.setattr(source, "_written", lambda *args: written.append(step) or write(*args))
    default, eager = (
        cdm.StabilityRegularizer(field, "spectrum", horizon=0.3, dt=0.1, k=2, **options)
        for options in ({}, {"engine": "torchdiffeq"})
    )
    weights = list(field.parameters())
    for step in range(7):
        x, found = randn(2 + step, 3), []
        for regularizer in (default, eager):
            torch.manual_seed(step)
            found.append(gradients(regularizer(x), weights))
        torch.testing.assert_close(*found, rtol=1e-9, atol=1e-12)
        weights[0].data += 0.1
        field.gain = field.gain + 0.5
    assert written == [2]


def test_a_loop_traces_the_derivative_only_at_first(monkeypatch):
    traced, products = [], derivative._products
    monkeypatch.setattr(
        derivative, "_products", lambda *args, **named: traced.append(1) or products(*args, **named)
    )
    field = network(width=7)
    for size in (2, 3, 4):
        penalty(field, randn(size, 3), "fused", horizon=0.3, dt=0.1, k=2).backward()
    assert len(traced) == 2  # With gradients, and without them for the check of the step.


@pytest.mark.parametrize(
    "make",
    [
        lambda w, now: lambda x: -x.abs().pow(w) * x,  # Its derivative computes w − 1.
        lambda w, now: lambda x: (x * now["gain"]).sin() * w,
        lambda w, now: lambda x: x.sin() * w if now["gain"] < 2 else x.cos() * w,
        lambda w, now: lambda x: x.sin() * (w if now["gain"] < 2 else w.detach()) - x * w,
        lambda w, now: lambda x: (x @ w.outer(w)[:, :2]).sin() @ w.outer(w)[:2],
    ],
)
def test_a_kept_trace_is_never_stale(make):
    w, now, x = torch.ones(3, dtype=torch.float64, requires_grad=True), {}, randn(2, 3) / 2
    field = cdm.Field(make(w, now), batched=False)
    for now["gain"] in (1.5, 1.5, 2.5):
        assert_engines_agree(lambda e: penalty(field, x, e, horizon=0.2, dt=0.02, k=2), [w])
        w.data += 0.25


def test_the_same_seed_gives_the_same_bits_on_several_threads():
    field, x = network(), randn(9, 3)
    torch.set_num_threads(2)
    try:
        losses = [penalty(field, x, "fused", horizon=20, dt=0.02, k=2) for _ in range(3)]
        first, *others = (gradients(loss, list(field.parameters())) for loss in losses)
    finally:
        torch.set_num_threads(1)
    assert all(torch.equal(first, other) for other in others)


def test_a_custom_backward_pass_is_not_replaced_by_the_true_derivative():
    class Reversed(torch.autograd.Function):
        @staticmethod
        def forward(ctx, weight, t):
            ctx.t = t
            return weight * t

        @staticmethod
        def backward(ctx, cotangent):
            return -cotangent * ctx.t, None

    weight = randn(2).requires_grad_()
    with pytest.raises(ValueError, match=r"custom autograd\.Function"):
        penalty(lambda t, x: Reversed.apply(weight, t) * x, randn(3, 2), "fused", horizon=1, dt=0.1)
