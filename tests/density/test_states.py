import math

import numpy as np
import pytest
import scipy.linalg
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcdm as cdm

dtypes = st.sampled_from([torch.float64, torch.complex128])


def normal(seed, *shape, dtype=torch.float64):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


@given(st.integers(0, 999), st.integers(1, 6), dtypes)
def test_split_gives_a_hermitian_and_an_antihermitian_part(seed, n, dtype):
    A = normal(seed, 2, 3, n, n, dtype=dtype)
    plus, minus = cdm.split(A)
    assert_close(plus + minus, A)
    assert_close(plus, plus.mH)
    assert_close(minus, -minus.mH)


@given(st.integers(0, 999), st.integers(2, 6), dtypes)
def test_a_pure_state_projects_on_its_vector(seed, n, dtype):
    v = normal(seed, 4, n, dtype=dtype)
    rho = cdm.pure_state(v)
    assert_close(rho @ v[..., None], v[..., None])
    assert cdm.purity(rho).tolist() == pytest.approx([1] * 4)
    assert cdm.entropy(rho).abs().max() < 1e-13
    assert cdm.volume(rho).max() < 1e-7


@given(st.integers(0, 999), st.integers(1, 5), dtypes)
def test_a_mixture_agrees_with_scipy(seed, n, dtype):
    V, operator = normal(seed, 2, n, n, dtype=dtype)
    unit = (V / V.norm(dim=0)).numpy()
    rho = cdm.maximally_mixed(V)
    assert np.allclose(rho, unit @ unit.conj().T / n)
    assert cdm.volume(rho).item() == pytest.approx(abs(np.linalg.det(unit)))
    assert cdm.purity(rho).item() == pytest.approx(np.trace(rho @ rho).real)
    assert cdm.expect(operator, rho).item() == pytest.approx(np.trace(operator @ rho).real)
    logarithm = scipy.linalg.logm(rho.numpy())
    assert cdm.entropy(rho).item() == pytest.approx(-np.trace(rho.numpy() @ logarithm).real)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_large_orthonormal_basis_has_unit_volume(device, dtype):
    rho = cdm.maximally_mixed(torch.eye(300, dtype=dtype, device=device))
    assert cdm.volume(rho).dtype == dtype
    assert cdm.volume(rho).item() == pytest.approx(1, rel=1e-4)
    assert cdm.entropy(rho).item() == pytest.approx(math.log(300))


def test_a_volume_that_round_off_has_spoilt_comes_with_a_warning():
    shear = torch.tensor([[1, 1e5], [1, 1e5 + 1]], dtype=torch.float64)  # Of determinant 1.
    with pytest.warns(RuntimeWarning, match="round-off"):
        cdm.volume(shear @ shear.T / 2)


def test_a_mixture_of_fewer_vectors_than_dimensions_has_unit_trace():
    assert cdm.maximally_mixed([[1, 0], [0, 7], [0, 0]]).diag().tolist() == [0.5, 0.5, 0]


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_the_length_of_a_vector_does_not_matter(size):
    assert_close(cdm.pure_state([3 * size, 4j * size]), cdm.pure_state(np.array([3, 4j])))


@pytest.mark.parametrize("measure", [cdm.purity, cdm.entropy, cdm.volume])
def test_a_nan_member_spoils_only_itself(measure):
    rho = cdm.maximally_mixed(normal(0, 3, 3, 3))
    rho[1] = torch.nan
    assert measure(rho).isnan().tolist() == [False, True, False]
    assert_close(measure(rho)[2], measure(rho[2]))


@pytest.mark.parametrize("measure", [cdm.purity, cdm.entropy, cdm.volume])
@pytest.mark.parametrize("V", [normal(0, 3, 3, dtype=torch.complex128), torch.eye(3).double()])
def test_gradients_match_differences_even_at_repeated_eigenvalues(measure, V):
    assert torch.autograd.gradcheck(
        lambda V: measure(cdm.maximally_mixed(V)), V.clone().requires_grad_()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cdm.pure_state([0, 0]), "zero vector"),
        (lambda: cdm.pure_state(1.0), "must have shape"),
        (lambda: cdm.pure_state("north"), "numbers"),
        (lambda: cdm.split([[1, 2, 3]]), r"\(\.\.\., n, n\)"),
        (lambda: cdm.expect([[1]], torch.eye(2)), "one size"),
        (lambda: cdm.expect(torch.ones(3, 2, 2), torch.ones(4, 2, 2)), "broadcast"),
        (lambda: cdm.volume([[1, 1], [0, 1]]), "not Hermitian"),
        (lambda: cdm.entropy([[2, 0], [0, -1]]), "eigenvalue -1"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
