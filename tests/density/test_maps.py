"""The evolutions of a Map, against products of its Jacobians."""

import math

import pytest
import torch
from torch import nn

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
STEPS = [0, 1, 4, 7]
every_engine = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])


@pytest.fixture
def driven():
    cell = nn.RNNCell(2, 3).double()
    return cdm.Map(cell, torch.randn(8, 2, 2, dtype=torch.float64))


def products(driven, x):
    """At each of STEPS, the Jacobian M so far and the next step's A, each (T, B, n, n)."""
    M, found = torch.eye(3, dtype=x.dtype).expand(len(x), 3, 3), []
    for u in driven.inputs:
        x = driven.step(u, x)
        A = (1 - x**2)[..., None] * driven.step.weight_hh
        found.append((M, A))
        M = A @ M
    return [torch.stack([found[step][part] for step in STEPS]) for part in (0, 1)]


def per_step(totals, rates):
    return torch.cat([rates[:1], totals[1:] / torch.tensor(STEPS[1:]).view(-1, 1, 1)])


def assert_same_with_gradients(found, expected, weights):
    torch.testing.assert_close(found, expected)
    totals = [sum(part.real.sin().sum() for part in parts) for parts in (found, expected)]
    torch.testing.assert_close(*(torch.autograd.grad(total, weights) for total in totals))


@pytest.mark.parametrize("dynamics", ["linear", "normalized", "volume", "qr"])
@pytest.mark.parametrize(
    ("engine", "dtype"),
    [("torchdiffeq", torch.float64), ("torchdiffeq", torch.complex128), ("fused", torch.float64)],
)
def test_a_frame_follows_the_product_of_the_jacobians(driven, dynamics, dtype, engine):
    x, start = torch.randn(2, 3, dtype=torch.float64), torch.randn(3, 2, dtype=dtype)
    path = cdm.FrameEvolution(driven, dynamics, engine=engine)(x, STEPS, start)

    M, A = (part.to(dtype) for part in products(driven, x))
    V = M @ start
    lengths = V.norm(dim=-2)
    rates = ((A @ V).norm(dim=-2) / lengths).log()
    totals = (lengths / lengths[0]).log()
    if dynamics == "normalized":
        V = V / (lengths / lengths[0])[..., None, :]
    if dynamics == "volume":
        V = V / M.det().abs()[..., None, None] ** (1 / 3)
    if dynamics == "qr":
        Q, R = torch.linalg.qr(V)
        diagonal = R.diagonal(0, -2, -1)
        V, totals = Q * diagonal.sgn()[..., None, :], (diagonal / diagonal[0]).abs().log()
        rates = torch.linalg.qr(A @ V).R.diagonal(0, -2, -1).abs().log()
    expected = V, rates, per_step(totals, rates), (V.mH @ V).det().real.sqrt()
    found = path.frame, path.rates, path.mean_rates, path.volume
    assert_same_with_gradients(found, expected, list(driven.parameters()))


@pytest.mark.parametrize(("engine", "rank"), [("torchdiffeq", 1), ("torchdiffeq", 3), ("fused", 3)])
@pytest.mark.parametrize("dynamics", ["linear", "normalized", "volume"])
def test_a_density_follows_the_product_of_the_jacobians(driven, dynamics, rank, engine):
    x, root = torch.randn(2, 3, dtype=torch.float64), torch.randn(3, rank, dtype=torch.float64)
    start = root @ root.T / root.square().sum()
    path = cdm.DensityEvolution(driven, dynamics, engine=engine)(x, STEPS, start)

    M, A = products(driven, x)
    rho = M @ start @ M.mT
    trace = rho.diagonal(0, -2, -1).sum(-1, keepdim=True)
    rate = ((A @ rho @ A.mT).diagonal(0, -2, -1).sum(-1, keepdim=True) / trace).log() / 2
    volume = M.det().abs()[..., None] ** (2 / 3)
    scale = {"linear": torch.ones_like(trace), "normalized": trace, "volume": volume}[dynamics]
    expected = rho / scale[..., None], rate[..., 0], per_step(trace.log() / 2, rate)[..., 0]
    found = path.rho, path.rate, path.mean_rate
    assert_same_with_gradients(found, expected, list(driven.parameters()))


