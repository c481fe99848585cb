"""The file that `Spectrum.save` writes: results, and what is needed to resume their run.

The header is a `Header`. The arrays are the fields of `Results`, and, with `run_` before their
names, those of `Progress` and `FieldValues` and the values of the params as `param0`, `param1`, ...
A sweep's grid is `axis0`, `axis1`, ... The arrays of a `StoredCheckpoint` begin with `checkpoint_`.

Version 2 names the kind of problem and the method in effect, and holds the field's values at many
points. Version 1 held them at the last state only.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchcdm.aliases import PathLike
from torchcdm.io.formats.archive import (
    Archive,
    DamagedFile,
    RawHeader,
    parse_header,
    read_archive,
    write_archive,
)
from torchcdm.io.formats.defaults import method_of_version_1
from torchcdm.io.formats.documents import Provenance, Setting

FORMAT = "torchcdm spectrum"
VERSION = 2

_RUN_PREFIX = "run_"
_STATE_PREFIX = "checkpoint_state_"
_RECORDED_PREFIX = "checkpoint_recorded_"
_GROWTH = "checkpoint_growth"
_SETTLED_FRAME = "checkpoint_settled_frame"


@dataclass(frozen=True, kw_only=True)
class StateForm:
    """How the user wrote a state."""

    shapes: tuple[tuple[int, ...], ...]  # Of each part, for one member.
    is_tuple: bool
    batched: bool


@dataclass(frozen=True, kw_only=True)
class SolverSettings:
    method: str | None  # The one in effect, even if it was a default. A map has none.
    dt: float | None
    rtol: float | None
    atol: float | None
    engine: str  # The one that was asked for, which may be "auto".


@dataclass(frozen=True, kw_only=True)
class RunSettings:
    layout: StateForm
    solver: SolverSettings
    params: list[str]
    seed: int
    t0: float
    transient: float
    problem: str | None = None  # Its name. If it is None, there are no `FieldValues`.


@dataclass(frozen=True, kw_only=True)
class Place:
    """Where a call that keeps a checkpoint stands, among its transient and its blocks of time."""

    call: dict[str, Setting]  # Its arguments, or digests of them.
    finished: int  # How many of those intervals are behind it.
    covered: float  # How much of the next one is.
    times: list[float]  # Of the states that it has recorded.


@dataclass(frozen=True, kw_only=True)
class Header:
    engine: str  # The one that was used.
    run: RunSettings | None  # A sweep's result has none.
    grid: tuple[str, ...] = ()  # The names of a sweep's axes.
    provenance: Provenance | None = None
    checkpoint: Place | None = None


@dataclass(frozen=True, kw_only=True)
class Results:
    """As in `Spectrum`."""

    exponents: Tensor
    stderr: Tensor
    status: Tensor
    kaplan_yorke: Tensor
    history: Tensor
    history_t: Tensor


@dataclass(frozen=True, kw_only=True)
class Progress:
    """Where the run stands. These arrays always have a batch axis."""

    x: Tensor  # (B, n)
    frame: Tensor  # (B, n, k), orthonormal.
    coefficients: Tensor  # (B, k, 0)
    status: Tensor  # (B,)
    control: Tensor  # (B, 4): next step, longest step, steps between factorings, peak of |x|.
    times: Tensor  # (H,), from 0 at the end of the transient.
    sums: Tensor  # (H, B, k), each column's log growth up to those times.
    lost: Tensor  # (B, k), how often one step of a map flattened each column to round-off.
    # (2, B, k), only under noise: what steps twice as long add to `sums`, and the variance of that.
    step_gap: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class FieldValues:
    """What the field gave at L points for each member, by which it is known again."""

    landmark_times: Tensor  # (L,)
    landmark_x: Tensor  # (L, B, n)
    landmark_v: Tensor  # (L, B, n)
    landmark_values: Tensor  # (L, B, 2n), f and Av. NaN where they are not known.
    input_sums: Tensor  # (S, 2), a weighted sum and the norm of each stretch of a map's inputs.


@dataclass(frozen=True, kw_only=True)
class StoredRun:
    settings: RunSettings
    params: list[Tensor]  # In the order of their names in `settings`.
    progress: Progress
    field: FieldValues | None

    def arrays(self) -> dict[str, Tensor]:
        arrays = {name: array for name, array in vars(self.progress).items() if array is not None}
        if self.field is not None:
            arrays.update(vars(self.field))
        for index, values in enumerate(self.params):
            arrays[f"param{index}"] = values
        return arrays


@dataclass(frozen=True, kw_only=True)
class StoredCheckpoint:
    place: Place
    growth: Tensor  # The engine's sums over each interval that has been begun.
    settled_frame: Tensor  # At the end of the transient, once that is behind it.
    state: dict[str, Tensor]  # The present one, with the first five names of `Progress`.
    recorded: dict[str, Tensor]  # The same, with a leading axis of time.

    def arrays(self) -> dict[str, Tensor]:
        own = {_GROWTH: self.growth, _SETTLED_FRAME: self.settled_frame}
        state = _with_prefix(_STATE_PREFIX, self.state)
        return own | state | _with_prefix(_RECORDED_PREFIX, self.recorded)


@dataclass(frozen=True, kw_only=True)
class StoredSpectrum:
    results: Results
    engine: str
    run: StoredRun | None
    grid: dict[str, Tensor]
    provenance: Provenance | None
    checkpoint: StoredCheckpoint | None = None


def write_spectrum(path: PathLike, stored: StoredSpectrum) -> None:
    run, checkpoint = stored.run, stored.checkpoint
    header = Header(
        engine=stored.engine,
        run=None if run is None else run.settings,
        grid=tuple(stored.grid),
        provenance=stored.provenance,
        checkpoint=None if checkpoint is None else checkpoint.place,
    )
    arrays = dict(vars(stored.results))
    arrays |= {f"axis{index}": values for index, values in enumerate(stored.grid.values())}
    if run is not None:
        arrays |= _with_prefix(_RUN_PREFIX, run.arrays())
    if checkpoint is not None:
        arrays |= checkpoint.arrays()
    write_archive(path, FORMAT, Archive(VERSION, asdict(header), arrays))


def read_spectrum(path: PathLike) -> StoredSpectrum:
    """A file of any version, in the present schema."""
    archive = read_archive(path, FORMAT, VERSION)
    arrays = archive.arrays
    try:
        header = parse_header(Header, archive.header)
        run = None
        if header.run is not None:
            run = parse_run(archive.version, archive.header["run"], _after(_RUN_PREFIX, arrays))
        return StoredSpectrum(
            results=_gather(Results, arrays),
            engine=header.engine,
            run=run,
            grid={name: _array(f"axis{index}", arrays) for index, name in enumerate(header.grid)},
            provenance=header.provenance,
            checkpoint=None
            if header.checkpoint is None
            else _checkpoint(header.checkpoint, arrays),
        )
    except DamagedFile as error:
        raise DamagedFile(f"{path} is damaged: {error}.") from None


def _checkpoint(place: Place, arrays: Mapping[str, Tensor]) -> StoredCheckpoint:
    return StoredCheckpoint(
        place=place,
        growth=_array(_GROWTH, arrays),
        settled_frame=_array(_SETTLED_FRAME, arrays),
        state=_after(_STATE_PREFIX, arrays),
        recorded=_after(_RECORDED_PREFIX, arrays),
    )


def _with_prefix(prefix: str, arrays: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {prefix + name: array for name, array in arrays.items()}


def _after(prefix: str, arrays: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Those whose names have the prefix, by the rest of their names."""
    names = [name for name in arrays if name.startswith(prefix)]
    return {name.removeprefix(prefix): arrays[name] for name in names}


