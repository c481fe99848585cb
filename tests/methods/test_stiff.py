"""`method="stiff"`, against closed forms and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchcdm as cdm
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.fields import bind
from torchcdm.methods import METHODS, Solver, conditions

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")

F64 = torch.float64
ENGINES = ["fused", "torchdiffeq"]
STIFF = {"method": "stiff", "engine": "fused"}
PERIOD = 1614.4  # Of van der Pol's oscillator at μ = 1000.


def van_der_pol(s, mu=1000.0):
    return torch.stack([s[1], mu * (1 - s[0] ** 2) * s[1] - s[0]])


def robertson(y):
    slow, back, fast = 0.04 * y[0], 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return torch.stack([back - slow, slow - back - fast, fast])


def linear(*rates):
    """With these eigenvalues, and eigenvectors that are far from orthogonal."""
    basis = torch.eye(len(rates), dtype=F64) + torch.arange(len(rates) ** 2.0).sin().view(
        len(rates), -1
    )
    matrix = basis @ torch.tensor(rates, dtype=F64).diag() @ basis.inverse()
    return lambda x: matrix.to(x) @ x


def start(*values):
    return torch.tensor(values, dtype=F64)


def test_it_meets_butchers_conditions_to_order_nine():
    butcher = np.linalg.inv(METHODS["stiff"].slopes)
    for tree in (tree for size in range(1, 10) for tree in conditions.trees(size)):
        found = conditions.elementary_weights(tree, butcher) @ butcher[-1]
        assert found == pytest.approx(1 / conditions.density(tree), abs=1e-12)


def test_it_is_l_stable():
    """R(z) is at most 1 in size on the imaginary axis, has no pole to its left, and ends at 0."""
    slopes = METHODS["stiff"].slopes

    def stability(z):
        return np.linalg.solve(slopes - z * np.eye(5), slopes.sum(1))[-1]

    assert np.linalg.eigvals(slopes).real.min() > 0
    assert max(abs(stability(1j * y)) for y in np.geomspace(1e-2, 1e6, 200)) < 1 + 1e-12
    assert abs(stability(-1e12)) < 1e-11


@pytest.mark.parametrize("engine", ENGINES)
@torch.no_grad()
def test_it_converges_at_order_nine(engine):
    """On ẋ = Ax, for which Newton's iteration is exact, so that any tolerance can be allowed."""
    matrix = torch.tensor([[-0.2, 2.0], [-1.0, 0.1]], dtype=F64)
    system, x = bind(lambda x: matrix @ x, start(1, 0))
    exact = torch.linalg.matrix_exp(8 * matrix)
    errors, counts = [], [6, 8, 12, 16]
    for count in counts:
        state = Tangent.start(x, torch.eye(2, dtype=F64)[:, 1:])
        state.control[:, 0] = 8 / count
        solver = Solver("stiff", dt=8 / count, rtol=1e6, engine=engine)
        end, growth = select_engine(system, Task(), solver, state, 0, 8).advance(state, 0, 8)
        found = torch.stack([end.x[0], end.frame[0, :, 0] * growth.logs.exp()[0]], 1)
        errors.append((found - exact).norm())
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(9, abs=0.3)


@pytest.mark.parametrize("engine", ENGINES)
def test_robertsons_reactions_match_scipy_over_ten_decades(engine):
    times = np.array([0, *np.geomspace(1e-4, 1e6, 21)])
    expected = solve_ivp(
        lambda t, y: robertson(torch.from_numpy(y)).numpy(),
        (0, 1e6),
        [1.0, 0, 0],
        "LSODA",
        times,
        rtol=1e-10,
        atol=1e-18,
    ).y.T
    path = cdm.trajectory(robertson, start(1, 0, 0), times, method="stiff", engine=engine)
    np.testing.assert_allclose(path.x, expected, rtol=2e-7, atol=1e-11)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("direction", [1, -1])
