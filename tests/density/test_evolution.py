import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from torch import nn
from torchdiffeq._impl.odeint import SOLVERS

import torchcdm as cdm

LORENZ, START = cdm.systems.Lorenz(), [1.0, 1.0, 20.0]
DENSITIES = ["linear", "normalized", "stretch", "rotation", "volume", "shear"]
FRAMES = [*DENSITIES, "qr"]
both = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])


def random(*shape, dtype=torch.float64):
    return torch.randn(*shape, dtype=dtype)


def forced(t, s):
    x, y, z = s.unbind(-1)
    return torch.stack([2 * y - x, torch.cos(t) * x - x * z, x * y - z / 2], -1)


def by_scipy(dynamics, x0, start, times, density):
    """The table's equations as they are printed, with a hand-written Jacobian."""

    def rates(a, v):
        plus = (a + a.T) / 2
        if density:
            return np.array([np.trace(plus @ v) / np.trace(v)]).real
        return np.diag(v.conj().T @ plus @ v).real / np.diag(v.conj().T @ v).real

    def derivative(t, packed):
        (x, y, z), v = packed[:3].real, packed[3 : 3 + start.size].reshape(start.shape)
        a = np.array([[-1, 2, 0], [np.cos(t) - z, 0, -x], [y, x, -0.5]])
        r, mean = rates(a, v), np.trace(a) / 3
        plus, b = (a + a.T) / 2, v.conj().T @ a @ v
        dv = {
            "linear": a @ v,
            "normalized": a @ v - v * r,
            "stretch": plus @ v - v * r,
            "rotation": (a - plus) @ v,
            "volume": a @ v - mean * v,
            "shear": plus @ v - mean * v,
            "qr": a @ v - v @ (np.triu(b + b.conj().T, 1) + np.diag(np.diag(b).real)),
        }[dynamics]
        dv = dv + dv.conj().T if density else dv
        return np.concatenate([[2 * y - x, np.cos(t) * x - x * z, x * y - z / 2], dv.ravel(), r])

    count = 1 if density else start.shape[1]
    packed = np.concatenate([x0, start.ravel(), np.zeros(count)])
    span = times[0], times[-1]
    end = solve_ivp(derivative, span, packed, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    final = end[3:-count].reshape(start.shape)
    return (
        end[:3].real,
        final,
        derivative(span[1], end)[-count:].real,
        end[-count:].real / np.diff(span),
    )


def same(found, expected, tolerance=1e-6):
    np.testing.assert_allclose(found.cpu(), expected, rtol=tolerance, atol=tolerance)


@both
@pytest.mark.parametrize(
    ("dtype", "k", "times"), [(torch.float64, 3, [0.5, 1, 1.5]), (torch.complex128, 2, [0.5, -0.3])]
)
@pytest.mark.parametrize("dynamics", FRAMES)
def test_frames_follow_their_equations(dynamics, dtype, k, times, engine, device):
    x0, frame = random(3), random(3, k, dtype=dtype)
    first = frame
    if dynamics == "qr":
        q, r = torch.linalg.qr(frame)
        first = q * r.diagonal().sgn()
    path = cdm.FrameEvolution(forced, dynamics, engine=engine)(x0.to(device), times, frame)
    x, final, rates, means = by_scipy(dynamics, x0.numpy(), first.numpy(), times, density=False)
    same(path.frame[0], first, 1e-14)
    same(path.mean_rates[0], path.rates[0].cpu(), 0)
    same(path.x[-1], x)
    same(path.frame[-1], final)
    same(path.rates[-1], rates)
    same(path.mean_rates[-1], means)
    same(path.volume[-1], np.linalg.det(final.conj().T @ final).real ** 0.5)


@both
@pytest.mark.parametrize(("dtype", "rank"), [(torch.float64, 3), (torch.complex128, 2)])
@pytest.mark.parametrize("dynamics", DENSITIES)
def test_densities_follow_their_equations(dynamics, dtype, rank, engine, device):
    x0, rho, times = random(3), cdm.maximally_mixed(random(3, rank, dtype=dtype)), [0.5, 1.5]
    path = cdm.DensityEvolution(forced, dynamics, engine=engine)(x0.to(device), times, rho)
    _, final, rate, mean = by_scipy(dynamics, x0.numpy(), rho.numpy(), times, density=True)
    same(path.rho[0], rho, 1e-14)
    same(path.rho[-1], final)
    same(path.rate[-1], rate[0])
    same(path.mean_rate[-1], mean[0])


@pytest.mark.parametrize("dynamics", FRAMES)
@pytest.mark.parametrize("field", [LORENZ, cdm.systems.Lorenz96(14)])
def test_the_engines_agree_to_round_off(field, dynamics):
    n = 3 if field is LORENZ else 14
    x0, frame = random(2, n), random(n, n - 1)
    eager, fused = (
        cdm.FrameEvolution(field, dynamics, dt=0.01, engine=engine)(x0, [0, 0.13, 0.3], frame)
        for engine in ("torchdiffeq", "fused")
    )
    for name in ("x", "frame", "rates", "mean_rates", "volume"):
        same(getattr(fused, name), getattr(eager, name), 1e-11)


@pytest.mark.parametrize(("engine", "end"), [("torchdiffeq", 12), ("fused", 5000)])
def test_invariants_hold_for_any_duration_even_with_coarse_steps(engine, end):
    options, times = {"dt": 0.025, "engine": engine}, torch.linspace(0, end, 4)
    frame = random(3, 4)
    turned = cdm.FrameEvolution(LORENZ, "rotation", **options)(START, times, frame).frame
    same(turned.mT @ turned, (frame.T @ frame).expand(4, 4, 4), 1e-13)
    q = cdm.FrameEvolution(LORENZ, "qr", **options)(START, times).frame
    same(q.mT @ q, torch.eye(3).expand(4, 3, 3), 1e-13)
    same(cdm.FrameEvolution(LORENZ, "volume", **options)(START, times).volume, np.ones(4), 1e-10)
    rho = cdm.DensityEvolution(LORENZ, **options)(START, times).rho
    same(rho.diagonal(0, 1, 2).sum(1), np.ones(4), 1e-13)
    assert torch.equal(rho, rho.mH) and torch.linalg.eigvalsh(rho).min() > -1e-15


def test_the_rotation_frame_favours_no_column():
    evolve, frame = cdm.FrameEvolution(LORENZ, "rotation", dt=0.05), random(3, 3)
    straight, flipped = (evolve(START, [0, 2], f).frame[-1] for f in (frame, frame.flip(1)))
    same(flipped.flip(1), straight, 1e-12)


def test_a_pure_state_in_a_contracting_direction_stays_there():
    rates = torch.tensor([1.0, -1.0], dtype=torch.float64)
    evolve = cdm.DensityEvolution(lambda x: rates * x, engine="fused")
    pure, tainted = ([[small, 0], [0, 1.0]] for small in (0, 1e-40))
    same(evolve([0.0, 0.0], [0, 1000], pure).rho[-1], pure, 1e-14)
    same(evolve([0.0, 0.0], [0, 1000], tainted).rho[-1], [[1, 0], [0, 0]], 1e-14)


def test_the_volume_outlives_the_determinant():
    path = cdm.FrameEvolution(LORENZ, "linear", engine="fused")(START, [0, 30])
    assert path.volume[-1].log().item() == pytest.approx(-30 * 41 / 3, rel=1e-7)


def test_a_member_with_dependent_columns_changes_no_other_volume():
    rates = torch.tensor([1.0, 2.0, -7.0], dtype=torch.float64)
    frames = torch.tensor([[[1.0, 0], [0, 1], [0, 0]], [[1, 1], [0, 0], [0, 0]]]).requires_grad_()
    path = cdm.FrameEvolution(lambda x: rates * x, "linear")([0.0, 0, 0], [0, 0.5], frames)
    assert path.volume[-1].tolist() == pytest.approx([np.exp(1.5), 0])
    path.frame[-1].sum().backward()
    same(frames.grad, (rates / 2).exp()[:, None].expand(2, 3, 2))


def test_the_mean_rate_of_a_frame_at_rest_is_integrated_accurately():
    path = cdm.FrameEvolution(lambda t, x: torch.cos(5 * t) * x)([0.0], [0, 4])
    assert path.mean_rates[-1].item() == pytest.approx(np.sin(20) / 20, abs=1e-7)


@pytest.mark.parametrize("method", SOLVERS)
def test_every_torchdiffeq_method_is_allowed(method):
    options = (
        {"dt": 0.002} if "adams" in method or method[:3] in "eul mid heu rk4" else {"rtol": 1e-5}
    )
    path = cdm.FrameEvolution(lambda x: -(x**2), "linear", method=method, **options)([1.0], [0, 1])
    assert path.frame[-1].item() == pytest.approx(0.25, abs=1e-3)


def test_rk4_converges_at_fourth_order():
    def error(dt):
        path = cdm.FrameEvolution(lambda x: -(x**2), "linear", dt=dt)([1.0], [0, 0.37, 1])
        return abs(path.frame[-1].item() - 0.25)

    assert 12 < error(0.02) / error(0.01) < 20


def test_the_field_is_not_called_beyond_the_last_time():
    def field(t, x):
        assert t <= 1 + 1e-12
        return -x

    assert cdm.FrameEvolution(field)([1.0], [0, 1]).x[-1].item() == pytest.approx(np.exp(-1))


def test_float32_stays_float32_and_a_frame_may_bring_the_batch():
    frames = random(4, 3, 2)
    single = cdm.FrameEvolution(LORENZ, "normalized")(torch.tensor(START), [0, 0.5], frames)
    double = cdm.FrameEvolution(LORENZ, "normalized")(START, [0, 0.5], frames)
    assert single.frame.dtype == torch.float32 and single.frame.shape == (2, 4, 3, 2)
    same(single.frame, double.frame, 1e-3)


def network():
    return nn.Sequential(nn.Linear(3, 6), nn.LayerNorm(6), nn.Tanh(), nn.Linear(6, 3)).double()


def assert_gradients_match_differences(loss, tensors, tolerance):
    slopes = torch.autograd.grad(loss(), tensors)
    for tensor, slope in zip(tensors, slopes, strict=True):
        step, values = 1e-6 * torch.randn_like(tensor), []
        with torch.no_grad():
            for shift in (step, -2 * step):
                tensor += shift
                values.append(loss().item())
            tensor += step
        expected = (values[0] - values[1]) / 2e-6
        found = (slope.conj() * step).real.sum().item() / 1e-6
        assert found == pytest.approx(expected, rel=tolerance, abs=tolerance)


@pytest.mark.parametrize("options", [{"dt": 0.05}, {"dt": 0.05, "adjoint": True}])
@pytest.mark.parametrize("dynamics", FRAMES)
def test_frame_gradients_match_differences(dynamics, options):
    net, x0, frame = network(), random(2, 3).requires_grad_(), random(3, 2).requires_grad_()
    evolve = cdm.FrameEvolution(net, dynamics, **options)

    def loss():
        path = evolve(x0, [0, 0.1, 0.2], frame)
        return sum(v.sin().sum() for v in (path.frame, path.rates, path.mean_rates, path.volume))

    assert_gradients_match_differences(loss, [x0, frame, net[0].weight], 1e-4)


@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("dynamics", ["normalized", "rotation"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_density_gradients_match_differences_at_a_pure_state(dtype, dynamics, adjoint):
    net, v = network(), random(3, dtype=dtype).requires_grad_()
    evolve = cdm.DensityEvolution(lambda x: net(x), dynamics, adjoint=adjoint, rtol=1e-9)

    def loss():
        path = evolve([0.3, 0.1, -1], [0.3, 0], cdm.pure_state(v))
        return path.rho.sin().real.sum() + path.mean_rate.sum()

    assert_gradients_match_differences(loss, [v, net[3].weight], 1e-4)


def test_the_gradient_sees_mixing_into_a_pure_state():
    rates, mix = torch.tensor([0.0, 1.0], dtype=torch.float64), torch.zeros((), requires_grad=True)
    rho = torch.stack([1 - mix, mix]).diag()
    cdm.DensityEvolution(lambda x: rates * x)([0.0, 0.0], [0, 1], rho).rho[-1, 1, 1].backward()
    assert mix.grad.item() == pytest.approx(np.exp(2))


def test_the_adjoint_survives_a_dissipative_flow():
    rho, slopes = torch.tensor(28.0, dtype=torch.float64, requires_grad=True), []
    for adjoint in (False, True):
        evolve = cdm.FrameEvolution(cdm.systems.Lorenz(rho=rho), "qr", adjoint=adjoint, dt=0.02)
        slopes += torch.autograd.grad(evolve(START, [0, 5]).mean_rates[-1, 0], rho)
    assert slopes[1].item() == pytest.approx(slopes[0].item(), rel=0.02)


@pytest.mark.parametrize("options", [{"dt": 0.02}, {"rtol": 1e-5, "adjoint": True}])
def test_a_member_that_blows_up_spoils_no_gradient(options):
    gain = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    evolve = cdm.DensityEvolution(lambda x: gain * x**2, "linear", **options)
    with pytest.warns(RuntimeWarning, match="diverged"):
        path = evolve([[1.0], [-1.0]], [0, 0.5, 2])
    assert path.rho[:, 0].flatten().isnan().tolist() == [False, False, True]
    path.mean_rate[-1, 1].backward()
    assert gain.grad.item() == pytest.approx(-2 / 3, rel=1e-4)  # Of −ln(1 + 2·gain).


def test_the_gradient_stays_right_when_a_zeroed_layer_starts_to_train():
    net, x0 = network(), random(2, 3)
    evolve, trained = cdm.FrameEvolution(net, "linear", dt=0.1), net[3].weight.detach().clone()
    net[3].weight.data.zero_()
    evolve(x0, [0, 0.2])
    net[3].weight.data.copy_(trained)
    assert_gradients_match_differences(
        lambda: evolve(x0, [0, 0.2]).frame.sin().sum(), [net[0].weight], 1e-5
    )


def test_a_module_holds_its_field_and_checks_it_once():
    net, calls = network(), []
    evolve = cdm.FrameEvolution(net, dt=0.1)
    assert list(evolve.state_dict()) == [f"field.{name}" for name in net.state_dict()]
    net.register_forward_hook(lambda *_: calls.append(None))
    first = evolve(random(4, 3), [0, 1]).x
    calls.clear()
    with torch.no_grad():
        net[3].weight.zero_(), net[3].bias.zero_()
    second = evolve(first[0], [0, 1]).x
    assert len(calls) < 10 and torch.equal(second[0], second[1])


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: cdm.DensityEvolution(LORENZ, "qr"), "dynamics='qr' is not known"),
        (lambda: cdm.FrameEvolution(LORENZ, "normalised"), "Did you mean 'normalized'"),
        (lambda: cdm.FrameEvolution(LORENZ, step_size=1), "not a solver option"),
        (lambda: cdm.FrameEvolution(LORENZ)(START, 1.0), "1-D"),
        (lambda: cdm.FrameEvolution(LORENZ)(START, [0, 1, 1]), "strictly"),
        (lambda: cdm.FrameEvolution(LORENZ)(START, [0, 1], torch.eye(2)), r"n=3.*\(2, 2\)"),
        (lambda: cdm.FrameEvolution(LORENZ)(START, [0, 1], torch.zeros(3, 1)), "zeros"),
        (lambda: cdm.FrameEvolution(LORENZ, "qr")(START, [0, 1], torch.ones(3, 2)), "independent"),
        (lambda: cdm.DensityEvolution(LORENZ)(START, [0, 1], torch.eye(3)), "trace"),
        (lambda: cdm.DensityEvolution(LORENZ)(START, [0, 1], torch.ones(3, 3).triu() / 3), "Herm"),
        (lambda: cdm.DensityEvolution(LORENZ)(START, [0, 1], np.diag([2, 0, -1])), "negative"),
        (lambda: cdm.FrameEvolution(cdm.systems.Henon())([0, 0], [0, 1]), "Map"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()
