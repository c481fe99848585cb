"""Delay equations, against characteristic roots, the method of steps and published spectra."""

import math

import numpy as np
import pytest
import torch
from scipy.special import lambertw

import torchcdm as cdm
from torchcdm.cli import main

pytestmark = pytest.mark.filterwarnings("error")


def mackey_glass(delay, unit=1.0):
    def field(t, x, past, gain=0.2):
        return (gain * past / (1 + past**10) - 0.1 * x) / unit

    return cdm.Delay(field, delay * unit)


def linear(delay=1.0):
    return cdm.Delay(lambda x, past: -0.5 * x - 2 * past, delay)


def roots(delay, count):
    """The real parts of the solutions of λ = −0.5 − 2 exp(−λ delay), falling."""
    branches = lambertw(-2 * delay * math.exp(0.5 * delay), np.arange(-count, count))
    return sorted(branches.real / delay - 0.5, reverse=True)[:count]


@pytest.mark.parametrize(
    ("delay", "exponents", "verdict"),
    [
        (17, [0.0051, 0, -0.0387, -0.0527], "chaotic"),
        (23, [0.0094, 0, -0.0118, -0.0345], "chaotic"),
        (30, [0.0071, 0.0022, 0, -0.0163], "hyperchaotic"),
    ],
)
def test_mackey_glass(delay, exponents, verdict):
    report = cdm.diagnose(mackey_glass(delay), [1.2], 5e5, k=4)
    assert report.spectrum.exponents.tolist() == pytest.approx(exponents, abs=4e-4)
    assert report.verdict == verdict
    checks = report.to_dict()["checks"]
    assert (checks["sum"]["result"], checks["zero"]["result"]) == ("skipped", "passed")
    assert report.to_dict()["n"] == 1


def test_the_default_step_works_in_any_units():
    found = cdm.lyapunov_spectrum(mackey_glass(17, unit=1e-6), [1.2], 0.2, k=4).exponents
    assert (1e-6 * found).tolist() == pytest.approx([0.0051, 0, -0.0387, -0.0527], abs=6e-4)


def test_the_exponents_of_a_linear_equation_are_its_roots():
    found = cdm.lyapunov_spectrum(linear(), [0.0], 2000, k=6).exponents
    assert found.tolist() == pytest.approx(roots(1, 6), abs=2e-3)


@pytest.mark.parametrize(
    ("method", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4), ("dopri5", 5)]
)
def test_an_exponent_converges_at_the_order_of_the_method(method, order):
    """With τ between the steps, ẋ = ax + bx(t − 1) + cx(t − τ) has the root −0.4."""
    short = 1 / math.sqrt(3)
    rate = -0.4 - 0.7 * math.exp(0.4) - 0.5 * math.exp(0.4 * short)
    field = cdm.Delay(lambda x, past: rate * x + 0.7 * past[0] + 0.5 * past[1], [1, short])

    def error(dt):
        options = {"method": method, "dt": dt, "transient": 40, "engine": "fused"}
        return abs(cdm.lyapunov_spectrum(field, [0.0], 2, **options).exponents.item() + 0.4)

    assert math.log(error(1 / 16) / error(1 / 64), 4) > order - 0.35


def test_a_trajectory_keeps_the_order_across_the_kinks_of_a_constant_history():
    """The method of steps gives a polynomial on each half of a unit of time."""
    pieces = [np.polynomial.Polynomial([1.0])] * 3
    for _ in range(12):
        pieces.append((-pieces[-2] - pieces[-3]).integ(k=pieces[-1](0.5)))
    times = np.linspace(0, 5.99, 50)
    exact = [pieces[3 + int(2 * t)](t % 0.5) for t in times]
    field = cdm.Delay(lambda t, x, past: -past[0] - past[1], [1.0, 1.5])

    def error(dt):
        return np.abs(cdm.trajectory(field, [1.0], times, dt=dt).x[:, 0].numpy() - exact).max()

    assert math.log(error(0.032) / error(0.00782), 4) == pytest.approx(4, abs=0.3)


def test_a_history_may_be_a_function_and_the_field_may_be_driven():
    """x = (sin t, cos 7t) solves it."""

    def field(t, x, past):
        return torch.stack([-past[0], x[1] - torch.cos(7 * t) - 7 * torch.sin(7 * t)])

    def solution(t):
        return [math.sin(t), math.cos(7 * t)]

    times = torch.linspace(1, 4, 23, dtype=torch.float64)
    path = cdm.trajectory(cdm.Delay(field, math.pi / 2), solution, times)
    torch.testing.assert_close(path.x, times.new_tensor([*map(solution, times)]), rtol=0, atol=3e-5)


@pytest.mark.parametrize("k", [1, 5])
def test_the_engines_agree(k, device):
    """The first fits in a lane, and the second gets the kernel that slides."""
    field = cdm.Delay(lambda t, x, past: torch.sin(past.flip(-1) + t) - x, 0.6)
    x0 = torch.tensor([[1.0, 0.0], [0.3, 0.2], [0.0, 2.0]], dtype=torch.float64, device=device)
    fused, eager = (
        cdm.lyapunov_spectrum(field, x0, 1, k=k, dt=0.15 / k, transient=0.6, engine=engine)
        for engine in ("fused", "torchdiffeq")
    )
    torch.testing.assert_close(fused.exponents, eager.exponents, rtol=0, atol=1e-8)


