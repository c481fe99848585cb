"""Tensors stay on the state's device, and our code seldom waits for it."""

import traceback
from pathlib import Path

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcdm as cdm
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.orthonormal import factor
from torchcdm.engines.tangent import Tally
from torchcdm.fields import bind
from torchcdm.methods import Solver

LORENZ = cdm.systems.Lorenz()
PACKAGE = str(Path(cdm.__file__).parent)


class Devices(TorchDispatchMode):
    """Under a default device of `meta`, any tensor that is made without a device shows up here."""

    def __init__(self):
        super().__init__()
        self.waits, self.operations = 0, set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        tensors = [v for v in tree_leaves((args, kwargs, result)) if isinstance(v, torch.Tensor)]
        assert not any(tensor.is_meta for tensor in tensors), f"{func} is off the state's device"
        self.operations.add(func.overloadpacket.__name__)
        if func is torch.ops.aten._local_scalar_dense.default:
            self.count_wait()
        return result

    def count_wait(self):
        callers = [f.filename for f in traceback.extract_stack() if "/torch/" not in f.filename]
        self.waits += [name for name in callers if name != __file__][-1].startswith(PACKAGE)


@pytest.mark.parametrize("options", [{"dt": 0.05}, {"rtol": 1e-4}, {"dt": 0.05, "adjoint": True}])
def test_no_tensor_is_made_off_the_states_device(options):
    net, x = nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 3)), torch.randn(2, 3)
    frame, times = torch.randn(3, 2, dtype=torch.complex64), torch.tensor([0, 0.1])
    solver = {name: value for name, value in options.items() if name != "adjoint"}
    with torch.device("meta"), Devices():
        for dynamics in ("rotation", "volume", "qr"):
            path = cdm.FrameEvolution(net, dynamics, **options)(x, times, frame)
            path.mean_rates.sum().backward()
        cdm.DensityEvolution(net, **options)(x, times).rho.sum().backward()
        found = cdm.lyapunov_spectrum(LORENZ, x, 0.1, engine="torchdiffeq", **solver)
    assert found.exponents.device == x.device


@pytest.mark.parametrize("solver", [Solver(dt=1e-3), Solver("dopri5", dt=1e-3)])
def test_our_own_code_does_not_wait_for_the_device_on_each_step(solver, monkeypatch):
    mode, tolist = Devices(), torch.Tensor.tolist
    with torch.no_grad():
        system, x = bind(lambda t, x: -x * t, [1.0, 2.0])
        state = Tangent.start(x, torch.eye(2, dtype=x.dtype))
        state.control[:, 2] = 64
        stepper = select_engine(system, Task(), solver, state, 0, 0.01)
        monkeypatch.setattr(torch.Tensor, "tolist", lambda v: mode.count_wait() or tolist(v))
        waits = []
        for steps in (5, 50):
            with mode:
                stepper.advance(state, 0, steps * 1e-3)
            waits.append(mode.waits - sum(waits))
    assert 0 < waits[0] == waits[1]


def test_orthonormalisation_off_the_cpu_is_batched_and_never_waits():
    with Devices() as mode:
        factor(torch.randn(50, 6, 4))
    assert "linalg_qr" not in mode.operations and mode.waits == 0
    q, _ = factor(torch.empty(50, 30, 20, device="meta", requires_grad=True))  # A wait would raise.
    assert q.shape == (50, 30, 20) and "Qr" not in q.grad_fn.next_functions[0][0].name()


def test_sums_need_no_float64():
    tally = Tally()
    for _ in range(20_000):
        total = tally.add(torch.tensor(0.1))
    assert total.dtype == torch.float32 and total.item() == pytest.approx(2000, rel=2e-7)


@pytest.mark.parametrize("options", [{"dt": 0.01}, {}])
def test_a_device_without_float64_runs_in_float32(options, monkeypatch):
    for name in (
        "fields.layout",
        "fields.system",
        "fields.binding",
        "fields.checks.jacobian",
        "engines.tangent",
        "engines.eager.solvers",
    ):
        monkeypatch.setattr(f"torchcdm.{name}.widest", lambda _: torch.float32)
    found = cdm.lyapunov_spectrum(LORENZ, [1, 1, 20], 1, engine="torchdiffeq", **options)
    assert found.exponents.dtype == found._run.state.control.dtype == torch.float32
    assert found.exponents.sum().item() == pytest.approx(-41 / 3, abs=1e-3)
