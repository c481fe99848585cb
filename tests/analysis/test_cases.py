"""Small inputs that break other tools, and published spectra."""

import math

import pytest
import torch

import torchcdm as cdm

both = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def exponents(field, x0, duration, **options):
    return cdm.lyapunov_spectrum(field, x0, duration, **options).exponents.tolist()


@both
def test_a_long_decay_does_not_underflow(engine):
    duration, rtol = (1e4, None) if engine == "fused" else (800, 1e-4)
    found = exponents(lambda x: -x, [1.0], duration, engine=engine, rtol=rtol)
    assert found == pytest.approx([-1], abs=1e-4)


@both
def test_a_short_run_keeps_its_last_stretch(engine):
    assert exponents(lambda x: 0.1 * x, [1.0], 1, engine=engine) == pytest.approx([0.1], abs=1e-9)


@both
def test_the_step_need_not_divide_the_duration(engine):
    assert exponents(lambda x: x, [1.0], 1, dt=0.3, engine=engine) == pytest.approx([1], abs=1e-4)


@both
def test_the_first_frame_is_not_in_an_invariant_subspace(engine):
    rates = tensor([-1, 1, -3])
    found = exponents(lambda x: rates * x, [0.0, 0, 0], 10, transient=8, k=1, engine=engine)
    assert found == pytest.approx([1], abs=1e-6)


@both
@pytest.mark.parametrize("dt", [None, 0.002])
def test_widely_spread_rates_are_orthonormalised_often_enough(engine, dt):
    turn = torch.linalg.qr(torch.randn(3, 3, dtype=torch.float64)).Q
    matrix = turn @ tensor([2, -1, -60]).diag() @ turn.T
    found = exponents(lambda x: matrix @ x, [0.0, 0, 0], 1, transient=3, dt=dt, engine=engine)
    assert found == pytest.approx([2, -1, -60], abs=1e-3)


@both
def test_a_map_is_not_taken_for_a_flow(engine):
    def field(x):
        return 0.9 * x

    assert exponents(cdm.Map(field), [1.0], 10, engine=engine) == pytest.approx([math.log(0.9)])
    assert exponents(field, [1.0], 10, engine=engine) == pytest.approx([0.9])


@both
def test_a_scalar_state_is_one_dimension(engine):
    found = exponents(cdm.systems.Logistic(4), 0.3, 2000, engine=engine)
    assert found == pytest.approx([math.log(2)], abs=5e-3)


@both
def test_a_zero_derivative_gives_minus_infinity(engine):
    with pytest.warns(RuntimeWarning, match="singular"):
        found = cdm.lyapunov_spectrum(cdm.systems.Logistic(2), 0.5, 100, engine=engine)
    assert found.exponents.tolist() == [-math.inf] and found.status == cdm.Status.OK
    assert not found.stderr.isnan().any()


@both
@pytest.mark.parametrize("n", [3, 12])
def test_a_singular_map_gives_minus_infinity_or_says_that_it_is_round_off(engine, n):
    dead = torch.zeros(n, n, dtype=torch.float64)
    dead[:2] = torch.rand(2, n)
    dead[:2, :2] = tensor([[0.9, 1], [0, 0.5]])
    turn = torch.linalg.qr(torch.randn(n, n, dtype=torch.float64)).Q
    for matrix, bound in ((dead, -math.inf), (turn @ dead.tril() @ turn.T, -34)):
        with pytest.warns(RuntimeWarning, match="singular"):
            found = exponents(cdm.Map(matrix.mv), [0.0] * n, 400, engine=engine)
        assert found[:2] == pytest.approx([math.log(0.9), math.log(0.5)])
        assert max(found[2:]) <= bound


def test_the_jacobian_is_not_transposed():
    cycle = tensor([[[1, 1], [0, 1]], [[1, 0], [1, 1]], [[2, 0], [0, 1]]])
    found = exponents(cdm.Map(lambda i, x: cycle[i % 3] @ x), [0.0, 0], 300)
    assert found == pytest.approx([0.40932, -0.17827], abs=1e-5)


@both
def test_a_map_sees_its_step_number(engine):
    step = cdm.Map(lambda i, x: (1 + 0.1 * (i % 3)) * x)
    found = exponents(step, [0.0], 4, transient=1, t0=1, engine=engine)
    assert found == pytest.approx([math.log(1.2 * 1.0 * 1.1 * 1.2) / 4])


def test_time_is_not_ignored():
    found = exponents(cdm.systems.Duffing(), [0.1, 0.25], 5e4)
    assert found == pytest.approx([0.158, -0.358], abs=0.01)


