"""Fields that are written for another convention are run as meant, or the user is told."""

import functools
import math
import re

import pytest
import torch
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

import torchcdm as cdm
from tests.fields.idioms import mlp, starts

pytestmark = pytest.mark.usefixtures("silence")


def adapter(message, **names):
    """What the message tells the user to pass."""
    source = re.search(r"pass `(.*?)`", str(message))[1]
    return eval(source, {"Map": cdm.Map, **names})


@pytest.mark.parametrize(
    "f",
    [
        lambda x, t=0.0: (2 * math.cos(t) - 1) * x,
        lambda x, gain=1, *, time=None: x if time is None else (2 * time.cos() - 1) * x,
        lambda x, t=0.0: x if t < 3 else (2 * math.cos(t) - 1) * x,
    ],
)
def test_an_optional_time_that_matters_is_warned_of(f):
    with pytest.warns(cdm.NumericalWarning, match="time stands still") as caught:
        cdm.stability_matrix(f, [1.0], math.pi)
    found = cdm.stability_matrix(adapter(caught[0].message, f=f), [1.0], math.pi)
    assert found.item() == pytest.approx(-3)


def test_an_optional_time_that_is_unused_or_set_on_purpose_is_silent():
    def forced(x, t=0.0):
        return t * x

    cdm.stability_matrix(lambda x, t=None: -x, [1.0])
    cdm.stability_matrix(lambda x, T=1.0, dt=0.1: -x * dt / T, [1.0])
    assert cdm.stability_matrix(functools.partial(forced, t=2.0), [1.0]).item() == 2
    assert cdm.stability_matrix(lambda t=0.0, x=None: t * x, [1.0], 3).item() == 3
    cdm.lyapunov_spectrum(forced, [1.0], 0.1, params={"t": [-1, 1]}, dt=0.05)


@pytest.mark.parametrize("name", ["u", "input", "action", "control"])
def test_a_step_that_takes_its_state_first_is_warned_of(name):
    f, inputs = eval(f"lambda x, {name}: 0.5 * x + 0.25 * {name}"), starts(4, 1)
    with pytest.warns(cdm.NumericalWarning, match="is given the input") as caught:
        assert cdm.stability_matrix(cdm.Map(f, inputs), [1.0]).item() == 0.25
    meant = adapter(caught[0].message, f=f, inputs=inputs)
    assert cdm.stability_matrix(meant, [1.0]).item() == 0.5


def test_the_usual_orders_are_silent():
    inputs = starts(4, 1)
    cdm.stability_matrix(cdm.Map(lambda x, h: x + h / 2, inputs), [1.0])
    cdm.stability_matrix(cdm.Map(lambda input, u: input + u / 2, inputs), [1.0])
    cdm.stability_matrix(cdm.Map(lambda i, u: u / 2), [1.0])
    cdm.stability_matrix(lambda t, u: -u, [1.0])


def test_the_inputs_of_a_batch_first_layer_stay_time_first():
    layer, h = nn.RNN(2, 3, batch_first=True), torch.randn(4, 3)

    def run(shape, start=h, steps=3):
        return cdm.lyapunov_spectrum(cdm.Map(layer, torch.randn(shape)), start, steps)

    for shape in [(9, 4, 2), (9, 2), (9, 1, 2)]:
        run(shape)
    run((9, 2, 2), h[0])
    for shape, start in [((4, 9, 2), h), ((1, 9, 2), h[0]), ((2, 9, 2), h[0])]:
        with pytest.raises(ValueError, match=r"transpose\(0, 1\)"):
            run(shape, start)
    for shape, start in [((4, 4, 2), h), ((5, 9, 2), h[0])]:
        with pytest.warns(cdm.NumericalWarning, match="either order"):
            run(shape, start)
    layer.batch_first = False
    run((4, 4, 2))


class Term(nn.Module):
    """As torchode's ODETerm."""

    def __init__(self):
        super().__init__()
        self.f = lambda t, y: y / 2 + t[:, None]


