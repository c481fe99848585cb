"""What ran: the model's name, the settings, and the versions of the software."""

import functools
import platform
from importlib.metadata import PackageNotFoundError, version

import torch
from torch import nn

from torchcdm.fields import Field, Map, System
from torchcdm.io.formats.documents import Provenance, Setting
from torchcdm.methods import Solver


def provenance_of(system: System, solver: Solver, **settings: Setting) -> Provenance:
    """The settings gain the solver's options as they were in effect, defaults included."""
    problem, dtype = system.problem, system.model.dtype
    options: dict[str, Setting] = {"method": problem.method_name(solver), "dt": solver.dt}
    if problem.fixed_step(solver) is None:
        options |= {"rtol": solver.tolerance(dtype), "atol": solver.atol}
    return Provenance(
        model=_name_of(system.model.field),
        dtype=str(dtype).removeprefix("torch."),
        device=str(system.model.device),
        settings=settings | {name: value for name, value in options.items() if value is not None},
        versions=dict(_versions()),
    )


def describe_provenance(provenance: Provenance) -> list[str]:
    """As lines of text."""
    settings = ", ".join(f"{name}={_brief(value)}" for name, value in provenance.settings.items())
    versions = ", ".join(f"{name} {number}" for name, number in provenance.versions.items())
    return [
        f"Model: {provenance.model}, in {provenance.dtype} on {provenance.device}.",
        f"Settings: {settings}.",
        f"Versions: {versions}.",
    ]


def _brief(value: Setting) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _name_of(field: object) -> str:
    """Inside any wrappers that say only how it is called."""
    if type(field) is Field:
        return _name_of(field.f)
    if type(field) is Map:
        return _name_of(field.step)
    if isinstance(field, functools.partial):
        return _name_of(field.func)
    if isinstance(field, nn.Module):
        return field._get_name()
    name = getattr(field, "__qualname__", type(field).__name__)
    return str(name).rpartition("<locals>.")[2]


@functools.cache
def _versions() -> dict[str, str]:
    return {
        "torchcdm": installed_version("torchcdm"),
        "torch": str(torch.__version__),
        "torchdiffeq": installed_version("torchdiffeq"),
        "python": platform.python_version(),
    }


def installed_version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:  # A source tree that was not installed.
        return "0+unknown"
