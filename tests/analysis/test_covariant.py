import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

BASIS = torch.tensor([[1, 1, 0.5], [0, 0.2, -1], [0.3, 0, 1]], dtype=torch.float64)
BASIS /= BASIS.norm(dim=0)


def with_eigenvalues(values, basis=BASIS):
    matrix = basis @ basis.new_tensor(values).diag() @ basis.inverse()
    return lambda x: x @ matrix.T.to(x)


def misalignment(a, b):
    """The largest distance between the lines of matching columns."""
    a, b = a / a.norm(dim=-2, keepdim=True), b / b.norm(dim=-2, keepdim=True)
    return torch.minimum((a - b).norm(dim=-2), (a + b).norm(dim=-2)).max()


@pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])
def test_a_non_normal_linear_flow_gives_its_eigenvectors(engine, device):
    x0 = torch.zeros(2, 3, dtype=torch.float64, device=device)
    field = with_eigenvalues([1, -1, -3])
    found = cdm.covariant_vectors(field, x0, [0, 0.5, 2], transient=11, dt=0.1, engine=engine)
    assert found.vectors.shape == (3, 2, 3, 3) and found.x.shape == (3, 2, 3)
    assert misalignment(found.vectors.cpu(), BASIS) < 1e-8
    assert torch.allclose(found.vectors.norm(dim=-2), x0.new_ones(()))
    assert torch.allclose(found.angles.cos().cpu(), (BASIS.T @ BASIS).abs(), atol=1e-8)
    assert "0 of 2 members failed" in repr(found)


@settings(max_examples=8)
@given(st.integers(0, 100), st.integers(1, 4))
def test_the_first_k_vectors_of_a_linear_map_are_its_eigenvectors(seed, k):
    basis = torch.randn(4, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    step = cdm.Map(with_eigenvalues([-3, 1, 0.3, -0.1], basis))
    found = cdm.covariant_vectors(step, [0.0] * 4, [0, 3], transient=30, k=k)
    assert found.angles.shape == (2, k, k) and misalignment(found.vectors, basis[:, :k]) < 1e-8


def test_the_neutral_vector_of_lorenz_lies_along_the_flow():
    lorenz, t = cdm.systems.Lorenz(), torch.linspace(0, 20, 41, dtype=torch.float64)
    found = cdm.covariant_vectors(lorenz, [[1, 1, 20], [-5, 2, 30]], t, transient=40)
    assert misalignment(found.vectors[..., 1:2], lorenz(0, found.x)[..., None]) < 1e-5


def test_the_jacobian_of_the_henon_map_carries_each_vector_into_the_next():
    henon, t = cdm.systems.Henon(), torch.arange(2000)
    found = cdm.covariant_vectors(henon, [0.0, 0.0], t, transient=50)
    jacobians = torch.tensor([[0, 1], [0.3, 0]], dtype=torch.float64).repeat(1999, 1, 1)
    jacobians[:, 0, 0] = -2.8 * found.x[:-1, 0]
    carried = jacobians @ found.vectors[:-1]
    assert misalignment(carried, found.vectors[1:]) < 1e-10
    assert carried.norm(dim=1).log().mean(0).tolist() == pytest.approx([0.419, -1.623], abs=0.03)
    assert found.angles[:, 0, 1].min() < 0.05  # The attractor has tangencies.


@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 1e-3), (torch.float64, 1e-7)])
def test_outputs_may_be_so_far_apart_that_the_growth_overflows(dtype, error):
    field, x0 = with_eigenvalues([2, -1, -30]), torch.zeros(3, dtype=dtype)
    found = cdm.covariant_vectors(field, x0, [0, 100], transient=500)
    assert found.vectors.dtype == dtype and misalignment(found.vectors, BASIS) < error


def test_a_tiny_angle_keeps_its_digits():
    step = cdm.Map(lambda x: torch.stack([2 * x[0] - 1e9 * x[1], x[1]]))
    found = cdm.covariant_vectors(step, [0.0, 0.0], [0], transient=80)
    assert found.angles[0, 0, 1].item() == pytest.approx(1e-9, rel=1e-5)


def test_the_start_is_one_transient_before_the_first_time():
    found = cdm.covariant_vectors(lambda t, x: t - x, [-3.0], [5, 6], transient=7)
    np.testing.assert_allclose(found.x[:, 0], [4, 5], atol=1e-7)  # The orbit x = t − 1.


def test_the_last_vector_of_a_singular_map_spans_its_kernel():
    step = cdm.Map(with_eigenvalues([2, 0.5, 0]))
    found = cdm.covariant_vectors(step, [0.0] * 3, [0, 1, 30], transient=25)
    assert misalignment(found.vectors, BASIS) < 1e-9


@pytest.mark.parametrize(
    ("values", "transient", "k", "pair"),
    [
        ([1, -1, -1], 10, 3, "2 and 3"),
        ([1, 1, -3], 10, 1, "1 and 2"),
        ([2, 1.9, -9], 2, 3, "1 and 2"),
    ],
)
def test_vectors_that_cannot_have_converged_are_named(values, transient, k, pair):
    field = with_eigenvalues(values)
    with pytest.warns(RuntimeWarning, match=f"vectors {pair} have not converged"):
        cdm.covariant_vectors(field, [0.0] * 3, [0], transient=transient, k=k, engine="fused")


def test_a_member_that_fails_after_the_last_time_has_no_vectors():
    with pytest.warns(RuntimeWarning, match="1 of 2 diverged"):
        found = cdm.covariant_vectors(
            lambda x: x**2, [[0.6], [-1]], [0], transient=1, engine="fused"
        )
    assert found.status.tolist() == [cdm.Status.DIVERGED, cdm.Status.OK]
    assert found.vectors.abs().flatten().tolist() == pytest.approx([math.nan, 1], nan_ok=True)


@pytest.mark.parametrize(
    ("t", "options", "message"),
    [
        ([1, 0], {}, "t must rise"),
        ([0, 0.5], {}, "must be whole"),
        ([0], {"transient": 2.5}, "must be whole"),
        ([0], {"transient": 0}, "transient must be positive"),
        ([0], {"k": 3}, "k must be at most"),
    ],
)
def test_bad_arguments_are_explained(t, options, message):
    with pytest.raises(ValueError, match=message):
        cdm.covariant_vectors(cdm.systems.Henon(), [0, 0], t, **{"transient": 5} | options)
