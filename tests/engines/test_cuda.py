"""What can be proved about the CUDA paths with no device."""

import contextlib
import ctypes
import shutil
import subprocess
import traceback
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcdm as cdm
from torchcdm.compiler.targets import cuda
from torchcdm.density.dynamics import SYMMETRIC, Generator
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.compiled import compile_field, kernel
from torchcdm.engines.compiled import cuda as launching
from torchcdm.engines.orthonormal import factor
from torchcdm.engines.tangent import Tally
from torchcdm.fields import bind
from torchcdm.methods import Solver

LORENZ = cdm.systems.Lorenz()
PACKAGE = str(Path(cdm.__file__).parent)

# CUDA's keywords and indices, so that a host compiler builds the device's source and runs its grid.
SHIM = """
#include <math.h>
#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
#define __noinline__
static struct { unsigned x; } blockIdx, blockDim, threadIdx;
%s
extern "C" void launch(unsigned grid, unsigned block, void **arguments) {
  blockDim.x = block;
  for (blockIdx.x = grid; blockIdx.x--;)
    for (threadIdx.x = 0; threadIdx.x < block; threadIdx.x++) run_job(*(Job *)arguments[0]);
}
"""


@pytest.fixture
def emulated(monkeypatch, tmp_path):
    """Send CPU tensors down the CUDA path, to a driver that runs the grid on the host."""
    if not shutil.which("c++"):
        pytest.skip("there is no C++ compiler")
    gpu = SimpleNamespace(streams=[], edit=lambda source: source)

    def build(source, capability):
        path = tmp_path / f"{len(list(tmp_path.iterdir()))}.so"
        command = ["c++", "-std=c++17", "-O1", "-w", "-shared", "-fPIC", "-xc++", "-", "-o", path]
        subprocess.run(command, input=SHIM % gpu.edit(source), text=True, check=True)
        return path

    def launch(function, gx, gy, gz, bx, by, bz, memory, stream, arguments, extra):
        gpu.streams.append(stream)
        function(gx, bx, ctypes.c_void_p(arguments))
        return (0,)

    driver = SimpleNamespace(
        cuModuleLoadData=lambda path: (0, ctypes.CDLL(path)),
        cuModuleGetFunction=lambda module, name: (0, module.launch),
        cuLaunchKernel=launch,
    )
    monkeypatch.setattr(cuda, "_bindings", lambda: SimpleNamespace(driver=driver))
    monkeypatch.setattr(cuda, "compile_cubin", build)
    monkeypatch.setattr(torch.cuda, "device", lambda _: contextlib.nullcontext())
    monkeypatch.setattr(torch.cuda, "synchronize", lambda: None)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 0))
    monkeypatch.setattr(torch.cuda, "current_stream", lambda: SimpleNamespace(cuda_stream=7))
    monkeypatch.setitem(kernel.RUNNERS, "cpu", launching.CudaRunner)
    monkeypatch.setattr(launching, "_rehearsed", set())
    yield gpu
    cuda._load.cache_clear()


def jobs():
    x, rho = torch.randn(131, 3, dtype=torch.float64), torch.linspace(10, 30, 131)
    driven = cdm.Map(lambda u, h: (h.roll(1, -1) + u).tanh() + h / 2, torch.randn(11, 131, 3))
    yield (
        lambda e: (
            cdm.lyapunov_spectrum(LORENZ, x, 0.3, dt=0.01, params={"rho": rho}, engine=e).exponents
        )
    )
    yield lambda e: cdm.lyapunov_spectrum(driven, x, 10, k=2, engine=e).exponents
    for dynamics in ("rotation", "volume"):
        yield (
            lambda e, d=dynamics: (
                cdm.FrameEvolution(LORENZ, d, rtol=1e-11, engine=e)(x, [0, 0.1], x[:2].T).frame
            )
        )


def test_the_device_kernel_matches_the_reference_on_the_host(emulated):
    for job in jobs():
        torch.testing.assert_close(job("fused"), job("torchdiffeq"), rtol=0, atol=1e-9)
    assert set(emulated.streams) == {7}


def test_a_device_kernel_that_steps_wrongly_falls_back_with_a_warning(emulated):
    emulated.edit = lambda source: source.replace("S(0.125)", "S(0.1249)")
    with pytest.warns(RuntimeWarning, match="does not match"):
        found = cdm.lyapunov_spectrum(LORENZ, [1.0, 1, 20], 8, dt=0.01)
    assert found.engine == "torchdiffeq"


def test_a_driver_failure_falls_back_with_a_warning(emulated):
    cuda._bindings().driver.cuModuleLoadData = lambda _: (218, None)
    with pytest.warns(RuntimeWarning, match="218"):
        assert cdm.lyapunov_spectrum(LORENZ, [1.0, 1, 20], 8, dt=0.01).engine == "torchdiffeq"


def solve_and_look_up(t, x):
    place = torch.searchsorted(torch.arange(3.0), t.clamp(0, 2))
    return torch.linalg.solve(x.outer(x) + torch.eye(3), torch.eye(3)[place])


@pytest.mark.parametrize("capability", [(8, 0), (9, 0)])
@pytest.mark.parametrize(
    ("field", "dtype", "solver", "task"),
    [
        (LORENZ, torch.float64, Solver(dt=0.01), Task()),
        (lambda t, x: (x * t).cos().erf(), torch.float32, Solver(), Task(trace=True)),
        (LORENZ, torch.float64, Solver(), Task(Generator(stretch=0, turn=1), SYMMETRIC)),
        (solve_and_look_up, torch.float32, Solver(rtol=1e-9), Task()),
        (cdm.Map(nn.GRUCell(1, 3), torch.ones(5, 1)), torch.float32, Solver(), Task()),
    ],
)
def test_nvrtc_compiles_the_kernel(field, dtype, solver, task, capability, monkeypatch):
    pytest.importorskip("cuda.bindings.nvrtc")
    with torch.no_grad():
        system, x = bind(field, torch.ones(3, dtype=dtype))
    frame = torch.eye(3, dtype=dtype)
    monkeypatch.setitem(kernel.RUNNERS, "cpu", launching.CudaRunner)
    source = compile_field(system, task, solver, Tangent.start(x, frame, frame), 0).source
    assert cuda.compile_cubin(launching.device_text(source), capability).startswith(b"\x7fELF")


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
