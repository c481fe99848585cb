"""Take in a sweep's finished chunks, and share out the rest among the ranks."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchcdm.analysis.lyapunov import default_transient, warn_of_doubts
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.ranks import Team, join
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.sweeps.chunks import Chunk, Folder, Job, Results, differences
from torchcdm.analysis.sweeps.members import Sweep, read_members
from torchcdm.engines.tangent import Tick
from torchcdm.errors import integer, number, warn
from torchcdm.fields import own_modes
from torchcdm.fields.layout import home
from torchcdm.fields.tracing import tensors_in
from torchcdm.methods import Solver


@torch.no_grad()
@own_modes()
def sweep(
    field: Any,
    x0: Any,
    duration: float,
    grid: Mapping[str, Any],
    *,
    out: str | os.PathLike[str] | None = None,
    chunk: int | None = None,
    transient: float | None = None,
    k: int | None = None,
    params: Mapping[str, Any] | None = None,
    t0: float = 0.0,
    seed: int = 0,
    progress: bool | None = None,
    **solver: Any,
) -> Spectrum:
    """The Lyapunov spectrum from every start at every point of a grid of parameters.

    The result's leading axes are those of `grid`, followed by the batch of starts if there is
    one. It keeps no history. Under torchrun every rank must make this call: they share out the
    chunks, and each gets the whole result.

    Args:
        grid: the values of each parameter, buffer, attribute or keyword to vary.
        out: a folder for finished chunks. The same call carries on from them; another is refused.
        chunk: how many members to run at a time. By default it is sized to the memory.

    The other arguments are those of `lyapunov_spectrum`.

    >>> result = sweep(lambda x, a=0.0: a * x, [0.0], 1, {"a": [-2, 3]})
    >>> [round(value, 5) for value in result.exponents[:, 0].tolist()]
    [-2.0, 3.0]
    """
    given = next(tensors_in(x0), None)
    device = home(field, torch.device("cpu")) if given is None else given.device
    with join(device) as team, progress_bar(False if team.rank else progress, "Sweep") as show:
        with team.together():
            if not isinstance(out, str | os.PathLike | None):
                raise TypeError(f"out must be the path of a folder, but got {out!r:.80}.")
            chunk = None if chunk is None else integer("chunk", chunk)
            options, t0, seed = Solver.parse(solver), number("t0", t0), integer("seed", seed, 0)
            members = read_members(field, x0, grid, params, t0, team.device)
            system = members.system
            duration = system.span("duration", duration)
            transient = default_transient(system, transient, duration)
            system.require_inputs(t0, t0 + transient + duration)
            plan = Sweep(members, options, duration, transient, system.columns(k), t0, seed)
            results = Results(members.shape, plan.k, members.starts.dtype)
            job = plan.identity() if out is not None or team.size > 1 else {}
        # What a field can reach, such as a script's arguments, may well hold the rank.
        own = {"reach": None, "engine": options.engine, "chunk": chunk, "out": out is not None}
        _require_same(team, job | own)
        job = team.first(job.copy)
        folder = None if out is None else Folder(Path(out).expanduser(), job)
        if folder is not None:
            _reopen(team, folder, results, options.engine)
        if not results.done.all():
            results.engine = _one_engine(team, plan, results.engine)
        if folder is not None:
            team.first(partial(folder.describe, results.engine, members.arrays()))
        _finish(team, plan, folder, results, chunk, show)
        show(1)
    spectrum = results.spectrum(device)
    for message in results.warnings.values():
        warn(message)
    warn_of_doubts(spectrum)
    return spectrum


def _require_same(team: Team, job: Job) -> None:
    for rank, other in enumerate(team.each(lambda: job)):
        if found := differences(job, other):
            raise ValueError(
                f"every rank must run the same sweep, but rank {rank} differs from rank "
                f"{team.rank} in {found}. If anything is drawn at random, seed it alike on all."
            )


def _reopen(team: Team, folder: Folder, results: Results, engine: str) -> None:
    """Take in the finished chunks. Nothing is removed until the folder is known to be ours."""
    names, damaged = team.first(folder.names), []
    for name, chunk in zip(names, team.map(folder.read, names), strict=True):
        if chunk is None:
            damaged.append(name)
        else:
            results.add(chunk)
    if results.engine and engine not in ("auto", results.engine):
        raise ValueError(
            f"{folder.path} holds a sweep on the {results.engine} engine, so it cannot go on with "
            f"engine={engine!r}. Leave engine out, or choose another folder for out."
        )
    team.first(partial(folder.discard, damaged))


def _finish(
    team: Team, plan: Sweep, folder: Folder | None, results: Results, size: int | None, show: Tick
) -> None:
    """Run the members that are not yet done."""
    plan = replace(plan, solver=replace(plan.solver, engine=results.engine))
    size = size or min(team.each(partial(plan.chunk, team.size, folder is not None)))
    size = max(size, plan.members.system.plan.size or 1)  # Some fields take only a whole batch.
    total, finished = len(plan.members), int(results.done.sum())

    def work(span: tuple[int, int]) -> Chunk:
        at_once = min((span[1] - span[0]) * team.size, total - finished)
        chunk = plan.run(*span, lambda fraction: show((finished + fraction * at_once) / total))
        if folder is not None:
            folder.write(chunk)
        return chunk

    for chunk in team.map(work, list(results.gaps(size))):
        results.add(chunk)
        finished += chunk.stop - chunk.start


def _one_engine(team: Team, plan: Sweep, earlier: str) -> str:
    """The fused engine if every rank can run it, unless earlier chunks have settled the choice."""
    if "torchdiffeq" in (earlier, plan.solver.engine):
        return "torchdiffeq"
    reason = next(filter(None, team.each(plan.obstacle)), None)
    if reason and earlier:
        raise ValueError(
            f"the chunks in out are from the fused engine, which cannot run here, because "
            f"{reason}. Carry on where it can, or choose another folder."
        )
    return "torchdiffeq" if reason else "fused"
