import copy
import warnings

import pytest
import torch

import torchcdm as cdm
from tests.fields.idioms import RIGHT, WRONG, Counting, mlp, starts

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:the field couples the 3 rows"),  # Square starts, on purpose.
]
TIME = 0.7


def differences(reference, x, t=TIME, h=1e-6):
    x, t = x.double(), torch.tensor(t, dtype=torch.float64)
    steps = h * torch.eye(x[0].numel(), dtype=x.dtype).reshape(-1, *x.shape[1:])
    slopes = [(reference(t, x + step) - reference(t, x - step)) / (2 * h) for step in steps]
    return torch.stack([slope.detach().flatten(1) for slope in slopes], -1)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("name", RIGHT)
def test_the_jacobian_matches_float64_differences(name, mode):
    field, x, reference = RIGHT[name]()
    with mode():
        found = cdm.stability_matrix(field, x.clone(), TIME)
    assert found.dtype == x.dtype
    torch.testing.assert_close(found.double(), differences(reference, x), rtol=1e-5, atol=2e-6)


@pytest.mark.parametrize("name", RIGHT)
def test_a_short_flow_matches_differences_on_every_engine(name):
    """M = exp(Aδ) to first order. The fused engine either agrees or says why it cannot run."""
    field, x, reference = RIGHT[name]()
    delta, paths = 1e-3, []
    for engine in ("torchdiffeq", "fused"):
        evolution = cdm.FrameEvolution(field, "linear", dt=delta, engine=engine)
        try:
            with torch.no_grad():
                paths.append(evolution(x, [TIME, TIME + delta]).frame[-1].double())
        except ValueError as error:
            assert engine == "fused" and "cannot run" in str(error)
            assert "match" not in str(error) or "numpy" in name
    expected = torch.linalg.matrix_exp(delta * differences(reference, x))
    for found in paths:
        assert (found - expected).abs().median() <= 0.02 * delta
        torch.testing.assert_close(found, paths[0], rtol=0, atol=1e-6)


@pytest.mark.parametrize("start", [1.0, 1e-6, 0.0])
@pytest.mark.parametrize("name", WRONG)
def test_a_field_with_a_wrong_jacobian_is_refused_with_its_cause(name, start):
    build, words = WRONG[name]
    with pytest.raises(cdm.FieldError, match=words):
        cdm.stability_matrix(build(), start * starts(4, 3))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_right_field_is_accepted_in_any_units(unit, dtype):
    net = mlp(torch.nn.ReLU(), torch.nn.Linear(8, 8), torch.nn.Tanh()).to(dtype)
    x = torch.randn(3, 3, dtype=dtype)
    found = cdm.stability_matrix(lambda y: net(y / unit) * unit, x * unit)
    torch.testing.assert_close(found, cdm.stability_matrix(net, x))


def test_a_right_field_is_accepted_at_a_start_that_is_lost_in_round_off():
    found = cdm.stability_matrix(lambda x: x.exp() - 1 - 3 * x, [1e-14, 1e-30])
    torch.testing.assert_close(found, -2 * torch.eye(2, dtype=torch.float64))


@pytest.mark.parametrize(
    "name",
    [
        "layer_norm",
        "rms_norm",
        "attention",
        "convolution_GroupNorm",
        "convolution_InstanceNorm2d",
        "hamiltonian",
        "custom_function",
        "script",
        "unpacked",
    ],
)
def test_the_gradient_through_the_jacobian_matches_differences(name):
    field, x, _ = RIGHT[name]()
    weights, direction = starts(len(x), x[0].numel(), x[0].numel()), starts(*x.shape)

    def loss(y):
        return (weights * cdm.stability_matrix(field, y, TIME) ** 2).sum()

    (slope,) = torch.autograd.grad(loss(x.requires_grad_()), x)
    with torch.no_grad():
        expected = (loss(x + 1e-6 * direction) - loss(x - 1e-6 * direction)) / 2e-6
    assert (slope * direction).sum().item() == pytest.approx(expected.item(), rel=1e-5)


def test_a_gradient_that_would_be_wrong_is_refused():
    field, x, _ = RIGHT["under_no_grad"]()
    matrix = cdm.stability_matrix(field, x.requires_grad_())
    with pytest.raises(cdm.FieldError, match="no_grad"):
        matrix.sum().backward()


def test_a_call_leaves_the_model_the_state_and_the_random_state_alone():
    field, x = Counting().float(), starts(4, 3)
    before, state, original = copy.deepcopy(field.state_dict()), torch.get_rng_state(), x.clone()
    cdm.lyapunov_spectrum(field, x, 0.1, dt=0.05)
    cdm.FrameEvolution(field, dt=0.05)(x, [0, 0.1])
    torch.testing.assert_close(field.state_dict(), before, rtol=0, atol=0)
    assert field.calls == 0 and field.training
    assert torch.equal(x, original) and not x.requires_grad
    assert torch.equal(torch.get_rng_state(), state)


