import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch has no devices in Python",
)
@pytest.mark.parametrize("name", ["calls", "segments", "traps"])
def test_on_a_simulated_device(name):
    """In a process of its own, since a device cannot be unregistered."""
    file = Path(__file__).with_name("simulated") / f"test_{name}.py"
    command = [sys.executable, "-m", "pytest", "--quiet", "-p", "no:cacheprovider", file]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
