import os
import shutil
import signal
import subprocess
import sys
import time
import warnings

import pytest
import torch
from torch import nn

import torchcdm as cdm

LORENZ, START = cdm.systems.Lorenz(), [1.0, 1.0, 20.0]


@pytest.mark.parametrize(
    ("compiler", "capability"),
    [("gcc", None), ("clang", None), ("gcc -mno-avx", 16), ("clang -mno-avx", 16), ("gcc", 64)],
)
def test_every_compiler_and_vector_width_is_right(compiler, capability, monkeypatch):
    if not shutil.which(compiler.split()[0]) or (capability == 16 and os.uname()[4] != "x86_64"):
        pytest.skip("not on this machine")
    monkeypatch.setenv("CC", compiler)
    if capability:
        name = {16: "DEFAULT", 64: "AVX512"}[capability]
        monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: name)
    net = nn.Sequential(nn.Linear(7, 37), nn.Tanh(), nn.Linear(37, 7)).double()
    for field, n, options in ((net, 7, {"dt": 0.05}), (cdm.systems.Duffing(), 2, {"rtol": 1e-10})):
        x = torch.randn(9, n, dtype=torch.float64)
        fused, eager = (
            cdm.lyapunov_spectrum(field, x, 0.5, engine=engine, **options).exponents
            for engine in ("fused", "torchdiffeq")
        )
        torch.testing.assert_close(fused, eager, rtol=0, atol=1e-9)


def test_a_changed_weight_attribute_or_closure_is_never_stale():
    class Switch(nn.Module):
        def __init__(self):
            super().__init__()
            self.weight, self.gain, self.flip = nn.Parameter(torch.ones(1)), 1.0, False

        def forward(self, x):
            return (-1 if self.flip else 1) * self.weight * self.gain * closed[0] * x

    closed, field = [1.0], Switch()

    def exponent():
        return cdm.lyapunov_spectrum(field, [0.0], 0.1, engine="fused").exponents.item()

    assert exponent() == pytest.approx(1)
    field.weight.data *= 2
    assert exponent() == pytest.approx(2)
    field.gain, field.flip, closed[0] = 3.0, True, 0.5
    assert exponent() == pytest.approx(-3)


@pytest.mark.parametrize(
    ("field", "words", "expected"),
    [
        (lambda t, x: -x if t < 50 else -2 * x, "branches", -1.5),
        (lambda t, x: -x if x[0] > 0 else -2 * x, "branches", -1),
        (lambda t, x: torch.tensor([-1 - t / 100]) * x, "torch.tensor", -1.5),
        (lambda t, x: -x - 0 * torch.special.i0(x), "no fused form", -1),
    ],
)
def test_a_field_that_cannot_be_fused_falls_back_or_says_why(field, words, expected):
    options = {"x0": [1.0], "duration": 100, "transient": 0, "dt": 0.125}
    with pytest.raises(ValueError, match=words):
        cdm.lyapunov_spectrum(field, engine="fused", **options)
    found = cdm.lyapunov_spectrum(field, **options)
    assert found.engine == "torchdiffeq"
    assert found.exponents.item() == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_everything_works_without_a_compiler(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    with pytest.raises(ValueError, match="C compiler"):
        cdm.lyapunov_spectrum(LORENZ, START, 1, engine="fused")
    found = cdm.lyapunov_spectrum(LORENZ, START, 8, dt=0.01)
    assert found.engine == "torchdiffeq"
    assert found.exponents.sum().item() == pytest.approx(-41 / 3, abs=1e-3)


def test_auto_builds_only_for_a_job_that_repays_it():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cdm.lyapunov_spectrum(LORENZ, START, 0.1, dt=0.01).engine == "torchdiffeq"
        assert cdm.lyapunov_spectrum(LORENZ, START, 20).engine == "fused"


def test_ctrl_c_stops_an_endless_run():
    call = "lyapunov_spectrum(systems.Lorenz(), [1, 1, 20], 1e10, dt=0.01, progress=True)"
    # A shell's background job ignores Ctrl-C, and so would its children.
    listen = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)"
    code = f"{listen}; from torchcdm import *; {call}"
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as process:
        try:
            process.stderr.read(1)  # The bar is up.
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in process.communicate(timeout=120)[1]
        finally:
            process.kill()
