"""NVRTC builds the kernels with no device, and says what they need."""

import re

import pytest
import torch
from torch import nn

import torchcdm as cdm
from tests.devices.builds import Resources, placed
from tests.devices.networks import convolutional, gru, mlp
from torchcdm.compiler import Unfusable
from torchcdm.compiler.targets import nvidia
from torchcdm.density.dynamics import SYMMETRIC, Generator
from torchcdm.engines import Task
from torchcdm.engines.compiled.cuda import Placement
from torchcdm.methods import Solver

pytest.importorskip("cuda.bindings.nvrtc")

LORENZ = cdm.systems.Lorenz()
RK4, DOPRI5 = Solver(dt=0.01), Solver()
FUTURE_CARD = (99, 0)


@pytest.mark.parametrize("capability", [(8, 0), (9, 0)])
@pytest.mark.parametrize(
    ("network", "solver", "k"),
    [(mlp, RK4, 3), (mlp, DOPRI5, 3), (gru, DOPRI5, 4), (convolutional, RK4, 4)],
)
def test_a_network_gets_a_warp_and_spills_nothing(network, solver, k, capability):
    placement = placed(*network(), solver, k)
    assert placement.in_shared_memory
    resources = Resources.of(placement, capability)
    assert resources.spilled_bytes == 0
    assert resources.seconds < 5  # Of the processor, whatever else it is busy with.


def test_a_thread_gets_only_what_fits_in_its_registers():
    def lorenz_96(x):
        return (x.roll(-1, -1) - x.roll(2, -1)) * x.roll(1, -1) - x + 8

    for field, n, is_thread in (LORENZ, 3, True), (lorenz_96, 5, False):
        placement = placed(field, torch.ones(n, dtype=torch.float64), DOPRI5)
        assert placement.source.small == is_thread
        assert Resources.of(placement, (8, 0)).spilled_bytes <= 64  # A few pointers, at the limit.


def solve_and_look_up(t, x):
    place = torch.searchsorted(torch.arange(3.0), t.clamp(0, 2))
    return torch.linalg.solve(x.outer(x) + torch.eye(3), torch.eye(3)[place])


@pytest.mark.parametrize("capability", [(8, 0), (9, 0)])
@pytest.mark.parametrize(
    ("field", "dtype", "solver", "task"),
    [
        (lambda t, x: (x * t).cos().erf(), torch.float32, DOPRI5, Task(trace=True)),
        (LORENZ, torch.float64, DOPRI5, Task(Generator(stretch=0, turn=1), SYMMETRIC)),
        (solve_and_look_up, torch.float32, Solver(rtol=1e-9), Task()),
        (cdm.Map(nn.GRUCell(1, 3), torch.ones(5, 1)), torch.float32, DOPRI5, Task()),
    ],
)
def test_other_tasks_and_operations_build(field, dtype, solver, task, capability):
    placement = placed(field, torch.ones(3, dtype=dtype), solver, task=task, coefficients=True)
    assert Resources.of(placement, capability).registers > 0


def test_arrays_that_overflow_shared_memory_are_reported_and_build_in_main_memory():
    placement = placed(*gru(torch.float64), DOPRI5)
    assert not placement.in_shared_memory
    assert Resources.of(placement, (8, 0)).shared_bytes == 0
    with pytest.raises(nvidia.TooMuchSharedMemory):
        nvidia.build(Placement(placement.source, in_shared_memory=True).text(), (8, 0))


def test_a_card_newer_than_nvrtc_gets_ptx_and_an_older_one_a_reason():
    text = placed(LORENZ, torch.ones(3), RK4).text()
    ptx = nvidia.build(text, FUTURE_CARD).image
    assert b".entry run_job" in ptx and ptx.endswith(b"\0")
    with pytest.raises(Unfusable, match="as old as sm_35"):
        nvidia.build(text, (3, 5))


@pytest.mark.parametrize("network", [mlp, convolutional])
@pytest.mark.parametrize("solver", [RK4, DOPRI5])
def test_the_stages_of_a_float32_kernel_have_no_float64(network, solver):
    """They are built as an entry of their own, so that nothing else is in the PTX."""
    text = placed(*network(), solver, k=2).text()
    stages = """
    extern "C" __global__ void stages(Constants c, StepTimes t, real h, real *y, real *work) {
      take_stages(c, t, h, y, y + SIZE, y - SIZE, y, work);
    }"""
    ptx = nvidia.build(text[: text.index('extern "C"')] + stages, FUTURE_CARD).image.decode()
    assert "fma.rn.f32" in ptx and not re.search(r"\.f64", ptx)
