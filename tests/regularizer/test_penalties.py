"""Values against closed forms and SciPy, and gradients against finite differences."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm, null_space
from torch import nn

import torchcdm as cdm

OPTIONS = {
    "stretch": {},
    "contraction": {"target": -2.0},
    "transverse": {"target": -2.0},
    "volume": {"target": 0.5},
    "ftle": {"target": -2.0, "horizon": 0.3, "dt": 0.1},
    "spectrum": {"target": [0.1, -0.4], "k": 2, "horizon": 0.3, "dt": 0.1},
}


def network(n=4, middle=nn.Identity):
    return nn.Sequential(nn.Linear(n, 8), middle(8), nn.Tanh(), nn.Linear(8, n)).double()


class Hamiltonian(nn.Module):
    def __init__(self):
        super().__init__()
        self.energy = nn.Sequential(nn.Linear(4, 8), nn.Softplus(), nn.Linear(8, 1)).double()

    def forward(self, t, x):
        with torch.enable_grad():
            x = x.requires_grad_()
            (slope,) = torch.autograd.grad(self.energy(x).sum(), x, create_graph=True)
        return torch.cat([slope[..., 2:], -slope[..., :2]], -1)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def lorenz(x):
    return np.array([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])


def lorenz_jacobian(x):
    return np.array([[-10, 10, 0], [28 - x[2], -1, -x[0]], [x[1], x[0], -8 / 3]])


def lorenz_operator(x, span):
    def both(t, y):
        return np.r_[lorenz(y[:3]), (lorenz_jacobian(y[:3]) @ y[3:].reshape(3, 3)).ravel()]

    end = solve_ivp(both, (0, span), np.r_[x, np.eye(3).ravel()], rtol=1e-11, atol=1e-12).y[:, -1]
    return end[:3], end[3:].reshape(3, 3)


def assert_gradient_matches_differences(loss, tensors, rel=1e-5):
    def value():
        torch.manual_seed(1)
        return loss()

    for tensor, gradient in zip(tensors, torch.autograd.grad(value(), tensors), strict=True):
        direction, original, sides = torch.randn_like(tensor), tensor.detach().clone(), []
        with torch.no_grad():
            for step in (1e-6, -1e-6):
                tensor.copy_(original + step * direction)
                sides.append(value().item())
            tensor.copy_(original)
        expected = (sides[0] - sides[1]) / 2e-6
        assert (gradient * direction).sum().item() == pytest.approx(expected, rel=rel, abs=1e-7)


@pytest.mark.parametrize("penalty", ["stretch", "contraction", "transverse", "volume", "ftle"])
def test_lorenz_values_match_scipy(penalty, device):
    states, measured = np.array([[1.0, 2, 20], [-8, -3, 30], [0.5, -4, 5]]), []
    for x in states:
        a = lorenz_jacobian(x)
        s, across = (a + a.T) / 2, null_space(lorenz(x)[None])
        measured.append(
            {
                "stretch": (s**2).sum(),
                "contraction": np.linalg.eigvalsh(s)[-1],
                "transverse": np.linalg.eigvalsh(across.T @ s @ across)[-1],
                "volume": np.trace(a),
                "ftle": np.log(np.linalg.norm(lorenz_operator(x, 0.2)[1], 2)) / 0.2,
            }[penalty]
        )
    options = {"stretch": {}, "ftle": {"target": 3, "horizon": 0.2}}.get(penalty, {"target": 3})
    regularizer = cdm.StabilityRegularizer(cdm.systems.Lorenz(), penalty, **options).to(device)
    value = regularizer(torch.tensor(states, device=device))
    excess = np.array(measured) - 3
    expected = {"stretch": np.array(measured), "volume": excess**2}.get(penalty, excess.clip(0))
    assert regularizer.last.tolist() == pytest.approx(measured, rel=1e-6)
    assert value.item() == pytest.approx(expected.mean(), rel=1e-6)


@pytest.mark.parametrize("solver", [{}, {"dt": 0.004}])
def test_the_spectrum_after_a_transient_matches_scipy(solver):
    x, targets = np.array([1.0, 2, 20]), [0.9, 0, -14.6]
    torch.manual_seed(3)
    frame = normal(3, 3).numpy()
    middle, first = lorenz_operator(x, 0.2)
    r = np.linalg.qr(lorenz_operator(middle, 0.3)[1] @ np.linalg.qr(first @ frame).Q).R
    exponents = np.log(abs(r.diagonal())) / 0.3
    regularizer = cdm.StabilityRegularizer(
        cdm.systems.Lorenz(), "spectrum", target=targets, k=3, horizon=0.3, transient=0.2, **solver
    )
    torch.manual_seed(3)
    assert regularizer(x).item() == pytest.approx(((exponents - targets) ** 2).sum(), rel=1e-4)
    assert regularizer.last.tolist() == pytest.approx(exponents, abs=1e-4)


@given(st.integers(1, 5), st.integers(0, 1000))
def test_a_linear_flow_obeys_its_closed_forms(n, seed):
    a = torch.from_numpy(np.random.default_rng(seed).normal(size=(n, n)))
    x, found = normal(n), {}
    for penalty, options in [("contraction", {}), ("ftle", {"horizon": 0.2, "dt": 0.02})]:
        regularizer = cdm.StabilityRegularizer(lambda x: x @ a.T, penalty, **options)
        regularizer(x)
        found[penalty] = regularizer.last.item()
    ftle = math.log(np.linalg.norm(expm(0.2 * a.numpy()), 2)) / 0.2
    assert found["ftle"] == pytest.approx(ftle, abs=1e-5)
    assert found["contraction"] == pytest.approx(np.linalg.eigvalsh(a + a.T)[-1] / 2)


def test_rotation_is_free():
    regularizer = cdm.StabilityRegularizer(lambda x: 50 * torch.stack([x[1], -x[0]]), "stretch")
    assert regularizer([1.0, 2.0]).item() == 0


@pytest.mark.parametrize("penalty", OPTIONS)
@pytest.mark.parametrize("make", [lambda: network(middle=nn.LayerNorm), Hamiltonian])
def test_gradients_match_finite_differences(penalty, make, device):
    model, x = make().to(device), normal(3, 4).to(device).requires_grad_()
    regularizer = cdm.StabilityRegularizer(model, penalty, **OPTIONS[penalty])
    weights = list(model.parameters())
    assert_gradient_matches_differences(lambda: regularizer(x), [x, *weights[:3], weights[-1]])


@pytest.mark.parametrize("penalty", ["stretch", "volume", "contraction", "ftle"])
def test_gradients_of_estimates_match_finite_differences(penalty):
    model, x = network(40), normal(2, 40).requires_grad_()
    probes = 2 if penalty == "contraction" else 4
    regularizer = cdm.StabilityRegularizer(model, penalty, probes=probes, **OPTIONS[penalty])
    assert_gradient_matches_differences(lambda: regularizer(x), [x, model[0].weight], rel=1e-3)


@pytest.mark.parametrize("penalty", ["ftle", "spectrum"])
@pytest.mark.parametrize("solver", [{"dt": 0.02}, {"rtol": 1e-10}])
def test_gradients_over_many_segments_match_finite_differences(penalty, solver):
    model, x, raw = network(), normal(2, 4).requires_grad_(), normal(4).requires_grad_()

    def loss():
        context = raw.tanh()  # Not a leaf, and held only by the closure.
        field = lambda t, x: model(x * context) * t.cos()  # noqa: E731
        regularizer = cdm.StabilityRegularizer(field, penalty, target=-2, horizon=1.4, **solver)
        return regularizer(x, 0.3) + context.sum()

    assert_gradient_matches_differences(loss, [x, raw, model[0].weight], rel=1e-4)


@pytest.mark.parametrize("penalty", ["ftle", "spectrum"])
def test_a_driven_lstm_has_gradients_for_weights_states_and_inputs(penalty):
    cell, inputs = nn.LSTMCell(2, 3).double(), normal(40, 2, 2).requires_grad_()
    h, c = normal(2, 3).requires_grad_(), normal(2, 3)
    regularizer = cdm.StabilityRegularizer(cdm.Map(cell, inputs), penalty, target=-5, horizon=36)
    assert_gradient_matches_differences(lambda: regularizer((h, c), 2), [h, cell.weight_hh, inputs])


def test_a_map_reads_its_inputs_from_the_given_step_on():
    gains = torch.rand(50, 2, 1, dtype=torch.float64) + 0.5
    step = cdm.Map(lambda u, x: u * x, gains)
    regularizer = cdm.StabilityRegularizer(step, "ftle", horizon=40, transient=3)
    regularizer(normal(2, 2, 1), [0, 5])
    expected = torch.stack([gains[t : t + 40, :, 0].log().mean(0) for t in (3, 8)])
    torch.testing.assert_close(regularizer.last, expected)


@pytest.mark.parametrize("penalty", OPTIONS)
@pytest.mark.parametrize("probes", [None, 1])
@pytest.mark.parametrize("rate", [0.0, -0.5])
def test_gradients_are_finite_at_a_fixed_point_with_equal_eigenvalues(penalty, probes, rate):
    a, x = (rate * torch.eye(20)).requires_grad_(), torch.zeros(2, 20, requires_grad=True)
    options = OPTIONS[penalty] | {"probes": probes}
    regularizer = cdm.StabilityRegularizer(lambda x: x.tanh() @ a, penalty, **options)
    assert all(g.isfinite().all() for g in torch.autograd.grad(regularizer(x), [a, x]))
    expected = {"stretch": 20 * rate**2, "volume": 20 * rate}.get(penalty, rate)
    torch.testing.assert_close(regularizer.last, torch.full_like(regularizer.last, expected))


def test_every_direction_is_transverse_at_a_fixed_point_known_only_to_round_off():
    x = np.array([math.sqrt(72), math.sqrt(72), 27]) * (1 + 2e-16)
    regularizer = cdm.StabilityRegularizer(cdm.systems.Lorenz(), "transverse")
    a = lorenz_jacobian(x)
    assert lorenz(x).any()
    assert regularizer(x).item() == pytest.approx(np.linalg.eigvalsh(a + a.T)[-1] / 2)


def test_nothing_is_transverse_to_motion_on_a_line():
    regularizer = cdm.StabilityRegularizer(lambda x: 2 * x, "transverse")
    assert regularizer([[1.0], [0.0]]).item() == 1
    assert regularizer.last.tolist() == [-math.inf, 2]


def test_a_map_that_forgets_everything_costs_no_ftle_penalty():
    gain = torch.ones(2, requires_grad=True)
    regularizer = cdm.StabilityRegularizer(cdm.Map(lambda x: (gain * x).relu()), "ftle", horizon=3)
    (gradient,) = torch.autograd.grad(regularizer(-torch.ones(2)), gain)
    assert regularizer.last.item() == -math.inf
    assert gradient.tolist() == [0, 0]


@pytest.mark.parametrize("penalty", ["stretch", "volume"])
@pytest.mark.parametrize("probes", [1, 3])
def test_estimates_of_sums_are_unbiased(penalty, probes):
    a = normal(6, 6)
    regularizer = cdm.StabilityRegularizer(lambda x: x @ a, penalty, probes=probes)
    exact = ((a + a.T) / 2).square().sum() if penalty == "stretch" else a.trace() ** 2
    values = torch.stack([regularizer(normal(4000, 6)) for _ in range(12)])
    assert abs(values.mean() - exact) < 4 * values.std() / 12**0.5 < 1


@pytest.mark.parametrize("penalty", ["contraction", "transverse", "ftle"])
def test_estimates_of_maxima_rise_to_the_exact_value(penalty):
    model, x = nn.Sequential(nn.Linear(100, 100), nn.Tanh()).double(), normal(3, 100)

    @torch.no_grad()
    def measure(probes):
        regularizer = cdm.StabilityRegularizer(model, penalty, probes=probes, **OPTIONS[penalty])
        regularizer(x)
        return regularizer.last

    exact = measure(None)
    gaps = [exact - measure(probes) for probes in (1, 10 if penalty == "ftle" else 4)]
    assert all((gap > -1e-12).all() for gap in gaps)
    assert gaps[1].max() < 1e-5 * exact.min()
    assert gaps[0].max() < 0.4 * exact.min()


def test_a_transient_moves_the_states_of_an_instant_penalty():
    regularizer = cdm.StabilityRegularizer(lambda x: -(x**3), "volume", transient=1.5)
    regularizer([1.0])  # x² = 1/(1 + 2t).
    assert regularizer.last.item() == pytest.approx(-3 / 4)


def test_gradients_stay_right_after_training_leaves_a_last_layer_of_zeros():
    model, x = network(middle=nn.LayerNorm), normal(3, 4)
    regularizer = cdm.StabilityRegularizer(model, "contraction")
    nn.init.zeros_(model[-1].weight)
    regularizer(x)
    nn.init.normal_(model[-1].weight)
    assert_gradient_matches_differences(lambda: regularizer(x), [model[0].weight])


def test_idle_relu_units_leave_the_gradient_finite():
    cell = nn.RNNCell(2, 16, nonlinearity="relu")
    step = cdm.Map(cell, torch.randn(3, 8, 2))
    with pytest.warns(RuntimeWarning, match="upper bounds"):
        cdm.StabilityRegularizer(step, "spectrum", k=12, horizon=3)(torch.randn(8, 16)).backward()
    assert cell.weight_hh.grad.isfinite().all()