def test_a_stiff_variable_is_right_between_the_steps(engine, direction):
    """Prothero and Robinson's equation, whose orbit is cos t. Any step ends on it."""
    times = direction * torch.linspace(0, 10, 501, dtype=F64)
    path = cdm.trajectory(
        lambda t, x: -direction * 1e9 * (x - t.cos()) - t.sin(),
        start(1),
        times,
        method="stiff",
        engine=engine,
    )
    assert (path.x[:, 0] - times.cos()).abs().max() < 1e-7


def test_van_der_pol_at_1000_is_periodic():
    report = cdm.diagnose(van_der_pol, [2.0, 0.0], 8000, method="stiff")
    assert report.verdict == "periodic"
    assert f"period {PERIOD}" in report.reason


def test_van_der_pols_second_exponent_is_the_mean_divergence():
    """On the slow branches dt = −μ(x − 1/x)dx, so ∫μ(1 − x²)dt over a period is known."""
    divergence = -2 * 1000**2 * (15 / 4 - 3 + math.log(2))
    result = cdm.lyapunov_spectrum(van_der_pol, start(2, 0), 20 * PERIOD, transient=300, **STIFF)
    assert result.exponents[0] == pytest.approx(0, abs=1e-6)
    assert result.exponents[1] == pytest.approx(divergence / PERIOD, rel=1e-3)


def test_kuramoto_sivashinsky_has_its_published_spectrum():
    """The mean is evolved too, which adds a zero."""
    wavenumbers = 2 * math.pi / 22 * torch.arange(17, dtype=F64)

    def field(u):
        linear_part = (wavenumbers**2 - wavenumbers**4) * torch.fft.rfft(u)
        return torch.fft.irfft(linear_part - 0.5j * wavenumbers * torch.fft.rfft(u * u), 32)

    angle = torch.arange(32, dtype=F64) * 2 * math.pi / 32
    u = angle.cos() * (1 + angle.sin()) + 0.3 * (3 * angle + 1).sin()
    result = cdm.lyapunov_spectrum(field, u, 8000, transient=300, k=9, rtol=1e-5, **STIFF)
    expected = [0.048, 0, 0, 0, -0.003, -0.189, -0.256, -0.290, -0.310]
    assert result.exponents.tolist() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("rates", [(-1, -1e3, -1e6), (2e3, -1, -1e7)])