def test_a_refused_batch_norm_in_a_closure_keeps_its_statistics():
    net = mlp(torch.nn.BatchNorm1d(8))
    with pytest.raises(cdm.FieldError, match="BatchNorm1d"):
        cdm.stability_matrix(lambda x: net(x), starts(4, 3))
    assert net[1].num_batches_tracked == 0


def test_gradients_reach_a_model_of_another_dtype():
    layer = torch.nn.Linear(2, 2)
    cdm.stability_matrix(layer, [1.0, 2.0]).sum().backward()
    assert layer.weight.grad.tolist() == [[1, 1], [1, 1]]


def test_a_field_that_only_works_on_a_coupled_batch_is_refused():
    with pytest.raises(cdm.FieldError, match="mixes the members"):
        cdm.stability_matrix(lambda x: x - x[:, :1].mean(), starts(4, 3))


def test_a_cut_that_only_the_orbit_reaches_is_noticed():
    with pytest.raises(cdm.FieldError, match="detach"):
        cdm.lyapunov_spectrum(lambda x: 9 - x - (x - 5).relu().detach(), [1.0], 5, dt=0.1)


def test_tuple_states_are_flattened_in_order():
    def field(t, state):
        q, p = state
        return p[:, None] * q, -q.sum(1)

    q, p = torch.tensor([[1.0, 2.0]]), torch.tensor([3.0])
    assert cdm.stability_matrix(field, (q, p)).tolist() == [[[3, 0, 1], [0, 3, 2], [-1, -1, 0]]]
    path = cdm.FrameEvolution(field, dt=0.1)((q, p), [0, 0.1])
    assert [part.shape for part in path.x] == [(2, 1, 2), (2, 1)]


@pytest.mark.parametrize(
    "start", [3, 3.0, [3], (3.0,), torch.tensor(3), torch.tensor([3.0]).numpy()]
)
def test_one_member_has_no_batch_axis(start):
    assert cdm.stability_matrix(lambda x: x**2, start).tolist() == [[6]]


@pytest.mark.parametrize("field", [lambda t, x: t * x**2, lambda t, x: float(t) * x**2])
def test_a_trajectory_goes_straight_in(field):
    t, x = torch.linspace(0, 1, 5, dtype=torch.float64), starts(5, 2, 3)
    torch.testing.assert_close(
        cdm.stability_matrix(field, x, t), (2 * t[:, None, None] * x).diag_embed()
    )
    torch.testing.assert_close(cdm.entropy_flow(field, x[:, 0], t), 2 * t * x[:, 0].sum(1))


def test_a_trajectory_without_its_times_is_warned_of():
    with pytest.warns(RuntimeWarning, match="pass its times"):
        cdm.stability_matrix(cdm.systems.Lorenz(), starts(5, 2, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        cdm.stability_matrix(lambda x: x * x.roll(1, -2), starts(5, 2, 3))


def test_a_nan_member_spoils_neither_the_others_nor_their_gradient():
    net, x = mlp(torch.nn.Tanh()), starts(3, 3)
    x[0] = torch.nan
    found = cdm.stability_matrix(net, x)
    found[1:].sum().backward()
    assert found[0].isnan().all() and net[0].weight.grad.isfinite().all()
    torch.testing.assert_close(found[1:], cdm.stability_matrix(net, x[1:]))


def test_the_trained_pendulum_has_its_known_rates(models, device):
    scope = {}
    exec((models / "pendulum" / "model.py").read_text(), scope)
    field = scope["Pendulum"]()
    field.load_state_dict(torch.load(models / "pendulum" / "weights.tar", "cpu", weights_only=True))
    rows = (models / "pendulum" / "starts.csv").read_text().split()[1:]
    x = torch.tensor([[float(v) for v in row.split(",")] for row in rows], dtype=torch.float64)
    with torch.no_grad():
        a = cdm.stability_matrix(field, x.to(device))
        m = cdm.FrameEvolution(field, "linear", dt=0.025)(x.to(device), [0, 1]).frame[-1]
    largest = torch.linalg.eigvals(a).abs().amax(1)
    assert largest.tolist() == pytest.approx([3.8643, 3.8647, 2.8576], abs=1e-4)
    stretch = torch.linalg.eigvalsh(a + a.mT)[:, -1] / 2
    assert stretch.tolist() == pytest.approx([4.58231, 6.00003, 4.74117], abs=1e-5)
    growth = torch.linalg.matrix_norm(m, 2).log()
    assert growth.tolist() == pytest.approx([0.72161, 4.30452, 1.55661], abs=1e-4)
    assert torch.linalg.slogdet(m)[1].abs().max() < 1e-3
