"""A dynamics that is added as docs/contributing.md says, by one row of `DYNAMICS`, is right."""

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchcdm as cdm
from torchcdm.density.dynamics import DYNAMICS, Dynamics, Orthonormalized
from torchcdm.density.generator import Generator

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
both = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])
X0, TIMES = [0.4, -0.7, 1.1], [0.2, 0.7]

# Each row, beside its G as one would print it, from A and the state's rate r.
TOYS = {
    "adjoint": (Dynamics(Generator(stretch=-1, turn=1)), lambda A, r: -A.T),
    "counter_rotation": (Dynamics(Generator(stretch=0, turn=-2)), lambda A, r: A.T - A),
    "shifted_rotation": (
        Dynamics(Generator(stretch=0, turn=-2), rate_shift=0.5, trace_shift=3),
        lambda A, r: A.T - A - (r / 2 + np.trace(A)) * np.eye(3),
    ),
    "blend": (
        Dynamics(Generator(stretch=0.5, turn=1.5), rate_shift=2, trace_shift=-3),
        lambda A, r: A - A.T / 2 - (2 * r - np.trace(A)) * np.eye(3),
    ),
}


def field(t, s):
    x, y, z = s.unbind(-1)
    return torch.stack([2 * y - x, torch.cos(t) * x - x * z, x * y - z * z / 2], -1)


def jacobian(t, s):
    x, y, z = s
    return np.array([[-1, 2, 0], [np.cos(t) - z, 0, -x], [y, x, -z]])


def by_scipy(derivative, start):
    """The last value and the mean rate, given `derivative(A, value)` as a velocity and a rate."""

    def packed_derivative(t, packed):
        s = packed[:3].real
        velocity, rate = derivative(jacobian(t, s), packed[3:-1].reshape(start.shape))
        return np.concatenate([field(torch.tensor(t), torch.tensor(s)), velocity.ravel(), [rate]])

    packed = np.concatenate([X0, start.ravel(), [0]])
    end = solve_ivp(packed_derivative, TIMES, packed, "DOP853", rtol=1e-11, atol=1e-11).y[:, -1]
    return end[3:-1].reshape(start.shape), end[-1].real / (TIMES[1] - TIMES[0])


def same(found, expected):
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.fixture(params=TOYS)
def toy(request, monkeypatch):
    row, G = TOYS[request.param]
    monkeypatch.setitem(DYNAMICS, "toy", row)
    return G


@both
@pytest.mark.parametrize(("dtype", "k"), [(torch.float64, 3), (torch.complex128, 2)])
def test_a_new_dynamics_evolves_frames(toy, dtype, k, engine):
    def derivative(A, v):
        rate = (v.conj() @ A @ v).real / (v.conj() @ v).real
        return toy(A, rate) @ v, rate

    start = torch.randn(3, k, dtype=dtype)
    path = cdm.FrameEvolution(field, "toy", engine=engine)(X0, TIMES, start)
    columns, means = zip(*(by_scipy(derivative, v) for v in start.numpy().T), strict=True)
    frame = np.stack(columns, 1)
    same(path.frame[-1], frame)
    same(path.mean_rates[-1], means)
    same(path.volume[-1], np.linalg.det(frame.conj().T @ frame).real ** 0.5)


@both
def test_a_new_dynamics_evolves_densities(toy, engine):
    def derivative(A, rho):
        rate = np.trace(A @ rho) / np.trace(rho)
        G = toy(A, rate)
        return G @ rho + rho @ G.T, rate

    start = cdm.maximally_mixed(torch.randn(3, 3, dtype=torch.float64)).numpy()
    path = cdm.DensityEvolution(field, "toy", engine=engine)(X0, TIMES, start)
    rho, mean = by_scipy(derivative, start)
    same(path.rho[-1], rho)
    same(path.mean_rate[-1], mean)
    A = jacobian(0, X0)
    same(cdm.density_derivative(A, rho, "toy"), derivative(A, rho)[0])


@both
@pytest.mark.parametrize("generator", [Generator(-1, 1), Generator(0, -2)])
def test_the_first_column_of_any_orthonormalized_frame_is_a_normalized_vector(
    generator, engine, monkeypatch
):
    monkeypatch.setitem(DYNAMICS, "frame", Orthonormalized(generator))
    monkeypatch.setitem(DYNAMICS, "vector", Dynamics(generator, rate_shift=generator.stretch))
    frame = cdm.FrameEvolution(field, "frame", engine=engine)(X0, TIMES)
    vector = cdm.FrameEvolution(field, "vector", engine=engine)(X0, TIMES)
    same(frame.frame[..., 0], vector.frame[..., 0])
    same(frame.mean_rates[..., 0], vector.mean_rates[..., 0])
    _, mean_trace = by_scipy(lambda A, value: (value, np.trace(A)), np.zeros(1))
    same(frame.mean_rates[-1].sum(), mean_trace)


def test_a_generator_whose_growth_would_hide_the_rates_is_refused():
    with pytest.raises(ValueError, match="too little to read mean rates"):
        Generator(stretch=1e-9, turn=1)