def test_a_sweep_varies_the_delay(tmp_path):
    delays = [0.5, 0.77, 1.0]
    found = cdm.sweep(
        linear(), lambda t: [0 * t], 500, {"delay": delays}, k=4, chunk=2, out=tmp_path
    )
    np.testing.assert_allclose(found.exponents, [roots(delay, 4) for delay in delays], atol=0.01)


def test_a_saved_run_goes_on(tmp_path):
    field, options = mackey_glass(17), {"k": 4, "dt": 0.5, "transient": 100}
    whole = cdm.lyapunov_spectrum(field, [1.2], 1000, **options)
    cdm.lyapunov_spectrum(field, [1.2], 400, **options).save(tmp_path / "run.npz")
    first = cdm.Spectrum.load(tmp_path / "run.npz")
    resumed = cdm.lyapunov_spectrum(field, None, 600, resume=first, dt=0.5)
    torch.testing.assert_close(resumed.exponents, whole.exponents, rtol=0, atol=1e-10)
    for other in (mackey_glass(16.9), mackey_glass(20), lambda x: -x):
        with pytest.raises(ValueError, match="this is another"):
            cdm.lyapunov_spectrum(other, None, 1, resume=first)


@pytest.mark.parametrize(
    ("field", "x0", "duration", "verdict"),
    [
        (mackey_glass(3), 1.2, 3000, "fixed point"),
        (mackey_glass(17), 0.0, 3000, "undecided"),  # It rests where neighbours depart.
        (linear(2.0), 1.0, 500, "diverged"),
        (cdm.Delay(lambda t, x, past: torch.sin(t) - x - 0.3 * past, 1), 0.0, 300, "entrained"),
    ],
)
def test_verdicts(field, x0, duration, verdict):
    assert cdm.diagnose(field, x0, duration).verdict == verdict


def test_wrights_equation_has_a_period_of_four_delays_at_its_onset(here, capsys):
    (here / "wright.py").write_text(
        "import torchcdm as cdm\nwright = cdm.Delay(lambda x, past: -1.6 * past * (1 + x), 1)\n"
    )
    assert (
        main(["diagnose", "wright.py:wright", "--x0", "0.1", "--duration", "4000", "-k", "2"]) == 0
    )
    assert "closes with period 4.0" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("field", "options", "message"),
    [
        (cdm.Delay(lambda x, past: -x - 10 * past.sin(), 2), {"dt": 0.5}, "the orbit changes"),
        (linear(), {"dt": 0.125, "k": 8}, "tangent vector"),
        (cdm.Delay(lambda x, past: -past.sign(), 1), {"dt": 0.01}, "jumps"),
    ],
)
def test_results_that_cannot_be_trusted_draw_a_warning(field, options, message):
    with pytest.warns(cdm.NumericalWarning) as caught:
        cdm.lyapunov_spectrum(field, [0.3], 100, **options)
    assert any(message in str(warning.message) for warning in caught)


def spectrum(field, x0=(1.0,), **options):
    return cdm.lyapunov_spectrum(field, x0, 1, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: linear(-1), "delay must be positive, but got -1, which would read the future"),
        (lambda: linear([1, 0]), "delay must be positive, but got 0"),
        (lambda: linear([]), "empty"),
        (lambda: linear(math.inf), "finite"),
        (lambda: linear(math.sin), "must be constant"),
        (lambda: spectrum(linear(), params={"delay": [1, -2]}), "read the future"),
        (lambda: spectrum(linear(), params={"delay": [[1, 2]]}), "1 delays"),
        (lambda: spectrum(linear(), dt=0.5, k=9), "room for 3 exponents"),
        (lambda: spectrum(linear(), dt=1e-9), "too long a history"),
        (lambda: spectrum(linear(), method="scipy_solver"), "explicit Runge"),
        (lambda: spectrum(cdm.Delay(lambda t, x: -x, 1)), r"\(t, x, past\)"),
        (lambda: spectrum(cdm.Delay(lambda x, past: -past.detach(), 1)), "detach"),
        (lambda: spectrum(linear(), lambda t: [t.sqrt()]), "finite states"),
        (lambda: spectrum(lambda x: -x, math.sin), "only a Delay"),
        (lambda: spectrum(linear(), (torch.ones(1), torch.ones(1))), "one tensor"),
        (lambda: cdm.trajectory(linear(), [1.0], [0, -1]), "backwards"),
        (lambda: cdm.local_spectrum(linear(), [1.0], "eigen"), "does not take a Delay"),
        (lambda: cdm.covariant_vectors(linear(), [1.0], [0, 1], transient=1), "not take a Delay"),
    ],
)
def test_errors_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


def test_the_title_of_a_report_rounds_a_duration_of_whole_steps():
    report = cdm.diagnose(cdm.Delay(lambda x, past: -past, 0.7), [1.0], 100, dt=0.03)
    assert report.to_dict()["duration"] == pytest.approx(3429 * 0.7 / 24)  # 100.0125
    assert "over 100 time units" in repr(report)