class Solve(nn.Module):
    """As torchdyn's NeuralODE."""

    def __init__(self):
        super().__init__()
        self.vf = lambda t, x, args=None: x / 2

    def forward(self, x, t_span=None):
        return torch.tensor([0.0, 1.0]), torch.stack([x, x / 2])


def sequence_layer(input, hx=None):
    """As the layers of ncps."""
    assert input.ndim == 3
    for step in input.unbind(1):
        hx = hx / 2 + step
    return hx[:, None], hx


@pytest.mark.parametrize(
    ("f", "kind", "package"),
    [
        (lambda t, y: y / 2 + t[:, None], "flow", "torchode"),
        (Term(), "flow", "torchode"),
        (Solve(), "flow", "torchdyn"),
        (Solve(), "map", "torchdyn"),
        (lambda u, h: (h.sum(-1), h / 2 + u), "driven", "ncps"),
        (lambda u, h: (h, h / 2 + u), "driven", "ncps"),
        (lambda input, hx, ts: (hx, hx * ts / 2 + input), "driven", "ncps"),
        (sequence_layer, "driven", "ncps"),
    ],
)
def test_a_known_convention_gets_an_adapter_that_runs(f, kind, package):
    inputs, x = starts(4, 1), starts(3, 2)
    field = f if kind == "flow" else cdm.Map(f, inputs if kind == "driven" else None)
    with pytest.raises(cdm.FieldError, match=package) as caught:
        cdm.stability_matrix(field, x)
    assert "size" not in str(caught.value) and "stack" not in str(caught.value)
    found = cdm.stability_matrix(adapter(caught.value, f=f, inputs=inputs), x)
    assert found.tolist() == [[[0.5, 0], [0, 0.5]]] * 3


def test_advice_on_the_size_needs_a_size_that_works():
    with pytest.raises(cdm.FieldError, match="runs on states of 3 variables, but these have 4"):
        cdm.stability_matrix(mlp(), starts(2, 4))
    with pytest.raises(cdm.FieldError, match=r"f\(x\).*\(2, 4\).*KeyError: 'gain'\.$"):
        cdm.stability_matrix(lambda x: {}["gain"] * x, starts(2, 4))


def spectral(weights):
    def step(u):
        modes = torch.zeros(len(u), 4, dtype=torch.complex64)
        modes[:, [0, 1]] = torch.fft.rfft(u)[:, :2] @ weights
        return torch.fft.irfft(modes).tanh()

    return step


def in_a_lambda(layer, call):
    return lambda x: call(layer, x)


FLOAT32 = {
    "LSTM": lambda: in_a_lambda(
        nn.LSTM(2, 2),
        lambda f, x: f(x.view(-1, 3, 2).transpose(0, 1))[0].transpose(0, 1).flatten(1),
    ),
    "GRU": lambda: in_a_lambda(nn.GRU(6, 6), lambda f, x: f(x[None], x[None])[1][0]),
    "cell": lambda: in_a_lambda(nn.LSTMCell(6, 6), lambda f, x: f(x)[0]),
    "attention": lambda: in_a_lambda(
        nn.TransformerEncoderLayer(2, 1, 4, 0.0, batch_first=True, norm_first=True),
        lambda f, x: f(x.view(-1, 3, 2)).flatten(1),
    ),
    "script": lambda: in_a_lambda(torch.jit.script(nn.Linear(6, 6)), lambda f, x: f(x).tanh()),
    "complex": lambda: spectral(torch.randn(2, 2, dtype=torch.complex64)),
}


@pytest.mark.parametrize("name", FLOAT32)
def test_float32_layers_take_a_float64_start(name):
    f, x = FLOAT32[name](), torch.randn(1, 6)
    expected = torch.autograd.functional.jacobian(f, x).reshape(6, 6)
    found = cdm.stability_matrix(f, x.double())
    torch.testing.assert_close(found[0], expected.double(), rtol=1e-4, atol=1e-5)


