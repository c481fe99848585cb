"""A sweep's members with their checked settings, and how to run some of them."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.analysis.measurement import measure
from torchcdm.analysis.run import Run
from torchcdm.analysis.sizing import members_that_fit
from torchcdm.analysis.sweeps.identity import field_digests
from torchcdm.analysis.sweeps.members import Members
from torchcdm.compiler import Unfusable
from torchcdm.engines import Task, select_engine
from torchcdm.engines.selection import eager_seconds, warn_of_fallback
from torchcdm.engines.tangent import Tick
from torchcdm.errors import held_warnings
from torchcdm.fields import System
from torchcdm.io.formats.digests import digest
from torchcdm.io.formats.sweep import Chunk, Job, MemberResults
from torchcdm.methods import Solver

# So many members, spread over the grid, show whether the field can be compiled.
_TRIAL_MEMBERS = 16
# Where small chunks cost no speed, each rank gets so many, so that an interruption loses little.
_CHUNKS_PER_RANK = 16
# Below so many members, setting up a chunk costs a noticeable part of running it.
_SMALLEST_CHUNK = 256


@dataclass(frozen=True)
class SweepPlan:
    members: Members
    solver: Solver
    duration: float
    transient: float
    k: int
    t0: float
    seed: int

    def job(self) -> Job:
        """What a folder, or another rank, knows this sweep by."""
        system, x, axes = self.members.system, self.members.starts, self.members.axes
        params = {name: values for name, values in system.params.items() if name not in axes}
        digests = field_digests(system, x, self.t0, self.t0 + self.transient + self.duration)
        return Job(
            field=digests.calls,
            reach=digests.reach,
            starts=digest(x, *params.keys(), *params.values()),
            grid=digest(*axes.keys(), *axes.values()),
            names=list(axes),
            shape=list(self.members.shape),
            map=system.problem.name == "map",
            dtype=str(x.dtype).removeprefix("torch."),
            device=x.device.type,
            duration=self.duration,
            transient=self.transient,
            k=self.k,
            t0=self.t0,
            seed=self.seed,
            method=system.problem.method_name(self.solver),
            dt=self.solver.dt,
            rtol=self.solver.rtol,
            atol=self.solver.atol,
        )

    def with_method(self, method: str) -> "SweepPlan":
        return replace(self, solver=replace(self.solver, method=method))

    def with_engine(self, engine: str) -> "SweepPlan":
        return replace(self, solver=replace(self.solver, engine=engine))

    def why_not_fused(self) -> str | None:
        """Why the fused engine cannot run this sweep here. It warns if that will cost much."""
        total, span = len(self.members), self.transient + self.duration
        size = min(total, max(_TRIAL_MEMBERS, self.members.system.plan.size or 0))
        system, run = self._begin(torch.arange(size, device="cpu") * (total // size))
        fused = replace(self.solver, engine="fused")
        try:
            select_engine(
                system,
                Task(averaged=True),
                fused,
                run.state,
                self.t0,
                span,
                transient=self.transient,
            )
        except ValueError as error:
            reason = error.__cause__
            if not isinstance(reason, Unfusable) or self.solver.engine == "fused":
                raise
            all_members = replace(run.state, frame=run.state.frame[:1].expand(total, -1, -1))
            warn_of_fallback(reason, eager_seconds(system, fused, all_members, self.t0, span, 1))
            return str(reason)
        return None

    def chunk_size(self, ranks: int, saved: bool) -> int:
        """A number of members that fits in this rank's memory, and leaves work for the others."""
        x = self.members.starts
        size = math.ceil(len(self.members) / ranks)
        small_chunks_are_free = self.solver.engine == "fused" and x.device.type == "cpu"
        if small_chunks_are_free and (saved or ranks > 1):
            size = min(size, max(math.ceil(size / _CHUNKS_PER_RANK), _SMALLEST_CHUNK))
        return min(size, members_that_fit(self.members.system, x, self.t0, self.k))

    def run(self, start: int, stop: int, tick: Tick) -> Chunk:
        with held_warnings() as messages:
            system, run = self._begin(torch.arange(start, stop, device="cpu"))
            spectrum = measure(system, run, self.duration, tick=tick).spectrum
        results = MemberResults(
            exponents=spectrum.exponents.cpu(),
            stderr=spectrum.stderr.cpu(),
            status=spectrum.status.cpu(),
            kaplan_yorke=spectrum.kaplan_yorke.cpu(),
        )
        distinct = list(dict.fromkeys(messages))
        return Chunk(
            start=start, stop=stop, engine=spectrum.engine, warnings=distinct, results=results
        )

    def _begin(self, numbers: Tensor) -> tuple[System, Run]:
        system, x = self.members.take(numbers)
        return system, Run.start(system, x, self.solver, self.k, self.t0, self.seed, self.transient)
