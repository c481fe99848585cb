"""Recorded controls, tables and kinks."""

import pytest
import torch
from torch import nn

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
ENGINES = ["fused", "torchdiffeq"]
GAINS = -1 - torch.rand(101, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def held(t, x):
    return GAINS.to(x)[(t / 0.1).long()] * x


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_control_that_switches_on_the_edges_of_steps_costs_no_accuracy(engine, dtype):
    x = torch.ones(1, dtype=dtype)
    found = cdm.lyapunov_spectrum(held, x, 10, transient=0, dt=0.025, engine=engine)
    assert found.exponents.item() == pytest.approx(GAINS[:100].mean().item(), abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_map_reads_a_table_by_its_step_number(engine):
    field = cdm.Map(lambda i, x: GAINS[i] * x)
    found = cdm.lyapunov_spectrum(field, [0.0], 101, transient=0, engine=engine)
    assert found.exponents.item() == pytest.approx(GAINS.abs().log().mean().item())


@pytest.mark.parametrize("engine", ENGINES)
def test_reading_past_the_end_is_an_error_that_names_the_transient(engine):
    with pytest.raises(cdm.FieldError, match=r"end of a table at t=10\.1 .* transient of 1 "):
        cdm.lyapunov_spectrum(held, [1.0], 10, engine=engine)
    with pytest.raises(cdm.FieldError, match="end of a table at t=101 ") as caught:
        cdm.lyapunov_spectrum(
            cdm.Map(lambda i, x: GAINS[i] * x), [1.0], 200, transient=0, engine=engine
        )
    assert "transient" not in str(caught.value)


def test_a_state_that_leaves_its_table_fails_alone():
    def step(x):
        return x * 1.1 + 0 * GAINS[x.detach().long()]

    with pytest.warns(cdm.NumericalWarning, match="a table"):
        found = cdm.lyapunov_spectrum(cdm.Map(step), [[0.01], [50.0]], 20, engine="fused")
    assert found.status.tolist() == [cdm.Status.OK, cdm.Status.DIVERGED]


def test_the_default_tolerance_is_relaxed_at_kinks_and_a_given_one_is_not():
    def exponent(**options):
        found = cdm.lyapunov_spectrum(held, [1.0], 10, transient=0, engine="fused", **options)
        return abs(found.exponents.item() - GAINS[:100].mean().item())

    assert exponent(rtol=1e-8) < 2e-6 < exponent() < 1e-3


def test_a_wide_relu_network_keeps_its_exponents_well_within_their_errors():
    layers = [nn.Linear(2, 96), nn.ReLU(), nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 2)]
    net = nn.Sequential(*layers).double()

    def driven(t, x):
        return 3 * net(x) - x + 3 * torch.stack([t.cos(), t.sin()])

    default, strict = (
        cdm.lyapunov_spectrum(driven, [0.0, 0.0], 50, rtol=rtol) for rtol in (None, 1e-8)
    )
    assert ((default.exponents - strict.exponents).abs() < strict.stderr / 2).all()


def test_even_a_short_run_on_a_held_control_is_compiled():
    assert cdm.lyapunov_spectrum(held, [1.0], 4).engine == "fused"


def test_a_relu_network_keeps_its_exponents_at_the_default_tolerance():
    net = nn.Sequential(nn.Linear(2, 48), nn.ReLU(), nn.Linear(48, 2)).double()

    def driven(t, x):
        return net(x) - x + 3 * torch.stack([t.cos(), t.sin()])

    default, strict = (
        cdm.lyapunov_spectrum(driven, [0.0, 0.0], 200, **options)
        for options in ({}, {"rtol": 1e-9})
    )
    torch.testing.assert_close(default.exponents, strict.exponents, rtol=0, atol=1e-4)
