"""What is installed, and what there is to run on. Nothing here names the user or the machine."""

import platform
import subprocess
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import torch

from torchcdm.compiler import Unfusable
from torchcdm.compiler.targets import nvidia
from torchcdm.compiler.targets.compilers import Command, find_compilers
from torchcdm.fields.kernels.tf32 import settings_that_allow_tf32

_PACKAGES = ("torchcdm", "torchdiffeq", "numpy", "cuda-bindings", "ziglang")
_SECONDS_FOR_A_VERSION = 20


def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "torch": str(torch.__version__)}
    for name in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def tools() -> dict[str, str]:
    found = {
        "system": f"{platform.system()} {platform.release()}, {platform.machine()}",
        "compiler": _or_reason(lambda: "; ".join(map(_compiler_version, find_compilers()))),
    }
    if torch.cuda.is_available():
        found["CUDA of torch"] = str(torch.version.cuda)
        found["CUDA of the driver"] = _or_reason(nvidia.driver_version)
        found["NVRTC"] = _or_reason(nvidia.nvrtc_version)
        found["TF32 allowed by"] = ", ".join(sorted(settings_that_allow_tf32())) or "nothing"
    return found


def devices() -> list[torch.device]:
    gpus = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
    gpus += [torch.device("xpu", index) for index in range(torch.xpu.device_count())]
    gpus += [torch.device("mps")] if torch.backends.mps.is_available() else []
    return [torch.device("cpu"), *gpus]


def describe(device: torch.device) -> str:
    if device.type == "cpu":
        return f"{torch.backends.cpu.get_cpu_capability()}, threads: {torch.get_num_threads()}"
    if device.type != "cuda":
        return device.type
    card = torch.cuda.get_device_properties(device)
    return f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory / 2**30:.0f} GiB"


def _compiler_version(command: Command) -> str:
    name = Path(command[0]).name
    try:
        run = subprocess.run(
            [*command, "--version"],
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_SECONDS_FOR_A_VERSION,
            check=True,
        )
    except (OSError, subprocess.SubprocessError):
        return f"{name}, which does not run"
    return run.stdout.partition("\n")[0] or name


def _or_reason(find: Callable[[], str]) -> str:
    try:
        return find()
    except Unfusable as reason:
        return f"none: {reason}"