def test_fast_exponents_at_an_equilibrium_are_recovered(rates):
    """The orbit itself would allow any step, and long ones would damp the mode that grows."""
    result = cdm.lyapunov_spectrum(linear(*rates), start(0, 0, 0), 10, transient=20, **STIFF)
    assert result.exponents.tolist() == pytest.approx(rates, rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_exponents_that_are_too_fast_get_no_number(engine):
    field = linear(-1, -1e5, -1e6)
    with pytest.warns(cdm.NumericalWarning, match="from λ2 on .* k=1"):
        result = cdm.lyapunov_spectrum(field, start(1, 1, 1), 10, method="stiff", engine=engine)
    assert result.exponents.tolist() == pytest.approx([-1, -math.inf, -math.inf], rel=1e-6)


def test_a_short_dt_resolves_them():
    field = linear(-1, -1e5, -1e6)
    result = cdm.lyapunov_spectrum(field, start(1, 1, 1), 1, dt=1e-5, **STIFF)
    assert result.exponents.tolist() == pytest.approx([-1, -1e5, -1e6], rel=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_no_exponent_is_a_wrong_number_whatever_the_gap(dtype):
    """The second rate passes from resolved to released, through steps that nearly resolve it."""
    rates = torch.logspace(0.2, 4, 40, dtype=dtype)

    def field(x, rate=1.0):
        return torch.stack([x[1] + x[2] - x[0], x[2] - rate * x[1], -3 * rate * x[2]])

    x0 = torch.zeros(3, dtype=dtype)
    with pytest.warns(cdm.NumericalWarning, match="too fast"):
        result = cdm.lyapunov_spectrum(field, x0, 1e4, k=2, params={"rate": rates}, **STIFF)
    found = result.exponents
    is_given = found[:, 1].isfinite()
    assert 3 < is_given.sum() < len(rates)
    assert (found[:, 0] + 1).abs().max() < 1e-4
    assert (found[:, 1] / rates + 1)[is_given].abs().max() < 1e-3


def test_the_engines_agree():
    found = [
        cdm.lyapunov_spectrum(
            van_der_pol, start(2, 0), 500, params={"mu": [1e3, 2e3]}, method="stiff", engine=engine
        ).exponents
        for engine in ENGINES
    ]
    torch.testing.assert_close(*found, rtol=1e-7, atol=1e-9)


def test_a_member_is_the_same_alone_and_in_a_sweep(tmp_path):
    grid = {"mu": [1.0, 30.0, 1000.0, 1e5, 5.0]}
    swept = cdm.sweep(van_der_pol, start(2, 0), 2000, grid, out=tmp_path / "sweep", **STIFF)
    alone = cdm.lyapunov_spectrum(van_der_pol, start(2, 0), 2000, params={"mu": [1000.0]}, **STIFF)
    assert swept.exponents[2].tolist() == alone.exponents[0].tolist()


def test_a_resumed_run_remembers_what_was_unresolved(tmp_path):
    field = linear(-1, -1e5, -1e6)
    with pytest.warns(cdm.NumericalWarning, match="too fast"):
        cdm.lyapunov_spectrum(field, start(1, 1, 1), 10, **STIFF).save(tmp_path / "run.npz")
    with pytest.warns(cdm.NumericalWarning, match="too fast"):
        longer = cdm.lyapunov_spectrum(
            field, None, 1e-3, resume=cdm.Spectrum.load(tmp_path / "run.npz")
        )
    assert longer.exponents.tolist() == pytest.approx([-1, -math.inf, -math.inf], rel=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_member_that_blows_up_leaves_the_other_alone(engine):
    x0 = torch.tensor([[1.0], [-1.0]], dtype=F64)
    with pytest.warns(cdm.NumericalWarning, match="diverged"):
        result = cdm.lyapunov_spectrum(
            lambda x: x * x, x0, 2, transient=0, method="stiff", engine=engine, rtol=1e-3
        )
    assert result.status.tolist() == [cdm.Status.DIVERGED, cdm.Status.OK]
    assert result.exponents[1].item() == pytest.approx(-math.log(3), rel=1e-3)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dynamics", ["linear", "rotation", "volume"])
@torch.no_grad()
def test_an_evolution_resolves_every_column(dynamics, engine):
    paths = [
        cdm.FrameEvolution(cdm.systems.Lorenz(), dynamics, **options)(start(1, 1, 20), [0, 0.3])
        for options in ({"method": "stiff", "engine": engine}, {"rtol": 1e-10})
    ]
    torch.testing.assert_close(paths[0].frame, paths[1].frame, rtol=1e-6, atol=1e-7)


def test_a_gradient_is_refused():
    x = start(2, 0).requires_grad_()
    with pytest.raises(ValueError, match="carries no gradient"):
        cdm.FrameEvolution(van_der_pol, method="stiff")(x, [0, 1])


@pytest.mark.parametrize("rtol", [1e-2, 1e-4, 1e-6, 1e-8])
def test_the_period_is_as_good_as_the_tolerance(rtol):
    section = cdm.poincare_section(
        van_der_pol, start(2, 0), 9000, lambda x: x[0] - 1.5, direction=-1, rtol=rtol, **STIFF
    )
    assert section.t.diff().tolist() == pytest.approx([1614.4011258] * 4, rel=rtol)


def test_a_jump_is_reported():
    def field(s):
        return torch.stack([2 + s[0].sign(), 1e6 * (s[0] - s[1])])

    with pytest.warns(cdm.NumericalWarning, match="the field jumps"):
        cdm.lyapunov_spectrum(field, start(-2, -2), 2, transient=1, k=1, **STIFF)