def test_the_mean_rates_of_qr_tend_to_the_spectrum_of_henon():
    path = cdm.FrameEvolution(cdm.systems.Henon(), "qr", engine="fused")([0.1, 0.1], [0, 50_000])
    assert path.mean_rates[-1].tolist() == pytest.approx([0.419, -1.623], abs=0.01)
    assert path.rates.sum(-1).tolist() == pytest.approx([math.log(0.3)] * 2)


@pytest.mark.parametrize("by_number", [False, True])
def test_there_is_no_rate_where_the_inputs_have_ended(by_number):
    gains = torch.tensor([[2.0], [3.0]])
    step = cdm.Map(lambda i, x: gains[i] * x) if by_number else cdm.Map(torch.mul, gains)
    path = cdm.FrameEvolution(step, "linear")(torch.ones(1), [0, 1, 2], torch.ones(3, 1, 1))
    expected = torch.tensor([2, 3, math.nan]).log()
    torch.testing.assert_close(path.rates[:, 2, 0], expected, equal_nan=True)
    assert path.mean_rates[-1, 0].item() == pytest.approx(math.log(6) / 2)


@every_engine
def test_a_direction_that_a_step_flattens_is_zero_from_then_on(engine):
    flatten = cdm.Map(lambda x: x * torch.tensor([2.0, 0.0]))
    path = cdm.FrameEvolution(flatten, "linear", engine=engine)([1.0, 1.0], [0, 1, 2])
    assert path.frame[-1].flatten().tolist() == pytest.approx([4, 0, 0, 0])
    assert path.mean_rates[-1].tolist() == pytest.approx([math.log(2), -math.inf])
    assert path.volume.tolist() == [1, 0, 0]
    density = cdm.DensityEvolution(flatten, engine=engine)([1.0, 1.0], [0, 1, 2])
    assert density.rho[-1].flatten().tolist() == pytest.approx([1, 0, 0, 0])
    assert density.rate[-1].item() == pytest.approx(math.log(2))


@pytest.mark.parametrize("dynamics", ["normalized", "qr"])
def test_a_member_that_diverges_harms_no_gradient(dynamics):
    a = torch.tensor(1.4, dtype=torch.float64, requires_grad=True)
    evolve = cdm.FrameEvolution(cdm.systems.Henon(a), dynamics)
    with pytest.warns(cdm.NumericalWarning, match="1 of 2"):
        both = evolve([[0.1, 0.1], [30.0, 0.0]], [0, 3, 12])
    alone = evolve([0.1, 0.1], [0, 3, 12])
    assert both.rates[-1, 1].isnan().all()
    found = [torch.autograd.grad(rates.sum(), a) for rates in (both.rates[:, 0], alone.rates)]
    torch.testing.assert_close(*found)


@pytest.mark.parametrize(
    ("dynamics", "t", "options", "words"),
    [
        ("rotation", [0, 1], {}, "Use 'linear'"),
        ("shear", [0, 1], {}, "defined for flows"),
        ("qr", [0, 1.5], {}, "must be whole"),
        ("qr", [3, 0], {}, "cannot run backwards"),
        ("qr", [0, 9], {}, "needs 9 inputs"),
        ("qr", [0, 1], {"dt": 0.1}, "no use for dt"),
    ],
)
def test_what_has_no_meaning_for_a_map_is_refused(driven, dynamics, t, options, words):
    with pytest.raises(ValueError, match=words):
        cdm.FrameEvolution(driven, dynamics, **options)(torch.zeros(2, 3), t)
