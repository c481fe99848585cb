"""Every public call on a second device, against the same call on the CPU."""

import functools
import inspect
import warnings

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchcdm as cdm
from tests.devices.simulated.calls import CALLS, Setting
from tests.devices.simulated.device import CPU, GPU

# Launches and waits, at half as many again as were counted. Most belong to the checks of a run.
LIMITS = {
    "spectrum": (2900, 320),
    "adaptive_ftle": (5500, 720),
    "jumps": (8200, 1900),
    "recurrent_spectra": (9600, 870),
    "convolutional_spectrum": (1900, 220),
    "noisy_spectrum": (9000, 900),
    "sweep": (2300, 250),
    "diagnose": (17000, 1700),
    "ftle": (1100, 81),
    "covariant": (14000, 1100),
    "orbits": (5700, 740),
    "equilibria": (2400, 340),
    "cycle": (3600, 350),
    "basins": (19000, 4200),
    "comparison": (27000, 6700),
    "delayed_spectrum": (6400, 290),
    "local": (2300, 230),
    "states": (210, 38),
    "evolutions": (4100, 260),
    "adjoint_gradients": (15000, 1100),
    "penalty_gradients": (3500, 200),
}


def outcome(name, device, dtype):
    """The results, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = tree_leaves(CALLS[name](Setting(device, dtype)))
    said = [str(w.message) for w in caught if issubclass(w.category, cdm.NumericalWarning)]
    return [result.detach().cpu() for result in results], said


@functools.cache
def on_cpu(name):
    return outcome(name, CPU, torch.float32)


def assert_as_on_cpu(name, found, atol=2e-5):
    """TF32 would be ten times further off."""
    torch.testing.assert_close(found, on_cpu(name)[0], rtol=1e-5, atol=atol, check_dtype=False)


def test_every_public_call_is_here():
    def computes(value):
        is_module = inspect.isclass(value) and issubclass(value, torch.nn.Module)
        return is_module or inspect.isfunction(value)

    public = {name for name in cdm.__all__ if computes(getattr(cdm, name))}
    assert public <= {name for call in CALLS.values() for name in call.names}


@pytest.mark.parametrize("name", CALLS)
def test_with_tf32_allowed_everywhere(name, machine):
    torch.backends.cuda.matmul.allow_tf32 = True
    found, said = outcome(name, GPU, torch.float32)
    if name.endswith("gradients"):  # Part of the backward pass is the user's own, with TF32.
        assert_as_on_cpu(name, found, atol=2e-3)
        assert len(said) == 1 and "set torch.backends.cuda.matmul.allow_tf32 = False" in said[0]
    else:
        assert_as_on_cpu(name, found)
        assert len(said) == len(on_cpu(name)[1]), said
    assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32


@pytest.mark.parametrize("name", CALLS)
def test_with_no_float64_and_within_its_launches_and_waits(name, machine):
    machine.has_float64 = False
    torch.backends.cudnn.allow_tf32 = False
    found, said = outcome(name, GPU, torch.float32)
    launches, waits = LIMITS[name]
    assert machine.launches <= launches and machine.waits <= waits, machine
    assert_as_on_cpu(name, found)
    assert len(said) == len(on_cpu(name)[1]), said
