"""Where the paper is wrong: what it says fails, and the correction in docs/theory.md holds."""

import functools
import math

import numpy as np
import pytest
import torch
from numpy.linalg import norm
from scipy.integrate import solve_ivp

import torchcdm as cdm
from torchcdm.systems import Chua, HarmonicOscillator, HenonHeiles, Lorenz

START, TIMES, EYE = [1.0, 1.0, 20.0], [0.0, 0.5], np.eye(3)
V0 = np.array([1.0, 2.0, 2.0]) / 3
RHO0 = np.outer(V0, V0)


@functools.cache
def frames(dynamics):
    return cdm.FrameEvolution(Lorenz(), dynamics, dt=0.005)(START, TIMES)


def operator(dynamics):
    return frames(dynamics).frame[-1].numpy()


def density(dynamics, rho0=RHO0):
    return cdm.DensityEvolution(Lorenz(), dynamics, dt=0.005)(START, TIMES, rho0).rho[-1].numpy()


def by_scipy(derivative, count=1):
    """The ends of `count` matrices that start at I, and follow derivative(A, *matrices)."""

    def field(t, state):
        x, y, z = state[:3]
        A = np.array([[-10, 10, 0], [28 - z, -1, -x], [y, x, -8 / 3]])
        flow = [10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z]
        return np.r_[flow, np.ravel(derivative(A, *state[3:].reshape(count, 3, 3)))]

    start = np.r_[START, np.tile(EYE.ravel(), count)]
    end = solve_ivp(field, TIMES, start, "DOP853", rtol=1e-12, atol=1e-12).y[3:, -1]
    return end.reshape(count, 3, 3)


def sym(A):
    return (A + A.T) / 2


def skew(A):
    return (A - A.T) / 2


def error(found, expected):
    return norm(found - expected) / norm(expected)


def test_the_operator_factors_only_with_the_stretching_taken_in_the_turning_frame():
    def derivative(A, turn, S, plain):
        return skew(A) @ turn, turn.T @ sym(A) @ turn @ S, sym(A) @ plain

    _, S, plain = by_scipy(derivative, 3)
    assert error(operator("rotation") @ S, operator("linear")) < 1e-5
    assert error(operator("rotation") @ plain, operator("linear")) == pytest.approx(2.5, abs=0.05)


def test_the_operator_is_not_normal():
    M = operator("linear")
    assert error(M.T @ M, M @ M.T) == pytest.approx(0.64, abs=0.005)


def test_the_stretching_operator_is_not_symmetric_so_it_acts_with_its_transpose():
    (M,) = by_scipy(lambda A, M: sym(A) @ M)
    M, rho = M / norm(M @ V0), density("stretch")
    assert error(M @ RHO0 @ M.T, rho) < 1e-5
    assert error(M @ RHO0 @ M, rho) > 0.01


def test_the_rotation_is_real_and_has_its_transpose_on_the_right():
    turn, rho = operator("rotation"), density("rotation")
    assert np.isrealobj(turn) and np.linalg.det(turn) == pytest.approx(1)
    assert error(turn @ RHO0 @ turn.T, rho) < 1e-6
    assert error(turn.T @ RHO0 @ turn, rho) > 0.1


def test_the_normalized_equation_loses_the_determinant_of_the_equal_mixture():
    assert 27 * np.linalg.det(density("normalized", EYE / 3)) == pytest.approx(2e-12, abs=5e-13)
    A = cdm.stability_matrix(Lorenz(), START)
    for rho in [torch.tensor(EYE / 3), cdm.maximally_mixed(torch.randn_like(A))]:
        slope = torch.linalg.solve(rho, cdm.density_derivative(A, rho, "normalized")).trace()
        assert abs(slope - 2 * (A.trace() - 3 * (A @ rho).trace())) < 1e-9


@pytest.mark.parametrize("dynamics", ["rotation", "volume"])
def test_the_generalised_liouville_equation_holds_under_rotation_and_volume(dynamics):
    rho = density(dynamics, EYE / 3)
    assert 27 * np.linalg.det(rho) == pytest.approx(1, abs=1e-3)
    assert (abs(rho.trace() - 1) < 1e-9) == (dynamics == "rotation")
    assert frames(dynamics).volume.tolist() == pytest.approx([1, 1], abs=1e-4)


def test_the_rates_of_a_skewed_basis_do_not_add_up_to_the_divergence():
    assert frames("normalized").rates[-1].sum().item() == pytest.approx(-7.02, abs=0.005)
    assert frames("rotation").rates[-1].sum().item() == pytest.approx(-41 / 3)


