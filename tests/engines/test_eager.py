import math
import shutil

import pytest
import torch
from torch import nn

import torchcdm as cdm
from torchcdm.engines import eager, selection

STIFF = torch.tensor([[-1.0, 0], [0, -1000]], dtype=torch.float64)
METHODS = {
    "scipy_solver": {"rtol": 1e-5},
    "dopri8": {"rtol": 1e-5},
    "bosh3": {"rtol": 1e-4},
    "fehlberg2": {"rtol": 1e-3},
    "adaptive_heun": {"rtol": 3e-3},
    "explicit_adams": {"dt": 1e-4},
    "implicit_adams": {"dt": 2e-4},
}


@pytest.mark.skipif(not shutil.which("c++"), reason="torch.compile needs a C++ compiler")
def test_a_long_job_that_cannot_be_fused_is_compiled_to_the_same_result(monkeypatch):
    convolution, x = nn.Conv1d(1, 1, 3, padding=1).double(), torch.randn(2, 1, 12).double()

    def run(engine):
        return cdm.lyapunov_spectrum(
            lambda y: convolution(y).tanh().erfinv() - y, x, 20, dt=0.025, k=2, engine=engine
        )

    compiled, original = [], eager.TorchdiffeqEngine.compile

    def spy(engine):
        original(engine)
        compiled.append(engine._function is not engine._replay)

    monkeypatch.setattr(eager.TorchdiffeqEngine, "compile", spy)
    monkeypatch.setattr(selection, "_WORTH_TORCH_COMPILE", 0.0)
    torch.testing.assert_close(run("auto").exponents, run("torchdiffeq").exponents)
    assert compiled == [True]


def test_a_term_that_the_field_detaches_gets_no_gradient_from_the_replay():
    gain = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    evolve = cdm.FrameEvolution(lambda x: (gain + gain.detach()) * x, "linear", dt=0.05)
    evolve([1.0], [0, 1]).mean_rates[-1].sum().backward()
    assert gain.grad.item() == pytest.approx(1, abs=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("method", METHODS)
def test_every_method_follows_a_fast_contraction(method):
    evolve = cdm.FrameEvolution(lambda x: STIFF @ x, "qr", method=method, **METHODS[method])
    assert evolve([1.0, 1.0], [0, 0.05]).mean_rates[-1].tolist() == pytest.approx([-1, -1000], 0.01)


@pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
def test_scipy_solver_factors_the_frame_as_often_as_it_must():
    """The fast direction shrinks by a factor of e¹⁰⁰⁰."""
    evolve = cdm.FrameEvolution(lambda x: STIFF @ x, "qr", method="scipy_solver", rtol=1e-3)
    assert evolve([1.0, 0.0], [0, 1]).mean_rates[-1].tolist() == pytest.approx([-1, -1000], 0.01)


def test_scipy_solver_works_in_small_units_and_outlives_a_member():
    with pytest.warns(cdm.NumericalWarning, match="diverged"):
        path = cdm.FrameEvolution(lambda x: 1e9 * x**2, "qr", method="scipy_solver", rtol=1e-6)(
            [[1e-9], [-1e-9]], [0, 2]
        )
    assert path.status.tolist() == [cdm.Status.DIVERGED, cdm.Status.OK]
    assert path.mean_rates[-1, 1].item() == pytest.approx(-math.log(3), rel=1e-4)


def test_scipy_solver_refuses_weights_that_it_meets_late():
    gain = torch.ones(1, requires_grad=True)
    evolve = cdm.FrameEvolution(lambda t, x: gain * x if t > 0.5 else x, method="scipy_solver")
    with pytest.raises(ValueError, match="no gradient"):
        evolve([1.0], [0, 1])
