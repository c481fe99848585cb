"""What CUDA does differently from the CPU."""

import contextlib
import itertools
import warnings
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.nn import functional

import torchcdm as cdm
from tests.devices.networks import gru, mlp
from tests.devices.simulated.device import GPU
from torchcdm.analysis.sweeps import driver, pace

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")


def convolving(device):
    weight = torch.linspace(-1, 1.1, 3).sin().view(1, 1, 3).to(device)
    return lambda x: functional.conv1d(x.tanh(), weight, padding=1)


def test_the_device_does_round_to_tf32():
    x = torch.randn(2, 1, 6)
    assert 1e-5 < (convolving(GPU)(x.to(GPU)).cpu() - convolving("cpu")(x)).abs().max() < 1e-2


def test_torchs_default_tf32_stays_out_of_a_convolution_in_a_function():
    x = torch.randn(2, 1, 6)
    for call in cdm.stability_matrix, lambda f, x: cdm.ftle_field(f, x, 0.5, dt=0.1):
        found, expected = call(convolving(GPU), x.to(GPU)), call(convolving("cpu"), x)
        torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=2e-6)


def test_tf32_that_cannot_be_avoided_draws_one_warning_that_names_its_setting(machine):
    machine.has_float64 = False
    with warnings.catch_warnings(record=True, action="always") as caught:
        for _ in range(2):
            with contextlib.suppress(cdm.FieldError):  # Finite differences notice it too.
                cdm.ftle_field(convolving(GPU), torch.randn(2, 1, 6).to(GPU), 0.2, dt=0.1)
    (said,) = [str(warning.message) for warning in caught if "TF32" in str(warning.message)]
    assert "torch.backends.cudnn.allow_tf32 = False" in said


def test_the_devices_own_recurrent_cells_cannot_run():
    """So the other tests show that the library does without them."""
    with pytest.raises(NotImplementedError, match="fused_gru_cell"):
        nn.GRUCell(2, 3).to(GPU)(torch.ones(1, 2).to(GPU))


@torch.no_grad()
@pytest.mark.parametrize("basis", ["symmetric", "antisymmetric", "eigen"])
def test_eigenproblems_come_in_batches_that_cuda_takes(basis):
    x = torch.rand(2**14 + 1, 2, dtype=torch.float64)
    found = cdm.local_spectrum(lambda x: x * x / 2, x.to(GPU), basis).rates.cpu()
    torch.testing.assert_close(found, x.sort(descending=True).values)


@pytest.mark.parametrize(("network", "options"), [(mlp, {"dt": 0.05}), (gru, {"k": 2})])
def test_a_whole_spectrum_is_a_few_launches_of_the_kernel(network, options, emulator, machine):
    torch.backends.cuda.matmul.allow_tf32 = True
    field, x = network()
    expected = cdm.lyapunov_spectrum(field, x, 10, engine="fused", **options).exponents
    if isinstance(field, cdm.Map):
        field = cdm.Map(field.step.to(GPU), field.inputs.to(GPU))
    else:
        field = field.to(GPU)
    with emulator.serving("gpu"):
        found = cdm.lyapunov_spectrum(field, x.to(GPU), 10, engine="fused", **options).exponents
    torch.testing.assert_close(found.cpu(), expected, rtol=0, atol=1e-5)
    assert emulator.launches <= 10  # With those that check it.


def test_a_saved_sweep_writes_its_work_about_every_minute(tmp_path, monkeypatch):
    clock = itertools.accumulate(itertools.cycle([0, 20]))  # Every chunk takes twenty seconds.
    monkeypatch.setattr(driver, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    monkeypatch.setattr(pace, "_FIRST_SIZE", 2)
    rates = -torch.linspace(1, 2, 15, dtype=torch.float64)
    x = torch.ones(1).to(GPU, torch.float64)
    found = cdm.sweep(lambda x, a=0.0: a * x, x, 0.1, {"a": rates}, dt=0.02, out=tmp_path)
    torch.testing.assert_close(found.exponents[:, 0].cpu(), rates, rtol=0, atol=1e-6)
    assert len(list(tmp_path.glob("chunk*"))) == 3  # Of 2, 4 and 9 members.