def parse_run(version: int, header: RawHeader, arrays: Mapping[str, Tensor]) -> StoredRun:
    """A run of any version, in the present schema. The arrays' names have no prefix."""
    settings = parse_header(RunSettings, header)
    run = StoredRun(
        settings=settings,
        params=[_array(f"param{index}", arrays) for index in range(len(settings.params))],
        progress=_gather(Progress, arrays),
        field=None if settings.problem is None else _gather(FieldValues, arrays),
    )
    if version == 1:
        return _from_version_1(run, _array("fingerprint", arrays))
    return run


def parse_pickled_run(state: dict[str, Any]) -> StoredRun:
    """From the state of a pickled run: its `version`, its `settings` as a dict, and its `arrays`.

    Before version 2 a pickle held the run's own attributes, whose names were those of the file.
    """
    if "version" in state:
        return parse_run(state["version"], state["settings"], state["arrays"])
    settings = {name: state[name] for name in ("seed", "t0", "transient")}
    settings["layout"] = vars(state["layout"])
    settings["solver"] = vars(state["solver"])
    settings["params"] = list(state["params"])
    arrays = {name: state[name] for name in ("times", "sums", "lost", "fingerprint")}
    arrays.update(vars(state["state"]))
    arrays.update({f"param{i}": values for i, values in enumerate(state["params"].values())})
    return parse_run(1, settings, arrays)


_Arrays = TypeVar("_Arrays", Results, Progress, FieldValues)


def _gather(schema: type[_Arrays], arrays: Mapping[str, Tensor]) -> _Arrays:
    wanted = [f.name for f in fields(schema) if f.default is not None or f.name in arrays]
    return schema(**{name: _array(name, arrays) for name in wanted})


def _array(name: str, arrays: Mapping[str, Tensor]) -> Tensor:
    if name not in arrays:
        raise DamagedFile(f"it lacks {name!r}")
    return arrays[name]


def _from_version_1(run: StoredRun, last_values: Tensor) -> StoredRun:
    """Version 1 names neither the kind of problem, nor a method that was the default."""
    settings, progress = run.settings, run.progress
    solver = settings.solver
    finite = progress.x.isfinite().all(1)

    # A map takes no solver options, and a flow has a longest step, whether given or found.
    has_options = any([solver.method, solver.dt, solver.rtol, solver.atol])
    is_flow = has_options or bool(progress.control[finite, 1].any())
    if is_flow:
        solver = replace(solver, method=solver.method or method_of_version_1(solver.dt))
        settings = replace(settings, solver=solver)
    if not finite.any():  # Every member has failed, and nothing was kept of the field.
        return replace(run, settings=settings)

    end = settings.t0 + settings.transient + float(progress.times[-1])
    last_call = end if is_flow else end - 1
    settings = replace(settings, problem="flow" if is_flow else "map")
    return replace(run, settings=settings, field=_one_landmark(progress, last_call, last_values))


def _one_landmark(progress: Progress, t: float, last_values: Tensor) -> FieldValues:
    """From f and Av at the last state: of every member, or of the first and last finite ones."""
    size, n = progress.x.shape
    finite = progress.x.isfinite().all(1)
    members = slice(None) if len(last_values) == size else finite.nonzero()[[0, -1], 0]
    values = progress.x.new_full((size, 2 * n), torch.nan)
    values[members] = last_values
    return FieldValues(
        landmark_times=progress.times.new_tensor([t]),
        landmark_x=progress.x.nan_to_num(1)[None],
        landmark_v=progress.frame[None, :, :, 0].nan_to_num(1),
        landmark_values=values.where(finite[:, None], torch.nan)[None],
        input_sums=progress.times.new_zeros(0, 2),
    )
