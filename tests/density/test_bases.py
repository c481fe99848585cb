import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcdm as cdm

BASES = ["cartesian", "symmetric", "antisymmetric", "eigen", "conjugate"]


def normal(seed, *shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def network(W):
    return lambda x: torch.tanh(x @ W[0].T) @ W[1].T


def linear_rates(A, basis):
    return cdm.local_spectrum(lambda x: x @ A.T, torch.ones_like(A[0]), basis).rates


def rotated(A):
    Q = torch.linalg.qr(normal(1, *A.shape)).Q
    return Q @ A @ Q.T


@pytest.mark.parametrize("basis", BASES)
@given(seed=st.integers(0, 999), planes=st.integers(1, 3))
def test_rates_are_expectations_that_add_up_to_the_divergence(basis, seed, planes):
    n = 2 * planes
    field, x = network(normal(seed, 2, n, n)), normal(seed + 1, 3, n)
    A = torch.stack([torch.autograd.functional.jacobian(field, member) for member in x])
    local = cdm.local_spectrum(field, x, basis)
    V = local.vectors
    assert_close(local.rates, cdm.expect(A[:, None], cdm.pure_state(V.mT)))
    assert_close(local.rates.sum(1), torch.einsum("bii->b", A))
    assert_close(V.norm(dim=1), torch.ones_like(x))
    if basis != "eigen":
        assert_close(V.mH @ V, torch.eye(n, dtype=V.dtype).expand_as(V))
    operator = {"symmetric": A + A.mT, "antisymmetric": A - A.mT, "eigen": A}.get(basis)
    if operator is not None:
        image = operator.to(V.dtype) @ V
        assert_close(image, V * (V.conj() * image).sum(1, keepdim=True))
        assert (local.rates.diff() <= 0).all()


@pytest.mark.parametrize("basis", BASES)
def test_a_trajectory_gives_what_its_points_give_alone(basis, device):
    def field(t, x):
        return torch.cos(t) * x.flip(-1) ** 2 - x

    x, t = normal(0, 4, 3, 2).to(device), tensor([0, 1, 2, 3]).to(device)
    local = cdm.local_spectrum(field, x, basis, t)
    assert local.vectors.shape == (4, 3, 2, 2)
    assert_close(local.rates[2, 1], cdm.local_spectrum(field, x[2, 1], basis, 2.0).rates)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_a_repeated_turning_rate_is_settled_by_the_stretching(dtype, unit):
    # Both planes turn at the rate 1, so every mixture of their modes is an eigenvector of A₋.
    A = rotated(torch.block_diag(tensor([[1, 1], [-1, 3]]), tensor([[-5, 1], [-1, -1]])))
    rates = linear_rates((unit * A).to(dtype), "antisymmetric")
    assert rates.dtype == dtype
    assert (rates / unit).tolist() == pytest.approx([2, 2, -3, -3], rel=1e-5)


def test_a_gradient_flow_has_no_turning_so_its_antisymmetric_rates_are_the_symmetric_ones():
    def rates(W, basis):
        return cdm.local_spectrum(lambda x: -torch.tanh(x @ W.T) @ W, normal(1, 5, 3), basis).rates

    W = normal(0, 8, 3).requires_grad_()
    assert_close(rates(W, "antisymmetric"), rates(W, "symmetric"))
    assert torch.autograd.gradcheck(lambda W: rates(W, "antisymmetric"), W, fast_mode=True)


def test_rates_are_differentiable_along_a_family_that_keeps_an_eigenvalue_repeated():
    def rates(M):
        turn = torch.outer(M[0], M[1])  # Of rank two, so A₋ has a double zero.
        return linear_rates(M + M.T + turn - turn.T, "antisymmetric")

    assert torch.autograd.gradcheck(rates, normal(0, 4, 4).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("basis", BASES)
def test_first_and_second_derivatives_match_differences(basis):
    def rates(x, W):
        return cdm.local_spectrum(network(W), x, basis).rates

    inputs = (normal(0, 2, 4).requires_grad_(), normal(1, 2, 4, 4).requires_grad_())
    assert torch.autograd.gradcheck(rates, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(rates, inputs, fast_mode=True)


def test_the_double_rates_of_henon_heiles_have_the_gradient_of_the_radius():
    x = (0.2 * normal(0, 200, 4)).requires_grad_()
    cdm.local_spectrum(cdm.systems.HenonHeiles(), x, "symmetric").rates[:, 0].sum().backward()
    assert_close(x.grad[:, :2], x[:, :2] / x[:, :2].norm(dim=1, keepdim=True))


@pytest.mark.parametrize("turn", [rotated, torch.clone])
def test_a_defective_matrix_keeps_its_rates_and_the_derivatives_that_exist(turn):
    A = turn(tensor([[-1, 1, 2], [0, -1, 1], [0, 0, 2]])).requires_grad_()

    def smooth(A):
        rates = linear_rates(A, "eigen")
        return torch.stack([rates[0], rates[1] + rates[2]])

    assert linear_rates(A, "eigen").tolist() == pytest.approx([2, -1, -1], abs=1e-6)
    assert torch.autograd.gradcheck(smooth, A, fast_mode=True)


def test_a_nilpotent_matrix_has_zero_rates_whose_sum_has_the_gradient_of_the_trace():
    A = torch.diag(tensor([1, 1, 1]), 1).requires_grad_()
    rates = linear_rates(A, "eigen")
    assert rates.tolist() == [0] * 4
    assert_close(torch.autograd.grad(rates.sum(), A)[0], torch.eye(4).double())


@pytest.mark.parametrize("basis", BASES[:4])
def test_a_constant_field_has_zero_rates(basis):
    assert cdm.local_spectrum(torch.ones_like, [1, 2, 3], basis).rates.tolist() == [0] * 3


def test_only_the_plane_at_rest_has_no_conjugate_rates():
    x = tensor([[0, 0.1, 0, 0.2], [0, 0, 0, 0], [0, 0.1, 1e-200, 0.2]]).requires_grad_()
    local = cdm.local_spectrum(cdm.systems.HenonHeiles(), x, "conjugate")
    assert local.rates.isnan().tolist() == [[True, False, True, False], [True] * 4, [False] * 4]
    assert torch.equal(local.vectors.isnan().any(1), local.rates.isnan())
    local.rates[0, 1].backward()
    assert x.grad.isfinite().all()


@pytest.mark.parametrize("basis", BASES)
def test_a_nan_member_spoils_neither_the_others_nor_their_gradient(basis):
    W, x = normal(0, 2, 4, 4).requires_grad_(), normal(1, 3, 4)
    x[1, 0] = torch.nan
    local = cdm.local_spectrum(network(W), x, basis)
    clean = cdm.local_spectrum(network(W), x[::2], basis).rates
    assert local.rates[1].isnan().all() and local.vectors[1].isnan().all()
    assert_close(local.rates[::2], clean)
    assert_close(*(torch.autograd.grad(r.square().sum(), W) for r in (local.rates[::2], clean)))
    assert cdm.local_spectrum(network(W), x[1], basis).rates.isnan().all()


def test_one_state_from_numpy_prints_its_rates():
    local = cdm.local_spectrum(cdm.systems.Lorenz(), np.ones(3), "cartesian")
    assert repr(local) == "LocalSpectrum(rates=[-10, -1, -2.667])"


@pytest.mark.parametrize(
    ("field", "x", "basis", "message"),
    [
        (cdm.systems.Lorenz(), [1, 1, 1], "conjugate", "even dimension"),
        (cdm.systems.Lorenz(), [1, 1, 1], "symetric", "Did you mean 'symmetric'"),
        (cdm.systems.Henon(), [0, 0], "eigen", "[Mm]ap"),
    ],
)
def test_bad_requests_are_explained(field, x, basis, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cdm.local_spectrum(field, x, basis)
