"""The jobs that find what an attractor is made of, and the job that compares."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import torch
from matplotlib.axes import Axes
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map

import torchcdm as cdm
from torchcdm import plots
from torchcdm.aliases import FieldLike
from torchcdm.io.arrays import State
from torchcdm.io.formats.config import Config, Plane
from torchcdm.io.formats.structure import Contents, structure_json
from torchcdm.io.models import build_field, load_function
from torchcdm.io.reading import locate_entry
from torchcdm.io.series import read_series
from torchcdm.status import Status

_SAMPLES = 1001  # Of a flow's trajectory, by default.
_SPECTRUM_PARTS = ("exponents", "stderr", "kaplan_yorke")

Result = cdm.Trajectory | cdm.FixedPoints | cdm.PeriodicOrbit | cdm.Section | cdm.Attractors


@dataclass(frozen=True, repr=False)
class Structure:
    """The result of one of these jobs, with the starts and the parameters of its members."""

    job: str
    result: Result
    x0: State
    params: dict[str, Tensor]

    def __repr__(self) -> str:
        return repr(self.result)

    def contents(self) -> Contents:
        found: dict[str, Any] = {f"params.{name}": values for name, values in self.params.items()}
        for part in fields(self.result):
            value = getattr(self.result, part.name)
            if isinstance(value, tuple):
                found |= {f"{part.name}_{index}": each for index, each in enumerate(value)}
            elif isinstance(value, cdm.Spectrum):
                found |= {f"spectrum.{name}": getattr(value, name) for name in _SPECTRUM_PARTS}
            elif part.name != "params":
                found[part.name] = value
        return found

    def to_dict(self) -> dict[str, Any]:
        """With the statuses in words, as the other jobs give them."""
        words = tree_map(lambda code: Status(code).name.lower(), self.result.status.tolist())
        return structure_json(self.job, {**self.contents(), "status": words})

    def figures(self) -> dict[str, Callable[[Axes], object]]:
        """By the names of their files."""
        result = self.result
        if isinstance(result, cdm.Attractors):
            parts = [*tree_leaves(self.x0), *self.params.values()]
            starts = torch.cat([part.reshape(result.labels.numel(), -1) for part in parts], 1)
            return {"basins.png": lambda ax: plots.basins(starts, result.labels, ax)}
        if not isinstance(result, cdm.Section | cdm.Trajectory):
            return {}
        if self.params:
            return {"orbit_diagram.png": lambda ax: plots.orbit_diagram(result, self.params, ax)}
        if isinstance(result, cdm.Trajectory):
            return {"trajectory.png": lambda ax: plots.section(result, ax)}
        return {
            "section.png": lambda ax: plots.section(result, ax),
            "return_map.png": lambda ax: plots.return_map(result, ax),
        }


def run_structure(config: Config, folder: Path, field: FieldLike, x0: State) -> Structure:
    x0, params = _over_grid(x0, config.axes())
    options = config.options() | {"params": params}
    if config.job != "attractors":
        options.pop("seed")  # It still seeds the building of the model.
    result = _JOBS[config.job](config, folder, field, x0, options)
    return Structure(config.job, result, x0, params)


def read_data(config: Config, folder: Path) -> tuple[Tensor, float | None] | None:
    if config.data is None:
        return None
    return read_series(*locate_entry(config.data, folder), config.data_dt)


def run_comparison(
    config: Config,
    folder: Path,
    field: FieldLike,
    x0: State,
    data: tuple[Tensor, float | None] | None,
) -> cdm.Comparison:
    """Against data, the model runs as long as they do, unless the config says otherwise."""
    duration, is_map = config.duration, _is_map(field)
    reference: FieldLike | cdm.Series
    if data is None:
        assert config.reference is not None
        own = config.model_copy(update=dict(config.reference))
        reference = build_field(own, folder, tree_leaves(x0)[0].device)
        reference = cdm.Map(reference) if own.map and not _is_map(reference) else reference
    else:
        values, dt = data
        if dt is None and not is_map:
            raise ValueError(
                f"{config.data} has no column of times. Head one `t`, or give the time between two "
                "samples as --data-dt, or as data_dt in a config."
            )
        reference = cdm.Series(values, dt or 1.0)
        duration = duration or len(values) * (1 if is_map else reference.dt)
    assert duration is not None
    observe = _observe(config, folder, x0)
    return cdm.compare(
        field, reference, x0, duration, observe=observe, step=config.step, **config.options()
    )


def _trajectory(config: Config, folder: Path, field: FieldLike, x0: State, options: Any) -> Result:
    """The transient is left out. There is none by default."""
    assert config.duration is not None
    t0, transient = options.pop("t0", 0.0), options.pop("transient", 0.0)
    count = config.samples or (round(config.duration) + 1 if _is_map(field) else _SAMPLES)
    t = t0 + transient + torch.linspace(0, config.duration, count, dtype=torch.float64)
    t = t.round().unique() if _is_map(field) and config.duration.is_integer() else t
    first = 1 if transient else 0
    path = cdm.trajectory(
        field, x0, torch.cat([t.new_full((first,), t0), t]), seed=config.seed, **options
    )
    return cdm.Trajectory(path.t[first:], tree_map(lambda part: part[first:], path.x), path.status)


def _fixed_points(
    config: Config, folder: Path, field: FieldLike, x0: State, options: Any
) -> Result:
    return cdm.fixed_points(field, x0, t=options.pop("t0", None), **options)


def _periodic_orbit(
    config: Config, folder: Path, field: FieldLike, x0: State, options: Any
) -> Result:
    assert config.period is not None
    return cdm.periodic_orbit(field, x0, config.period, **options)


def _section(config: Config, folder: Path, field: FieldLike, x0: State, options: Any) -> Result:
    given = config.surface
    assert config.duration is not None and given is not None
    surface = _plane(given) if isinstance(given, Plane) else _function(given, config, folder, x0)
    return cdm.poincare_section(
        field, x0, config.duration, surface, direction=config.direction, **options
    )


def _attractors(config: Config, folder: Path, field: FieldLike, x0: State, options: Any) -> Result:
    assert config.duration is not None
    return cdm.attractors(
        field, x0, config.duration, observe=_observe(config, folder, x0), **options
    )


_JOBS = {
    "trajectory": _trajectory,
    "fixed_points": _fixed_points,
    "periodic_orbit": _periodic_orbit,
    "poincare_section": _section,
    "attractors": _attractors,
}


def _is_map(field: object) -> bool:
    return _is_map(field.f) if isinstance(field, cdm.Field) else isinstance(field, cdm.Map)


def _plane(plane: Plane) -> FieldLike:
    return lambda state: _flat(state)[plane.index] - plane.value


def _observe(config: Config, folder: Path, x0: State) -> FieldLike | None:
    observe = config.observe
    if isinstance(observe, list):
        return lambda state: torch.stack([_flat(state)[index] for index in observe])
    return None if observe is None else _function(observe, config, folder, x0)


def _function(name: str, config: Config, folder: Path, x0: State) -> FieldLike:
    return load_function(name, config, folder, tree_leaves(x0)[0].device)


def _flat(state: State) -> Tensor:
    return torch.cat([part.flatten() for part in tree_leaves(state)])


def _over_grid(x0: State, axes: dict[str, list[float]]) -> tuple[State, dict[str, Tensor]]:
    """Every start at every point of the grid, with the starts varying fastest."""
    if not axes:
        return x0, {}
    if all(part.ndim < 2 for part in tree_leaves(x0)):
        x0 = tree_map(lambda part: part[None], x0)
    lists = [torch.tensor(values, dtype=torch.float64) for values in axes.values()]
    *values, starts = torch.meshgrid(
        *lists, torch.arange(len(tree_leaves(x0)[0])).double(), indexing="ij"
    )
    params = {name: each.flatten() for name, each in zip(axes, values, strict=True)}
    return tree_map(lambda part: part[starts.flatten().long()], x0), params
