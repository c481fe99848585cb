"""Carry out the job that a config describes."""

from dataclasses import replace
from pathlib import Path

import torch

from torchcdm.aliases import FieldLike
from torchcdm.analysis.comparison import Comparison
from torchcdm.analysis.diagnosis import Report, diagnose
from torchcdm.analysis.lyapunov import lyapunov_spectrum
from torchcdm.analysis.ranks import own_device
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.sweeps import sweep
from torchcdm.cli.inputs import read_inputs, read_starts, settle_time_columns
from torchcdm.cli.structures import Structure, read_data, run_comparison, run_structure
from torchcdm.errors import FieldError
from torchcdm.fields import Field, Map, bind, own_modes
from torchcdm.fields.model.recurrent import Recurrent
from torchcdm.io.arrays import State
from torchcdm.io.formats.config import Config
from torchcdm.io.models import build_field
from torchcdm.io.reading import brief, locate

Outcome = Spectrum | Report | Structure | Comparison


def run_job(config: Config, folder: Path, out: Path | None) -> Outcome:
    """Run it, with file names taken from `folder`. A sweep keeps its finished chunks in `out`."""
    if config.job == "compare":
        return _compare(config, folder)
    if config.job not in ("spectrum", "diagnose", "sweep"):
        return run_structure(config, folder, *_field_and_starts(config, folder))
    result = _run(config, folder, out)
    if isinstance(result, Report):
        return replace(result, spectrum=_named(result.spectrum, config))
    return _named(result, config)


def _compare(config: Config, folder: Path) -> Comparison:
    """With no starts, the model starts where the data do."""
    data = read_data(config, folder)
    if config.x0 is not None or data is None:
        return run_comparison(config, folder, *_field_and_starts(config, folder), data)
    first = torch.atleast_1d(data[0][0]).tolist()
    try:
        field, x0 = _field_and_starts(config.model_copy(update={"x0": first}), folder)
        return run_comparison(config, folder, field, x0, data)
    except FieldError as error:
        raise FieldError(
            f"{error} The start was the first sample of {config.data}, whose data have the shape "
            f"{tuple(data[0].shape)}. If the model has other variables, give x0 and observe."
        ) from error


def _named(spectrum: Spectrum, config: Config) -> Spectrum:
    """With the names of the files, and the arguments, that the library itself never saw."""
    provenance = spectrum._provenance
    assert provenance is not None
    files = config.model_dump(include={"weights", "inputs", "x0"})
    given = {name: value for name, value in files.items() if isinstance(value, str)}
    given |= {f"args.{name}": brief(value) for name, value in config.args.items()}
    provenance = replace(provenance, model=config.system, settings=provenance.settings | given)
    return replace(spectrum, _provenance=provenance)


def _run(config: Config, folder: Path, out: Path | None) -> Spectrum | Report:
    field, x0 = _field_and_starts(config, folder)
    options = config.options()
    assert config.duration is not None
    if config.job == "sweep":
        chunks = out / "chunks" if out else None
        axes = config.axes()
        return sweep(field, x0, config.duration, axes, out=chunks, chunk=config.chunk, **options)
    if config.checkpoint is not None:
        options["checkpoint"] = locate(config.checkpoint, folder)
    if config.job == "diagnose":
        return diagnose(field, x0, config.duration, **options)
    return lyapunov_spectrum(field, x0, config.duration, **options)


def _field_and_starts(config: Config, folder: Path) -> tuple[FieldLike, State]:
    dtype = getattr(torch, config.dtype) if config.dtype else None
    device = find_device(config.device)
    starts, inputs = read_starts(config, folder), read_inputs(config, folder)
    model = build_field(config, folder, device)

    def assemble(values: list[State]) -> tuple[FieldLike, State]:
        x0 = _moved(values[0], device, dtype)
        field = _marked(model, config, x0, *values[1:])
        if config.rows == "members":
            field = Field(field, batched=False)
        elif config.rows == "system":
            x0 = tuple(part[None] for part in x0) if isinstance(x0, tuple) else x0[None]
        return field, x0

    @torch.no_grad()
    @own_modes()
    def try_model(values: list[State]) -> None:
        one_point = {name: axis[-1] for name, axis in config.axes().items()}
        bind(*assemble(values), config.t0 or 0.0, params=one_point, for_a_run=True)

    given = [starts] if inputs is None else [starts, inputs]
    return assemble(settle_time_columns(given, try_model))


def _marked(model: FieldLike, config: Config, x0: State, inputs: State | None = None) -> FieldLike:
    """The model as a `Map`, if the config or its own type says that it is one."""
    if inputs is not None:
        if isinstance(model, Map) or isinstance(inputs, tuple):
            raise ValueError("inputs must be one array, for a step that is not yet a Map.")
        like = x0[0] if isinstance(x0, tuple) else x0
        return Map(model, inputs=inputs.to(like))
    if isinstance(model, Map):
        return model
    return Map(model) if config.map or isinstance(model, Recurrent) else model


def _moved(state: State, device: torch.device, dtype: torch.dtype | None) -> State:
    if isinstance(state, tuple):
        return tuple(part.to(device, dtype) for part in state)
    return state.to(device, dtype)


def find_device(name: str) -> torch.device:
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
