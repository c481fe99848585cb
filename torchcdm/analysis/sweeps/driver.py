"""Take in a sweep's finished chunks, and share out the rest among the ranks."""

import os
import time
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Unpack

import torch

from torchcdm.aliases import ArrayLike, FieldLike, Params, PathLike, StartLike
from torchcdm.analysis.lyapunov import default_transient
from torchcdm.analysis.measurement import warn_of_doubts
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.provenance import provenance_of
from torchcdm.analysis.ranks import Team, join
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.sweeps.members import read_members
from torchcdm.analysis.sweeps.pace import Pace, TimedPace
from torchcdm.analysis.sweeps.plan import SweepPlan
from torchcdm.analysis.sweeps.results import Results
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.errors import checked_keywords, integer, number, warn
from torchcdm.fields import own_modes
from torchcdm.fields.histories import present_of
from torchcdm.fields.layout import home
from torchcdm.fields.tracing import tensors_in
from torchcdm.io.formats.defaults import method_of_version_1
from torchcdm.io.formats.sweep import Chunk, Folder, Job, differences
from torchcdm.methods import Solver, SolverOptions


@checked_keywords
@torch.no_grad()
@own_modes()
def sweep(
    field: FieldLike,
    x0: StartLike,
    duration: float,
    grid: Mapping[str, ArrayLike],
    *,
    out: PathLike | None = None,
    chunk: int | None = None,
    transient: float | None = None,
    k: int | None = None,
    params: Params | None = None,
    t0: float = 0.0,
    seed: int = 0,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Spectrum:
    """The Lyapunov spectrum from every start at every point of a grid of parameters.

    Each member is a run of `lyapunov_spectrum`, which finds λᵢ = Σ ln Rᵢᵢ / duration by the QR
    method of Benettin and co-workers (1980). Under torchrun every rank must make this call: they
    share out the chunks, and each gets the whole result.

    Args:
        field: a function or module f(t, x) or f(x), a `Map`, a `Hybrid`, an `SDE` or a `Delay`.
        x0: one state (n,), or a batch (B, n). Every start runs at every point of the grid.
        duration: the time, or the number of steps, over which to average.
        grid: the values of each parameter, buffer, attribute or keyword to vary.
        out: a folder for finished chunks. The same call carries on from them; another is refused.
        chunk: how many members to run at a time. By default it is sized to the memory, and with
            `out` it may be smaller, so that an interruption loses little.
        transient: the time that comes first and is not counted. A tenth of `duration` by default.
        k: how many exponents; all by default.
        params: a value for each start, of a parameter that is not in the grid.
        t0: the time of `x0`.
        seed: of the first frame, which every member shares, and of any noise.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, as in `SolverOptions`.

    Returns:
        A `Spectrum` with its `grid`, and no history. For a grid with G₁, G₂, … values on its axes,
        `exponents` and `stderr` are (G₁, G₂, …, B, k), and `status` and `kaplan_yorke` are
        (G₁, G₂, …, B). For one state there is no axis B.

    Example:
        >>> result = sweep(lambda x, a=0.0: a * x, [0.0], 1, {"a": [-2, 3]})
        >>> [round(value, 5) for value in result.exponents[:, 0].tolist()]
        [-2.0, 3.0]
    """
    device = _device_of(field, x0)
    with join(device) as team, progress_bar(False if team.rank else progress, "Sweep") as tick:
        with team.together():
            folder = _read_folder(out)
            chunk = None if chunk is None else integer("chunk", chunk)
            options = Solver.parse(solver)
            t0 = number("t0", t0)
            seed = integer("seed", seed, 0)
            members = read_members(field, present_of(field, x0, t0), grid, params, t0, team.device)
            members = members.for_a_run(x0, t0, options, seed, k)
            system = members.system
            duration = system.span("duration", duration)
            transient = default_transient(system, transient, duration)
            system.require_inputs(t0, t0 + transient + duration)
            plan = SweepPlan(members, options, duration, transient, system.columns(k), t0, seed)
            results = Results(members.shape, plan.k, members.starts.dtype)
        plan = _complete(team, plan, folder, results, chunk, tick)
        tick(1)
    provenance = provenance_of(
        system, plan.solver, duration=duration, transient=transient, t0=t0, k=plan.k, seed=seed
    )
    axes = {name: values.to(device, copy=True) for name, values in members.axes.items()}
    spectrum = replace(results.spectrum(device), grid=axes, _provenance=provenance)
    for message in results.warnings.messages():
        warn(message)
    warn_of_doubts(spectrum, system, plan.solver)
    return spectrum


def _device_of(field: FieldLike, x0: StartLike) -> torch.device:
    for tensor in tensors_in(x0):
        return tensor.device
    return home(field, torch.device("cpu"))


def _read_folder(out: object) -> Folder | None:
    if out is None:
        return None
    if not isinstance(out, str | os.PathLike):
        raise TypeError(f"out must be the path of a folder, but got {out!r:.80}.")
    return Folder(Path(out).expanduser())


def _complete(
    team: Team,
    plan: SweepPlan,
    folder: Folder | None,
    results: Results,
    chunk_size: int | None,
    tick: Tick,
) -> SweepPlan:
    """Fill in the results: from the folder where it has them, and otherwise by running.

    Returns the plan that was followed, which has the folder's method.
    """
    if folder is None:
        if team.size > 1:
            _common_job(team, plan, chunk_size, saved=False)
        results.use_engine(_common_engine(team, plan, results.engine))
        _run_gaps(team, plan, results, chunk_size, tick, save=None)
        return plan

    job = _common_job(team, plan, chunk_size, saved=True)
    method = team.first(partial(_former_default_method, plan.solver, folder))
    if method is not None:
        plan = plan.with_method(method)
        job = replace(job, method=method)
    _take_in_folder(team, folder, job, results, plan.solver.engine)
    if not results.done.all():
        results.use_engine(_common_engine(team, plan, results.engine))
    starts, axes = plan.members.starts, plan.members.axes.values()
    team.first(partial(folder.write_job, job, results.engine, starts, axes))
    team.first(folder.discard_half_written)
    _run_gaps(team, plan, results, chunk_size, tick, save=partial(folder.write_chunk, job))
    return plan


def _common_job(team: Team, plan: SweepPlan, chunk_size: int | None, saved: bool) -> Job:
    """That of rank 0, once every rank is known to have made the same call."""
    with team.together():
        job = plan.job()
    # What a field can reach, such as a script's arguments, may well hold the rank.
    call = asdict(replace(job, reach=None))
    call.update(engine=plan.solver.engine, chunk=chunk_size, out=saved)
    for rank, other_call in enumerate(team.each(lambda: call)):
        if found := differences(call, other_call):
            raise ValueError(
                f"every rank must run the same sweep, but rank {rank} differs from rank "
                f"{team.rank} in {found}. If anything is drawn at random, seed it alike on all."
            )
    return team.first(lambda: job)


def _former_default_method(solver: Solver, folder: Folder) -> str | None:
    """The folder's method, if this very call selected it before the default changed."""
    former = method_of_version_1(solver.dt)
    if solver.method is not None or solver.name == former:
        return None
    stored = folder.job()
    return former if stored is not None and stored.method == former else None


def _take_in_folder(team: Team, folder: Folder, job: Job, results: Results, engine: str) -> None:
    """Add the finished chunks. Nothing is removed until the folder is known to be this job's."""
    names = team.first(folder.names)
    damaged = []
    for name, stored in zip(names, team.map(folder.read, names), strict=True):
        if stored is None:
            damaged.append(name)
            continue
        folder.require_same(job, stored.job, name)
        results.use_engine(stored.engine)
        if stored.chunk is not None:
            results.add(stored.chunk)
    if results.engine and engine not in ("auto", results.engine):
        raise ValueError(
            f"{folder.path} holds a sweep on the {results.engine} engine, so it cannot go on with "
            f"engine={engine!r}. Leave engine out, or choose another folder for out."
        )
    team.first(partial(folder.discard, damaged))


def _common_engine(team: Team, plan: SweepPlan, earlier: str) -> str:
    """The fused engine if every rank can run it, unless earlier chunks have settled the choice."""
    if "torchdiffeq" in (earlier, plan.solver.engine):
        return "torchdiffeq"
    reasons = [reason for reason in team.each(plan.why_not_fused) if reason]
    if not reasons:
        return "fused"
    if earlier:
        raise ValueError(
            f"the chunks in out are from the fused engine, which cannot run here, because "
            f"{reasons[0]}. Carry on where it can, or choose another folder."
        )
    return "torchdiffeq"


def _run_gaps(
    team: Team,
    plan: SweepPlan,
    results: Results,
    size: int | None,
    tick: Tick,
    save: Callable[[Chunk], None] | None,
) -> None:
    """Run the members that are not yet done, in chunks of this size if one is given."""
    plan = plan.with_engine(results.engine)
    pace = _pace(team, plan, size, saved=save is not None)
    total = len(plan.members)
    finished = int(results.done.sum())

    def run_chunk(gap: tuple[int, int]) -> tuple[Chunk, float]:
        (start, stop), began = gap, time.perf_counter()
        running = min((stop - start) * team.size, total - finished)
        chunk = plan.run(start, stop, part_of(tick, finished / total, running / total))
        if save is not None:
            save(chunk)
        return chunk, time.perf_counter() - began

    # Every rank hears the same times, so all choose the same gaps.
    for gaps in pace.rounds(results, team.size):
        for chunk, seconds in team.map(run_chunk, gaps):
            results.add(chunk)
            pace.note(chunk.stop - chunk.start, seconds)
            finished += chunk.stop - chunk.start


def _pace(team: Team, plan: SweepPlan, size: int | None, saved: bool) -> Pace:
    whole_batch = plan.members.system.plan.size or 1  # Some fields take nothing less.
    if size is not None:
        return Pace(max(size, whole_batch))
    most = min(team.each(partial(plan.chunk_size, team.size, saved=saved)))
    if saved and team.device.type != "cpu" and whole_batch == 1:
        return TimedPace(most)
    return Pace(max(most, whole_batch))
