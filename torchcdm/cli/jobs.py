"""Carry out the job that a config describes."""

import re
from pathlib import Path

import torch

from torchcdm.aliases import FieldLike
from torchcdm.analysis.diagnosis import Report, diagnose
from torchcdm.analysis.lyapunov import lyapunov_spectrum
from torchcdm.analysis.ranks import own_device
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.sweeps import sweep
from torchcdm.errors import warn
from torchcdm.fields import Field, Map
from torchcdm.fields.model.recurrent import Recurrent
from torchcdm.io.arrays import State, as_tensor, is_table, read_array
from torchcdm.io.formats.config import Config
from torchcdm.io.models import build_field
from torchcdm.io.reading import locate_entry


def run_job(config: Config, folder: Path, out: Path | None) -> Spectrum | Report:
    """Run it, with file names taken from `folder`. A sweep keeps its finished chunks in `out`."""
    dtype = getattr(torch, config.dtype) if config.dtype else None
    device = _device(config.device)
    x0 = _moved(_starts(config, folder), device, dtype)
    field = _marked(build_field(config, folder, device), config, folder, x0)
    if config.rows == "members":
        field = Field(field, batched=False)
    elif config.rows == "system":
        x0 = tuple(part[None] for part in x0) if isinstance(x0, tuple) else x0[None]

    options = config.options()
    if config.job == "sweep":
        chunks = out / "chunks" if out else None
        axes = config.axes()
        return sweep(field, x0, config.duration, axes, out=chunks, chunk=config.chunk, **options)
    if config.job == "diagnose":
        return diagnose(field, x0, config.duration, **options)
    return lyapunov_spectrum(field, x0, config.duration, **options)


def _marked(model: FieldLike, config: Config, folder: Path, x0: State) -> FieldLike:
    """The model as a `Map`, if the config or its own type says that it is one."""
    if config.inputs is not None:
        inputs = read_array(*locate_entry(config.inputs, folder))
        if isinstance(model, Map) or isinstance(inputs, tuple):
            raise ValueError("inputs must be one array, for a step that is not yet a Map.")
        like = x0[0] if isinstance(x0, tuple) else x0
        return Map(model, inputs=inputs.to(like))
    if isinstance(model, Map):
        return model
    return Map(model) if config.map or isinstance(model, Recurrent) else model


def _starts(config: Config, folder: Path) -> State:
    x0 = config.x0
    if not isinstance(x0, str):
        return as_tensor(x0, "x0")
    path, entry = locate_entry(x0, folder)
    looks_like_numbers = re.fullmatch(r"[-+.,\d\s\[\]]+", x0)
    if looks_like_numbers and not path.exists():
        raise ValueError(f"x0={x0!r} must name a file. Put the start on one line of a text file.")
    starts = read_array(path, entry)
    if config.rows is None and is_table(path) and _is_one_column(starts):
        warn(
            f"{path} has one column, so it is read as {len(starts)} starts of one variable. "
            "If it is a single start, put it on one line."
        )
    return starts


def _is_one_column(table: State) -> bool:
    return isinstance(table, torch.Tensor) and table.shape[1] == 1 and len(table) > 1


def _moved(state: State, device: torch.device, dtype: torch.dtype | None) -> State:
    if isinstance(state, tuple):
        return tuple(part.to(device, dtype) for part in state)
    return state.to(device, dtype)


def _device(name: str) -> torch.device:
    """The device, once it has been shown to work. Under torchrun, each rank takes its own GPU."""
    try:
        device = own_device(torch.device(name))
        torch.zeros(1, device=device).item()
    except Exception as error:  # Torch raises a different type for each missing backend.
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(
            f"device={name!r} cannot be used ({cause}). Give one that this machine has, such as "
            "'cpu'."
        ) from None
    return device
