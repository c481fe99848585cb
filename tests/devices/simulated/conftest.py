import pytest
import torch

from tests.devices.simulated import device
from torchcdm.engines.eager import loops
from torchcdm.fields.kernels import tf32


@pytest.fixture(autouse=True)
def machine(monkeypatch):
    """The device as it is by default: TF32 in convolutions alone, and float64."""
    monkeypatch.setattr(device.machine, "has_float64", True)
    torch.backends.cuda.matmul.allow_tf32, torch.backends.cudnn.allow_tf32 = False, True
    monkeypatch.setattr(tf32, "_warned", set())
    loops._machines.clear()
    device.machine.reset_counts()
    return device.machine
