"""Stochastic equations, against closed forms and an independent program."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchcdm as cdm
from torchcdm.methods.noise import normals, split_mix

pytestmark = pytest.mark.filterwarnings("error")


def geometric(calculus="ito"):
    return cdm.SDE(lambda t, x, a=0.3: a * x, lambda x, sigma=0.8: sigma * x, calculus)


def wells(calculus="ito"):
    """Driven, with two variables that share three noises."""

    def drift(t, x):
        return torch.stack([x[1], x[0] - x[0] ** 3 - 0.3 * x[1] + 0.3 * torch.cos(t)])

    def diffusion(x, sigma=0.3):
        return sigma * torch.stack([torch.cos(x[[0, 1, 0]]), torch.sin(x[[1, 1, 0]])])

    return cdm.SDE(drift, diffusion, calculus)


def wiener(seed, members, steps, dt):
    """The increments (steps, members) of a run with one source."""
    return normals(seed, torch.arange(members), range(steps), 1, torch.float64)[..., 0] * dt**0.5


def test_the_generator_is_split_mix_64():
    def outputs(state, count):
        for _ in range(count):
            state = z = (state + 0x9E3779B97F4A7C15) % 2**64
            z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
            z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
            yield z ^ z >> 31

    found = split_mix(torch.tensor(1234567), torch.arange(100)).tolist()
    assert [bits % 2**64 for bits in found] == list(outputs(1234567, 100))
    assert found[0] == 6457827717110365317


def test_the_noise_is_normal_and_independent():
    z = normals(0, torch.arange(4), range(20000), 3, torch.float64)
    assert stats.kstest(z.flatten(), "norm").pvalue > 0.01
    other_seed = normals(1, torch.arange(4), range(20000), 3, torch.float64)
    series = torch.cat([z[1:], z[:-1], other_seed[1:]], 1).flatten(1)
    assert (series.T.corrcoef() - torch.eye(36)).abs().max() < 4.5 / math.sqrt(20000)
    part = normals(0, torch.tensor([3, 1]), range(777, 790), 3, torch.float64)
    assert torch.equal(part, z[777:790, [3, 1]])


@pytest.mark.parametrize(
    ("calculus", "exponent"), [("ito", 0.3 - 0.8**2 / 2), ("stratonovich", 0.3)]
)
def test_geometric_brownian_motion(calculus, exponent):
    result = cdm.lyapunov_spectrum(geometric(calculus), torch.zeros(64, 1).double(), 100, dt=0.01)
    assert result.exponents.mean().item() == pytest.approx(exponent, abs=3 * 0.08 / 8)
    assert result.exponents.std().item() == pytest.approx(0.08, rel=0.25)  # σ/√T
    assert result.stderr.mean().item() == pytest.approx(0.08, rel=0.15)


@pytest.mark.parametrize("sigma", [1.0, 8.0])
def test_the_oscillator_with_a_random_frequency(sigma):
    sde = cdm.SDE(
        lambda x: torch.stack([x[:, 1], 0 * x[:, 0]], 1),
        lambda x: torch.stack([0 * x[:, 0], sigma * x[:, 0]], 1)[..., None],
    )
    rate = sigma ** (2 / 3)
    result = cdm.lyapunov_spectrum(sde, np.zeros((16, 2)), 2000 / rate, dt=0.02 / rate)
    assert (result.exponents.mean(0) / rate).tolist() == pytest.approx(
        [0.28931, -0.28931], abs=0.008
    )


def test_noisy_lorenz_agrees_with_heuns_method_in_numpy():
    def slopes(x, v):
        (a, b, c), (u, w, z) = x, v
        f = [10 * (b - a), a * (28 - c) - b, a * b - 8 / 3 * c]
        return np.array([f, [10 * (w - u), u * (28 - c) - a * z - w, u * b + a * w - 8 / 3 * z]])

    generator, h, logs = np.random.default_rng(0), 0.005, 0
    y = np.array([[1.0, 1, 20], [1, 0, 0]])[..., None].repeat(200, 2)
    for step in range(14000):
        kick = np.array([3 * h**0.5 * generator.normal(size=(3, 200)), np.zeros((3, 200))])
        first = slopes(*y)
        y = y + kick + h * (first + slopes(*(y + kick + h * first))) / 2
        length = np.linalg.norm(y[1], axis=0)
        y[1] /= length
        logs += np.log(length) * (step >= 4000)

    sde = cdm.SDE(cdm.systems.Lorenz(), lambda x: torch.full_like(x, 3))
    result = cdm.lyapunov_spectrum(sde, [[1.0, 1.0, 20.0]] * 16, 400, dt=0.01)
    assert result.exponents[:, 0].mean().item() == pytest.approx(logs.mean() / 50, abs=0.03)
    assert result.exponents.sum(1).tolist() == pytest.approx([-41 / 3] * 16, abs=1e-3)


@pytest.mark.parametrize(
    ("calculus", "method", "order"),
    [
        ("ito", "euler", 0.5),
        ("ito", "rk4", 0.5),
        ("stratonovich", "heun2", 1),
        ("stratonovich", "rk4", 2),
    ],
)
def test_the_strong_order(calculus, method, order):
    """Against the exact solution on the same Wiener path. With one noise, Wong–Zakai is exact."""
    rate = 0.3 - (0.8**2 / 2 if calculus == "ito" else 0)

    def error(steps):
        path = cdm.trajectory(
            geometric(calculus), np.ones((400, 1)), [0, 1], dt=1 / steps, method=method, seed=5
        )
        exact = rate + 0.8 * wiener(5, 400, steps, 1 / steps).sum(0)
        return (path.x[1, :, 0].log() - exact).abs().mean().item()

    assert math.log(error(32) / error(512), 16) == pytest.approx(order, abs=0.15)


def test_the_bias_of_an_exponent_is_of_first_order_and_stderr_covers_it():
    def run(dt):
        result = cdm.lyapunov_spectrum(
            geometric(), [0.0], 2e4, dt=dt, transient=0, params={"a": -1}
        )
        exact = -1 - 0.8**2 / 2 + 0.8 * wiener(0, 1, round(2e4 / dt), dt).sum() / 2e4
        return (exact - result.exponents).item(), result.stderr.item()

    (coarse, stderr), (fine, _) = run(0.04), run(0.01)
    assert math.log(coarse / fine, 4) == pytest.approx(1, abs=0.15)
    chance = 0.8 / math.sqrt(2e4)
    assert 4 * chance < coarse < stderr < 2 * coarse


def test_a_step_that_decides_the_exponent_draws_a_warning_and_no_verdict():
    sde = cdm.SDE(lambda x: 0.5 * x, lambda x: x)  # λ = 0
    with pytest.warns(cdm.NumericalWarning, match=r"dt=0.04 biases λ1"):
        report = cdm.diagnose(sde, [0.0], 1e5, dt=0.04)
    assert report.verdict == "undecided"


@pytest.mark.parametrize(
    ("sde", "cause"),
    [
        (cdm.SDE(lambda x: -200 * x, torch.ones_like), "drift has rates up to 200"),
        (cdm.SDE(lambda x: -x, lambda x: 30 * x), "noise stretches"),
    ],
)
def test_a_trajectory_warns_of_long_steps(sde, cause):
    with pytest.warns(cdm.NumericalWarning, match=cause):
        cdm.trajectory(sde, [1.0], [0, 0.5], dt=0.01)


def test_a_jump_in_the_drift_draws_a_warning():
    with pytest.warns(cdm.NumericalWarning, match="jumps"):
        cdm.lyapunov_spectrum(cdm.SDE(lambda x: -x.sign(), torch.ones_like), [0.3], 100, dt=0.01)


@pytest.mark.parametrize("calculus", ["ito", "stratonovich"])
def test_the_engines_see_the_same_noise(calculus, device):
    x0 = torch.tensor([[1.0, 0.0], [1.0, 0.0]], dtype=torch.float64, device=device)
    fused, eager = (
        cdm.lyapunov_spectrum(wells(calculus), x0, 1.5, dt=0.02, t0=0.37, engine=engine)
        for engine in ("fused", "torchdiffeq")
    )
    torch.testing.assert_close(fused.exponents, eager.exponents, rtol=0, atol=1e-12)
    assert (fused.exponents[0] - fused.exponents[1]).abs().max() > 1e-3


def test_tangent_vectors_follow_a_neighbour_under_the_same_noise():
    sde = cdm.SDE(lambda t, x: x - x**3 + torch.sin(t), lambda x: torch.cos(x), "stratonovich")
    ends = [
        cdm.trajectory(sde, [x], [0, 2], dt=0.01, seed=3).x[1] for x in (0.5 - 1e-6, 0.5 + 1e-6)
    ]
    result = cdm.lyapunov_spectrum(sde, [0.5], 2, dt=0.01, transient=0, seed=3)
    assert result.exponents.item() == pytest.approx(
        math.log((ends[1] - ends[0]) / 2e-6) / 2, abs=1e-7
    )


def test_chunks_and_a_batch_see_the_same_noise(tmp_path):
    sigmas, options = [0.1, 0.2, 0.3, 0.3, 0.5], {"dt": 0.02, "seed": 7, "engine": "fused"}
    whole = cdm.lyapunov_spectrum(wells(), [1.0, 0.0], 50, params={"sigma": sigmas}, **options)
    for _ in range(2):
        swept = cdm.sweep(
            wells(), [1.0, 0.0], 50, {"sigma": sigmas}, chunk=2, out=tmp_path, **options
        )
        assert torch.equal(swept.exponents, whole.exponents)
        assert torch.equal(swept.stderr, whole.stderr)
    with pytest.raises(ValueError, match="different sweep"):
        cdm.sweep(wells("stratonovich"), [1.0, 0.0], 50, {"sigma": sigmas}, out=tmp_path, **options)


def test_a_resumed_run_sees_the_same_noise(tmp_path):
    x0, options = (
        [[1.0, 0.0], [0.5, 0.5], [0.0, 0.0]],
        {"dt": 0.02, "seed": 7, "t0": 0.013, "transient": 3},
    )
    whole = cdm.lyapunov_spectrum(wells(), x0, 50, **options)
    cdm.lyapunov_spectrum(wells(), x0, 20.02, **options).save(tmp_path / "run.npz")
    first = cdm.Spectrum.load(tmp_path / "run.npz")
    resumed = cdm.lyapunov_spectrum(wells(), None, 29.98, resume=first)
    torch.testing.assert_close(resumed.exponents, whole.exponents, rtol=0, atol=1e-9)
    for other in (wells("stratonovich"), wells().drift):
        with pytest.raises(ValueError, match="this is another"):
            cdm.lyapunov_spectrum(other, None, 1, resume=first)


def test_output_times_do_not_change_the_path():
    sde = cdm.SDE(lambda x: 0 * x, torch.ones_like)
    path = cdm.trajectory(sde, [[0.0], [0.0]], [0, 0.025, 0.03, 5.0], dt=0.01, seed=2).x[..., 0]
    walk = wiener(2, 2, 500, 0.01).cumsum(0)
    torch.testing.assert_close(path[1:], torch.stack([walk[1:3].mean(0), walk[2], walk[-1]]))


def test_general_noise_has_its_covariance():
    g = torch.tensor([[1.0, 0.0, 2.0], [-1.0, 1.0, 0.0]])
    path = cdm.trajectory(
        cdm.SDE(lambda x: 0 * x, lambda x: g), torch.zeros(8000, 2), [0, 1], dt=0.25
    )
    torch.testing.assert_close(path.x[1].T.cov(), g @ g.T, rtol=0.05, atol=0.05)


@pytest.mark.parametrize(
    ("sde", "x0", "verdict"),
    [
        (cdm.SDE(lambda x: x - x**3, lambda x: 0.5 * x.cos()), [1.0], "entrained"),
        (cdm.SDE(lambda x: x - x**3, lambda x: 0.7 * x, "stratonovich"), [1.0], "entrained"),
        (
            cdm.SDE(lambda x: x - x**3, lambda x: 2 * x),
            [1.0],
            "fixed point",
        ),  # Noise holds it at 0.
        (cdm.SDE(lambda x: 1 - x, lambda x: 1 - x), [3.0], "fixed point"),
        (cdm.SDE(lambda x: x - x**3, lambda x: 0.5 * x), [0.0], "undecided"),
        (cdm.SDE(lambda x: x, lambda x: 0.5 * x), [1.0], "diverged"),
        (cdm.SDE(lambda x: 0.1 * x, lambda x: 0.3 * x), [1.0], "undecided"),
        (cdm.SDE(lambda x: 0 * x, torch.ones_like), [1.0], "undecided"),
        (cdm.SDE(cdm.systems.Lorenz(), lambda x: 0.1 * x), [1.0, 1.0, 20.0], "chaotic"),
        (wells("stratonovich"), [1.0, 0.0], None),
    ],
)
def test_verdicts_and_checks(sde, x0, verdict):
    report = cdm.diagnose(sde, x0, 200, dt=0.005)
    assert verdict in (None, report.verdict)
    checks = report.to_dict()["checks"]
    assert (checks["sum"]["result"], checks["zero"]["result"]) == ("passed", "skipped")


@pytest.mark.parametrize(("calculus", "rate"), [("ito", -2.0), ("stratonovich", 0.0)])
def test_the_entropy_flow_of_part_of_a_spectrum(calculus, rate):
    """dx = −x dt + x dW shrinks at −1 − ½ or −1, and dy = y dt + y dW grows at 1 − ½ or 1."""
    sde = cdm.SDE(lambda x: x * x.new_tensor([-1, 1]), lambda x: x, calculus)
    report = cdm.diagnose(sde, [0.0, 0.0], 20, dt=0.01, k=1)
    assert report.entropy_flow.item() == pytest.approx(rate / 2)


class Diagonal(nn.Module):
    """As torchsde wants it."""

    noise_type, sde_type = "diagonal", "stratonovich"

    def __init__(self):
        super().__init__()
        self.a, self.sigma = nn.Parameter(torch.tensor(0.3)), 0.8

    def f(self, t, y):
        return self.a * y[:, :1]

    def g(self, t, y):
        return self.sigma * y[:, :1]


class Joined:
    noise_type, sde_type, sigma = "general", "stratonovich", 0.8

    def f_and_g(self, t, y):
        return 0.3 * y, self.sigma * y.unsqueeze(2)


class Product:
    noise_type, sde_type, sigma = "scalar", "stratonovich", 0.8

    def f_and_g_prod(self, t, y, v):
        return 0.3 * y, self.sigma * y * v


@pytest.mark.parametrize(
    "field", [Diagonal(), *(cdm.SDE(m()) for m in (Diagonal, Joined, Product))]
)
def test_torchsde_modules(field):
    found, expected = (
        cdm.lyapunov_spectrum(sde, [1.0], 2, dt=0.05, params={"sigma": [0.5, 1.0]}).exponents
        for sde in (field, geometric("stratonovich"))
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-6)
    assert getattr(field, "drift", field).sigma == 0.8


def test_the_command_line(here, capsys):
    from torchcdm.cli import main

    (here / "model.py").write_text(
        "import torch, torchcdm as cdm\n"
        "def noisy():\n"
        "    return cdm.SDE(torch.nn.Linear(1, 1, bias=False), lambda x: torch.ones_like(x))\n"
    )
    torch.save({"weight": torch.tensor([[-2.0]])}, here / "weights.pt")
    flags = ["--x0", "1", "--duration", "20", "--dt", "0.01", "--weights", "weights.pt"]
    assert main(["diagnose", "model.py:noisy", *flags]) == 0
    assert "λ1 = -2 is negative" in capsys.readouterr().out


def spectrum(sde, **options):
    return cdm.lyapunov_spectrum(sde, [1.0, 2.0], 1, **{"dt": 0.1} | options)


def batched_drift(x):
    return -x[:, :2]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: spectrum(geometric(), dt=None), "needs dt"),
        (lambda: spectrum(geometric(), method="dopri5"), "cannot follow noise"),
        (lambda: spectrum(geometric("stratonovich"), method="euler"), "converges to Itô"),
        (
            lambda: spectrum(cdm.SDE(torch.sin, lambda x: x[..., :1])),
            r"diffusion returned shape \(1,\)",
        ),
        (lambda: spectrum(cdm.SDE(batched_drift, lambda x: x[:, 0])), "diffusion returned shape"),
        (lambda: spectrum(cdm.SDE(lambda x: -x, lambda x: 0.5)), "diffusion returned.*full_like"),
        (lambda: spectrum(cdm.SDE(lambda x: x[..., :1], lambda x: x)), "drift returned shape"),
        (lambda: spectrum(cdm.SDE(lambda x: -x, lambda x: x.detach())), "detach"),
        (lambda: spectrum(cdm.SDE(lambda x: -x, lambda x: torch.randn_like(x))), "random numbers"),
        (lambda: spectrum(cdm.SDE(lambda x, t: -x, lambda x: x)), r"drift takes \(x, t\)"),
        (lambda: spectrum(cdm.Map(geometric())), "no Map"),
        (lambda: spectrum(geometric(), params={"sgima": [1]}), "Did you mean 'sigma'"),
        (lambda: cdm.SDE(lambda x: x), "needs a diffusion"),
        (lambda: cdm.SDE(torch.sin, torch.cos, "Ito"), "Did you mean 'ito'"),
        (lambda: cdm.SDE(Diagonal(), calculus="ito"), "contradicts"),
        (lambda: cdm.trajectory(geometric(), [1.0], [1, 0], dt=0.1), "backwards"),
        (lambda: cdm.stability_matrix(geometric(), [1.0]), "does not take an SDE"),
        (lambda: cdm.ftle_field(geometric(), [[1.0]], 1, dt=0.1), "does not take an SDE"),
        (lambda: cdm.FrameEvolution(geometric())([1.0], [0, 1]), "does not take an SDE"),
        (lambda: cdm.poincare_section(geometric(), [1.0], 1, torch.sin), "does not take an SDE"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