@both
@pytest.mark.parametrize("dt", [None, 0.01])
def test_one_member_does_not_ruin_the_batch(engine, dt):
    with pytest.warns(RuntimeWarning, match="1 of 2 diverged") as caught:
        found = cdm.lyapunov_spectrum(
            lambda x: x**2, [[1.0], [-1.0]], 2, transient=0, dt=dt, engine=engine
        )
    assert len(caught) == 1 and caught[0].filename == __file__
    assert found.status.tolist() == [cdm.Status.DIVERGED, cdm.Status.OK]
    assert all(v[0].isnan().all() for v in (found.exponents, found.stderr, found.kaplan_yorke))
    assert found.exponents[1].item() == pytest.approx(-math.log(3), abs=1e-7)


@both
@pytest.mark.parametrize(
    ("field", "status"),
    [
        (lambda x: x.exp(), cdm.Status.DIVERGED),
        (lambda x: -1 / x, cdm.Status.STALLED),
        (lambda x: -(x.detach() - 0.5).sign(), cdm.Status.STALLED),  # It cannot be located.
    ],
)
def test_a_collapsed_step_has_its_cause(engine, field, status):
    with pytest.warns(RuntimeWarning, match=status.name.lower()):
        assert cdm.lyapunov_spectrum(field, [1.0], 20, engine=engine).status == status


@both
def test_a_sweep_matches_single_runs(engine):
    found = exponents(lambda x, a: a * x, [0.0], 5, params={"a": [-1, 0, 1]}, engine=engine)
    assert [row[0] for row in found] == pytest.approx([-1, 0, 1], abs=1e-7)


@both
def test_the_batch_does_not_hide_a_hard_member(engine):
    def rotor(x, omega):
        return omega * torch.stack([x[1], -x[0]])

    def run(omega):
        return exponents(rotor, [1.0, 0.0], 1, params={"omega": omega}, rtol=1e-5, engine=engine)[0]

    alone, together = run([20.0]), run([20.0] + [0.0] * 4095)
    assert 0 < abs(alone[0]) < 1e-3
    assert together == pytest.approx(alone, rel=1e-3)


def test_a_limit_cycle_has_one_neutral_direction():
    found = cdm.lyapunov_spectrum(cdm.systems.Rossler(0.2, 2, 5.7), [6.0, 6, 6], 5000)
    assert found.exponents.tolist() == pytest.approx([0, -0.086, -5.240], abs=3e-3)
    assert found.kaplan_yorke.item() == pytest.approx(1, abs=0.01)


def test_a_large_network_needs_no_square_matrix():
    def rosslers(s):
        x, y, z = s.reshape(-1, 3).unbind(1)
        return torch.stack([-y - z, x + 0.2 * y, 0.2 + z * (x - 5.7)], 1).flatten()

    found = exponents(rosslers, torch.rand(1500, dtype=torch.float64), 3000, k=2, dt=0.04)
    assert found == pytest.approx([0.075, 0.075], abs=0.015)


@pytest.mark.parametrize(
    ("field", "x0", "duration", "expected", "slack"),
    [
        (cdm.systems.Lorenz(), [1, 1, 20], 2e4, [0.9056, 0, -14.5723], 0.004),
        (cdm.systems.Lorenz(rho=10), [1, 1, 20], 2000, [-0.596, -0.595, -12.476], 0.002),
        (cdm.systems.Rossler(), [1, 1, 1], 5e4, [0.0714, 0, -5.3943], 0.004),
        (cdm.systems.Henon(), [0, 0], 1e6, [0.41922, -1.62319], 0.002),
        (cdm.systems.Chua(), [0, 0, 0.6], 2e4, [0.324, 0, -2.516], 0.03),
        (cdm.systems.HenonHeiles(), None, 1e5, [0.132, 0, 0, -0.132], 0.015),
    ],
)
def test_reference_spectra(field, x0, duration, expected, slack):
    options = {} if x0 else {"rtol": 1e-11}  # This orbit is at the escape energy.
    found = exponents(field, x0 or field.start(1 / 6, -0.25), duration, **options)
    assert found == pytest.approx(expected, abs=slack)


def test_lorenz_96_has_its_published_dimension():
    found = cdm.lyapunov_spectrum(cdm.systems.Lorenz96(), torch.randn(40).double(), 2000, dt=0.01)
    assert found.exponents[0].item() == pytest.approx(1.72, abs=0.08)
    assert found.exponents.sum().item() == pytest.approx(-40, abs=0.01)
    assert (found.exponents > 0.015).sum() == 13
    assert found.kaplan_yorke.item() == pytest.approx(27.1, abs=0.3)
