import shutil

import pytest
import torch
from torch import nn

import torchcdm as cdm
from torchcdm.engines import eager, selection


@pytest.mark.skipif(not shutil.which("c++"), reason="torch.compile needs a C++ compiler")
def test_a_long_job_that_cannot_be_fused_is_compiled_to_the_same_result(monkeypatch):
    convolution, x = nn.Conv1d(1, 1, 3, padding=1).double(), torch.randn(2, 1, 12).double()

    def run(engine):
        return cdm.lyapunov_spectrum(
            lambda y: convolution(y).tanh() - y, x, 20, dt=0.05, k=2, engine=engine
        )

    compiled, original = [], eager.TorchdiffeqEngine.compile

    def spy(engine):
        original(engine)
        compiled.append(engine._function is not engine._replay)

    monkeypatch.setattr(eager.TorchdiffeqEngine, "compile", spy)
    monkeypatch.setattr(selection, "_TORCH_COMPILE", 0.0)
    torch.testing.assert_close(run("auto").exponents, run("torchdiffeq").exponents)
    assert compiled == [True]


def test_a_term_that_the_field_detaches_gets_no_gradient_from_the_replay():
    gain = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    evolve = cdm.FrameEvolution(lambda x: (gain + gain.detach()) * x, "linear", dt=0.05)
    evolve([1.0], [0, 1]).mean_rates[-1].sum().backward()
    assert gain.grad.item() == pytest.approx(1, abs=1e-5)