def test_the_papers_qr_generator_is_the_rotation_again():
    def true(A, Q):
        lower = np.tril(Q.T @ A @ Q, -1)
        return Q @ (lower - lower.T)

    Q, R = np.linalg.qr(operator("linear"))
    Q *= np.sign(R.diagonal())
    (printed,) = by_scipy(lambda A, Q: Q @ skew(Q.T @ A @ Q))
    assert error(by_scipy(true)[0], Q) < 1e-5 and error(operator("qr"), Q) < 1e-5
    assert error(printed, operator("rotation")) < 1e-5
    assert norm(printed - Q) == pytest.approx(2.5, abs=0.05)


def test_the_symmetric_rates_of_henon_heiles_are_the_distance_from_the_origin():
    state = [0.3, 0.4, 0.1, 0.2]
    rates = cdm.local_spectrum(HenonHeiles(), state, "symmetric").rates
    assert rates.tolist() == pytest.approx([0.5, 0.5, -0.5, -0.5])
    fixed = cdm.pure_state([[1, 0, 1, 0], [1, 0, -1, 0], [0, 1, 0, 1], [0, 1, 0, -1]])
    A = cdm.stability_matrix(HenonHeiles(), state)
    assert cdm.expect(A, fixed).tolist() == pytest.approx([-0.4, 0.4, 0.4, -0.4])


@pytest.mark.parametrize("energy", [0.1667, 0.1677])
def test_both_of_the_papers_chaotic_energies_let_an_orbit_escape(energy):
    system = HenonHeiles()
    assert system.energy([0, 1, 0, 0]).item() == pytest.approx(1 / 6)
    with pytest.warns(RuntimeWarning, match="escape energy"):
        x0 = system.start(energy, 0.0, py=math.sqrt(2 * energy))  # Straight at the saddle.

    def beyond(t, x):
        return x[1] - 2

    beyond.terminal = True
    orbit = solve_ivp(lambda t, x: system(t, x).numpy(), (0, 30), x0, events=beyond, rtol=1e-8)
    assert len(orbit.t_events[0]) == 1


def test_the_turning_modes_are_orthonormal_with_half_the_printed_eigenvalues():
    oscillator = HarmonicOscillator(omega=0.5)
    V = cdm.local_spectrum(oscillator, [1, 0], "antisymmetric").vectors.numpy()
    turn = cdm.split(cdm.stability_matrix(oscillator, [1, 0]))[1].numpy()
    assert np.allclose(V.conj().T @ V, np.eye(2))
    assert np.allclose(abs(V.conj().T @ turn @ V), np.eye(2) * (1 + 0.5**2) / 2)


def test_the_rate_of_a_turning_mode_comes_from_the_symmetric_part():
    damped = HarmonicOscillator(gamma=0.05)
    rho = cdm.pure_state(cdm.local_spectrum(damped, [1, 0], "antisymmetric").vectors.mT)
    plus, minus = cdm.split(cdm.stability_matrix(damped, [1, 0]))
    assert cdm.expect(plus, rho).tolist() == pytest.approx([-0.025] * 2)
    assert cdm.expect(minus, rho).tolist() == pytest.approx([0, 0])


def test_the_oscillator_follows_from_half_the_sum_of_squares():
    x = torch.randn(5, 2, dtype=torch.float64)
    true = cdm.systems.Hamiltonian(lambda q, p: (p**2 + 0.25 * q**2) / 2)
    printed = cdm.systems.Hamiltonian(lambda q, p: p**2 + 0.25 * q)
    assert torch.allclose(true(0, x), HarmonicOscillator()(0, x))
    assert not torch.allclose(printed(0, x), HarmonicOscillator()(0, x))


def test_chuas_stability_matrix_is_only_piecewise_constant():
    A = cdm.stability_matrix(Chua(), [[x, 0, 0] for x in (-3, -0.5, 0.2, 2)])
    assert A[:, 0, 0].tolist() == pytest.approx([-18 / 7, 9 / 7, 9 / 7, -18 / 7])


def test_the_papers_sphere_formula_is_the_volume_of_the_ball_that_rotation_keeps():
    points = np.random.default_rng(0).uniform(-1, 1, (50_000, 3))
    inside = norm(points @ operator("rotation"), axis=1) < 1
    assert 8 * inside.mean() == pytest.approx(math.pi**1.5 / math.gamma(2.5), rel=0.02)
