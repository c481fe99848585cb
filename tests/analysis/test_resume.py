"""A run goes on with the same field and settings, and with no others."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import torchcdm as cdm

LORENZ, START = cdm.systems.Lorenz(), [1.0, 1.0, 20.0]
SAMPLES = Path(__file__).parents[1] / "samples"
both = pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])
pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")


def resume(field, earlier, duration=1, **options):
    return cdm.lyapunov_spectrum(field, None, duration, resume=earlier, **options)


@pytest.fixture(scope="module")
def lorenz_run():
    return cdm.lyapunov_spectrum(LORENZ, START, 100, seed=3, t0=1, engine="auto")


@both
def test_resuming_equals_one_long_run(engine, tmp_path):
    options = {"dt": 0.01, "engine": engine, "params": {"rho": [20, 28]}}
    whole = cdm.lyapunov_spectrum(LORENZ, START, 3, transient=0.5, **options)
    cdm.lyapunov_spectrum(LORENZ, START, 1, transient=0.5, **options).save(tmp_path / "run")
    first = cdm.Spectrum.load(tmp_path / "run")
    for again in ({}, options):
        rest = cdm.lyapunov_spectrum(LORENZ, None, 2, resume=first, **again)
        torch.testing.assert_close(rest.exponents, whole.exponents, atol=1e-10, rtol=0)
        assert rest.history_t[-1] == 3


def test_resuming_keeps_the_clock_and_bounds_the_history():
    def field(t, x):
        return t * x / 100

    found = cdm.lyapunov_spectrum(field, [0.0], 1, t0=2, transient=1, engine="fused")
    for _ in range(5):
        found = cdm.lyapunov_spectrum(field, None, 1, resume=found)
    assert found.exponents.item() == pytest.approx(0.06)
    assert len(found.history) <= 128


@pytest.mark.parametrize(
    ("field", "change", "words"),
    [
        (LORENZ, {"dt": 0.02}, "change dt"),
        (LORENZ, {"k": 2}, "change k"),
        (LORENZ, {"seed": 1}, "change seed"),
        (LORENZ, {"transient": 5}, "change transient"),
        (LORENZ, {"method": "euler"}, "change method"),
        (LORENZ, {"params": {"rho": [20.0]}}, "change params"),
        (LORENZ, {"x0": START}, "x0 must be None"),
        (cdm.systems.Lorenz(rho=28.1), {}, "have changed"),
    ],
)
def test_resuming_refuses_changed_settings(field, change, words):
    first = cdm.lyapunov_spectrum(LORENZ, START, 0.1, dt=0.01)
    with pytest.raises(ValueError, match=words):
        cdm.lyapunov_spectrum(field, **({"x0": None} | change), duration=1, resume=first)


def test_a_version_1_file_opens_and_resumes():
    stored = cdm.Spectrum.load(SAMPLES / "spectrum_v1.npz")
    assert stored.exponents.flatten().tolist() == pytest.approx([-1, -2])
    longer = cdm.lyapunov_spectrum(lambda x, a: a * x, None, 1, resume=stored)
    assert longer.exponents.flatten().tolist() == pytest.approx([-1, -2])
    assert longer.history_t[-1] == 2


def test_a_damaged_or_newer_file_is_refused(tmp_path):
    path = tmp_path / "spectrum.npz"
    path.write_bytes((SAMPLES / "spectrum_v1.npz").read_bytes()[:900])
    with pytest.raises(ValueError, match="damaged"):
        cdm.Spectrum.load(path)
    np.savez(path, header=json.dumps({"format": "torchcdm spectrum", "version": 99}))
    with pytest.raises(ValueError, match="Upgrade"):
        cdm.Spectrum.load(path)


@both
@pytest.mark.parametrize("version", [1, 2])
def test_stored_samples_resume_on_either_engine_and_know_their_field(version, engine):
    stored = cdm.Spectrum.load(SAMPLES / f"spectrum_v{version}.npz")
    longer = resume(lambda x, a: x * a, stored, engine=engine)
    assert longer.engine == engine and longer.exponents.flatten().tolist() == pytest.approx(
        [-1, -2]
    )
    with pytest.raises(ValueError, match="have changed"):
        resume(lambda x, a: 1.01 * a * x, stored, engine=engine)


def test_a_map_stored_in_version_1_resumes():
    stored = cdm.Spectrum.load(SAMPLES / "spectrum_v1_map.npz")
    assert resume(cdm.systems.Henon(), stored).history_t[-1] == 5


def test_a_map_is_not_the_flow_of_the_same_function():
    first = cdm.lyapunov_spectrum(cdm.Map(torch.cos), [1.0], 20)
    with pytest.raises(ValueError, match="a flow, not a Map"):
        resume(torch.cos, first)


@pytest.mark.parametrize(
    "extra",
    [
        lambda t, s: (s[2] - 30).relu(),
        lambda t, s: (s[2] - 44).relu(),
        lambda t, s: (-15 - s[0]).relu(),
        lambda t, s: 1.0 * ((t > 40.2) & (t < 40.6)),
        lambda t, s: 1.0 * (t < 2),
        lambda t, s: 1e-6 * s[0],
    ],
)
def test_a_field_that_differs_where_the_run_went_is_refused(lorenz_run, extra):
    def other(t, s):
        return LORENZ(t, s) + extra(t, s) * s.new_tensor([0, 0, 1])

    with pytest.raises(ValueError, match="have changed"):
        resume(other, lorenz_run)


def test_the_same_field_may_be_written_in_another_way(lorenz_run):
    def rewritten(s):
        x, y, z = s
        return torch.stack([10 * y - 10 * x, 28 * x - y - x * z, (3 * x * y - 8 * z) / 3])

    assert resume(rewritten, lorenz_run).history_t[-1] == 101


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("field", "equal"),
    [
        (lambda x: 3 * (0.7 - x), lambda x: 2.1 - x - x - x),
        (lambda x: -3 * x.tanh(), lambda x: 3 - 6 * (2 * x).sigmoid()),
        (lambda x: -x - x.relu(), lambda x: -x - x.clamp(min=0)),
        (lambda t, x: 1.0 * (t > 5) - x, lambda t, x: 1.0 * (t >= 5) - x),
    ],
)
def test_round_off_at_an_equilibrium_or_a_kink_is_no_difference(field, equal, dtype):
    x0 = torch.tensor([[1.0], [0.0]], dtype=dtype)
    resume(equal, cdm.lyapunov_spectrum(field, x0, 16, dt=0.1, transient=0), 0.2)


@pytest.mark.parametrize("size", [5, 50_000])
def test_a_difference_for_one_middle_member_is_refused(size):
    x0 = torch.ones(size, 1, dtype=torch.float64)
    x0[size // 2] = -1
    first = cdm.lyapunov_spectrum(lambda x: x - x**3, x0, 1, dt=0.1)
    with pytest.raises(ValueError, match=f"member {size // 2}"):
        resume(lambda x: x - x**3 + (-x).relu(), first)


def test_a_constant_of_one_member_is_checked():
    def field(rates):
        return lambda x: -torch.tensor(rates)[:, None] * x

    first = cdm.lyapunov_spectrum(field([1.0, 2, 3]), torch.ones(3, 2), 1, dt=0.1)
    resume(field([1.0, 2, 3]), first)
    with pytest.raises(ValueError, match="member 1"):
        resume(field([1.0, 2.5, 3]), first)


def test_a_difference_in_the_jacobian_alone_is_refused():
    def field(rate):
        return lambda x: x * torch.tensor([0, rate])

    first = cdm.lyapunov_spectrum(field(-1.0), [1.0, 0.0], 1, dt=0.1, k=1)
    with pytest.raises(ValueError, match="Jacobian differs"):
        resume(field(-2.0), first)


def test_the_first_call_is_remembered_after_several_more():
    found = cdm.lyapunov_spectrum(lambda x: -x, [3.0], 2, dt=0.1)
    for _ in range(4):
        found = resume(lambda x: -x, found, 2)
    with pytest.raises(ValueError, match="have changed"):
        resume(lambda x: -x - (x - 2).relu(), found)


@pytest.mark.parametrize("shape", [(6000, 2), (6000, 3, 2)])
def test_inputs_may_be_extended_but_not_changed(shape, tmp_path):
    cell, inputs, x0 = nn.RNNCell(2, 4), torch.randn(shape), torch.zeros(3, 4)
    first = cdm.lyapunov_spectrum(cdm.Map(cell, inputs[:5500]), x0, 5000, k=1)
    first.save(tmp_path / "run")
    first = cdm.Spectrum.load(tmp_path / "run")
    inputs[5500:] = 0
    resume(cdm.Map(cell, inputs * (1 + 1e-7)), first, 10)
    inputs[1234].view(-1)[len(shape) - 1] += 0.1
    with pytest.raises(ValueError, match="from about step 123"):
        resume(cdm.Map(cell, inputs), first, 10)


def test_a_field_may_refuse_states_that_the_run_never_had():
    def field(x):
        if (x > 1.1).any():
            raise ValueError("outside the domain")
        return -x

    first = cdm.lyapunov_spectrum(field, [1.0], 5, dt=0.1)
    resume(field, first)
    with pytest.raises(ValueError, match="have changed"):
        resume(lambda x: -x - (x - 0.5).relu(), first)


@pytest.mark.parametrize(
    "same",
    [
        {"rtol": 1e-8, "atol": 0, "method": "dopri5", "dt": None, "engine": "auto"},
        {"k": 3, "seed": 3, "t0": 1, "transient": 0.1 * 100, "engine": "fused", "params": {}},
        {},
    ],
)
def test_the_settings_in_effect_may_be_spelled_out(lorenz_run, same):
    assert lorenz_run.engine == resume(LORENZ, lorenz_run, 0.01, **same).engine == "fused"


@pytest.mark.parametrize("call", [cdm.lyapunov_spectrum, cdm.diagnose])
@pytest.mark.parametrize(
    ("name", "value"),
    [("seed", 0), ("t0", 0), ("transient", 0), ("rtol", 1e-5), ("atol", 1e-9), ("dt", 0.1)],
)
def test_a_default_that_differs_from_the_run_is_refused(lorenz_run, call, name, value):
    with pytest.raises(ValueError, match=f"change {name}"):
        call(LORENZ, None, 1, resume=lorenz_run, **{name: value})


def test_an_engine_that_is_named_is_obeyed_from_then_on(lorenz_run):
    moved = resume(LORENZ, lorenz_run, 0.01, engine="torchdiffeq")
    assert moved.engine == resume(LORENZ, moved, 0.01).engine == "torchdiffeq"


def test_a_short_run_leaves_the_slow_engine_only_for_a_long_job():
    found = cdm.lyapunov_spectrum(LORENZ, START, 0.1, dt=0.01)
    found = resume(LORENZ, found, 0.1)
    assert found.engine == "torchdiffeq" and resume(LORENZ, found, 2000).engine == "fused"
