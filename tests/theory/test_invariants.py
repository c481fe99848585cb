"""What each dynamics keeps, on random driven networks."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcdm as cdm

T = torch.linspace(0, 0.6, 4, dtype=torch.float64)
few = settings(max_examples=8)


@st.composite
def problems(draw):
    """A field, two states, and a frame that is far from orthonormal and may be complex."""
    n, seed = draw(st.integers(2, 5)), draw(st.integers(0, 9999))
    dtype = draw(st.sampled_from([torch.float64, torch.complex128]))
    generator = torch.Generator().manual_seed(seed)
    W = torch.randn(3, n, n, dtype=torch.float64, generator=generator) / n**0.5
    frame = torch.randn(n, n, dtype=dtype, generator=generator) / n + torch.eye(n)

    def field(t, x):
        return torch.tanh(x @ W[0] + torch.sin(t)) @ W[1]

    return field, W[2, :2], frame / frame.norm(dim=0)


def evolve(kind, dynamics, field, x0, start):
    return kind(field, dynamics, dt=0.05)(x0, T, start)


def assert_constant(values, value=None):
    first = values[0] if value is None else torch.as_tensor(value, dtype=values.dtype)
    assert_close(values, first.expand_as(values), rtol=0, atol=1e-5)


@pytest.mark.parametrize("dynamics", ["rotation", "qr"])
@few
@given(problems())
def test_an_orthonormal_frame_stays_so_and_its_rates_add_up_to_the_divergence(dynamics, problem):
    field, x0, frame = problem
    path = evolve(cdm.FrameEvolution, dynamics, field, x0, torch.linalg.qr(frame).Q)
    assert_constant(path.frame.mH @ path.frame, torch.eye(len(frame)))
    assert_close(path.rates.sum(-1), cdm.entropy_flow(field, path.x, T))


@pytest.mark.parametrize("dynamics", ["normalized", "stretch", "rotation"])
@few
@given(problems())
def test_a_pure_state_keeps_its_trace_positivity_and_purity(dynamics, problem):
    field, x0, frame = problem
    rho = evolve(cdm.DensityEvolution, dynamics, field, x0, cdm.pure_state(frame[:, 0])).rho
    assert_constant(rho.diagonal(dim1=-2, dim2=-1).sum(-1), 1)
    assert_constant(cdm.purity(rho), 1)
    assert torch.linalg.eigvalsh(rho).min() > -1e-14


@few
@given(problems())
def test_rotation_keeps_inner_products_and_entropy(problem):
    field, x0, frame = problem
    path = evolve(cdm.FrameEvolution, "rotation", field, x0, frame)
    assert_constant(path.frame.mH @ path.frame, frame.mH @ frame)
    mixture = cdm.maximally_mixed(frame)
    rho = evolve(cdm.DensityEvolution, "rotation", field, x0, mixture).rho
    assert_constant(cdm.entropy(rho), cdm.entropy(mixture))


@pytest.mark.parametrize("dynamics", ["rotation", "volume", "shear"])
@few
@given(problems())
def test_volume_is_kept(dynamics, problem):
    field, x0, frame = problem
    path = evolve(cdm.FrameEvolution, dynamics, field, x0, frame)
    rho = evolve(cdm.DensityEvolution, dynamics, field, x0, cdm.maximally_mixed(frame)).rho
    for volume in (path.volume, path.frame.det().abs(), cdm.volume(rho)):
        assert_constant(volume, frame.det().abs())


@few
@given(problems())
def test_the_symmetric_rates_bound_every_partial_sum_of_the_qr_rates(problem):
    field, x0, _ = problem
    path = evolve(cdm.FrameEvolution, "qr", field, x0, None)
    bound = cdm.local_spectrum(field, path.x, "symmetric", T).rates.cumsum(-1)
    assert (path.rates.cumsum(-1) <= bound + 1e-10).all()