class Equation(nn.Module):
    def __init__(self, cut=lambda x: x):
        super().__init__()
        self.rates, self.cut = nn.Parameter(torch.tensor([-1.0, -2.0]).double()), cut

    def forward(self, t, x):
        return self.rates * self.cut(x[:, :2])


SPAN = torch.tensor([0, 0.5], dtype=torch.float64)


@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
@pytest.mark.parametrize("tolerance", [1e-3, 1e-7])
def test_a_solver_inside_a_map_is_accepted_for_a_batch(solve, tolerance):
    equation = Equation()
    step = cdm.Map(lambda x: solve(equation, x, SPAN, rtol=tolerance, atol=tolerance)[-1])
    with torch.no_grad():
        found = cdm.stability_matrix(step, starts(2, 2))
    expected = (equation.rates / 2).exp().diag().expand(2, 2, 2)
    torch.testing.assert_close(found, expected, rtol=0, atol=10 * tolerance)


@pytest.mark.parametrize("solve", [odeint, odeint_adjoint])
def test_a_solver_does_not_excuse_a_cut_in_its_equation(solve):
    equation = Equation(lambda x: 0.98 * x + 0.02 * x.detach())
    with pytest.raises(cdm.FieldError, match=r"detach|cuts the graph"), torch.no_grad():
        cdm.stability_matrix(
            cdm.Map(lambda x: solve(equation, x, SPAN, rtol=1e-4)[-1]), starts(1, 2)
        )


def test_a_solver_does_not_hide_weakly_coupled_rows():
    def step(x):
        return odeint(lambda t, y: 1e-4 * y.mean(0) - y, x, SPAN, rtol=1e-3)[-1]

    with pytest.warns(cdm.NumericalWarning, match="couples the 2 rows"), torch.no_grad():
        cdm.stability_matrix(cdm.Map(step), starts(2, 2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("size", [1e4, 1e7, 1e10, 1e15, 1e30])
def test_a_large_angle_is_accepted(size, dtype):
    x = size * (1 + torch.rand(3, 2, dtype=dtype))
    found = cdm.stability_matrix(lambda y: y.sin() + (3 * y).cos().flip(-1), x)
    torch.testing.assert_close(found.diagonal(0, 1, 2), x.cos())
    with pytest.raises(cdm.FieldError, match="detach"):
        cdm.stability_matrix(lambda y: y.sin() + y.detach(), x)
    late = cdm.stability_matrix(lambda t, y: (y + t).sin(), x / size, size)
    torch.testing.assert_close(late.diagonal(0, 1, 2), (x / size + size).cos())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_adjoint_solver_may_hold_float32_layers(dtype):
    equation = Equation(nn.Linear(2, 2, bias=False)).float()
    step = cdm.Map(lambda x: odeint_adjoint(equation, x, SPAN, rtol=1e-4, atol=1e-6)[-1])
    with torch.no_grad():
        found = cdm.stability_matrix(step, torch.ones(1, 2, dtype=dtype))
        expected = torch.matrix_exp(equation.rates[:, None] * equation.cut.weight / 2)
    torch.testing.assert_close(found[0], expected.to(dtype), rtol=0, atol=1e-3)


def test_a_wrapper_around_a_solver_points_to_its_vector_field():
    class Decay(nn.Module):
        def forward(self, t, y):
            return -y

    class Wrapper(nn.Module):
        def __init__(self):
            super().__init__()
            self.func = Decay()

        def forward(self, y0, t):
            return odeint(self.func, y0, t)

    with pytest.raises(cdm.FieldError, match="submodule 'func'"):
        cdm.stability_matrix(Wrapper(), [1.0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_rounding_to_half_precision_inside_is_refused_by_name(dtype):
    with pytest.raises(cdm.FieldError, match="half precision"):
        cdm.stability_matrix(lambda x: -x.to(dtype).sin().to(x), [1.0, 2.0])
