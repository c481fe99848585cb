"""Everything that a long run needs in order to go on."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.fingerprint import Fingerprint
from torchcdm.engines import Tangent
from torchcdm.engines.frames import suited_to
from torchcdm.engines.orthonormal import random_frame
from torchcdm.fields import System
from torchcdm.fields.layout import Layout
from torchcdm.io.formats import spectrum as schema
from torchcdm.methods import Radau, Solver

# The running sums are kept at so many times at most: enough for a plot and for batch means.
_MOST_HISTORY = 128


@dataclass(frozen=True)
class Run:
    """A run between two calls. Its sums are in float64 on the CPU, in the frame's own order."""

    layout: Layout
    solver: Solver  # It names the method in effect, so a later default cannot change the run.
    params: dict[str, Tensor]
    seed: int
    t0: float
    transient: float
    state: Tangent
    times: Tensor  # (H,), the time since the transient. Empty until that has been run.
    sums: Tensor  # (H, B, k), the log growth up to each of those times.
    lost: Tensor  # (B, k), as in Growth.
    asked_engine: str  # The user's choice. A resumed run's solver names the engine it stays on.
    fingerprint: Fingerprint | None = None  # Only a run that can be resumed has one.
    step_gap: Tensor | None = None  # (2, B, k), as from `measure_gap`. Only noise gives one.

    @classmethod
    def start(
        cls,
        system: System,
        x: Tensor,
        solver: Solver,
        k: int,
        t0: float,
        seed: int,
        transient: float,
    ) -> "Run":
        """At the states x, with a random frame that every member shares."""
        system.problem.method(solver)  # It refuses options that this problem has no use for.
        zeros = torch.zeros(len(x), k, dtype=torch.float64, device="cpu")
        return cls(
            layout=system.layout,
            solver=system.problem.pinned(solver),
            params={name: values.detach().clone() for name, values in system.params.items()},
            seed=seed,
            t0=t0,
            transient=transient,
            state=Tangent.start(
                x.detach(), suited_to(system.problem, random_frame(system.n, k, seed, x))
            ),
            times=zeros.new_zeros(0),
            sums=zeros[None],
            lost=zeros,
            asked_engine=solver.engine,
        )

    def resumable(self, kind: str) -> "Run":
        """A new run of this kind of problem, set to keep its field's fingerprint."""
        return replace(self, fingerprint=Fingerprint.blank(kind, self.state.x))

    @property
    def k(self) -> int:
        return self.lost.shape[1]

    @property
    def is_implicit(self) -> bool:
        """Whether its steps may be too long for a column, which then counts as lost."""
        return isinstance(self.solver.scheme, Radau)

    @property
    def has_begun(self) -> bool:
        """Whether the transient is behind it."""
        return len(self.times) > 0

    @property
    def t(self) -> float:
        """The time that the run has reached."""
        if not self.has_begun:
            return self.t0
        return self.t0 + self.transient + float(self.times[-1])

    def difference_of(self, system: System) -> str | None:
        """In words, how this field differs from the run's own, if it can be seen to."""
        if self.fingerprint is None:
            return None
        try:
            return self.fingerprint.difference(system, self.t0, self.t)
        except Exception as error:  # It calls the field, at times and states that bind did not try.
            return f"it raised {type(error).__name__} where the run has been: {error}"

    def thinned(self) -> "Run":
        """With its history cut to a bounded number of evenly spread times."""
        if len(self.times) <= _MOST_HISTORY + 1:
            return self
        kept = evenly_spread(self.times, _MOST_HISTORY + 1)
        return replace(self, times=self.times[kept], sums=self.sums[kept])

    def to(self, device: torch.device) -> "Run":
        state = Tangent(*(getattr(self.state, part.name).to(device) for part in fields(Tangent)))
        params = {name: values.to(device) for name, values in self.params.items()}
        fingerprint = None if self.fingerprint is None else self.fingerprint.to(device)
        return replace(self, state=state, params=params, fingerprint=fingerprint)

    def to_stored(self) -> schema.StoredRun:
        layout, solver, state, fingerprint = self.layout, self.solver, self.state, self.fingerprint
        settings = schema.RunSettings(
            layout=schema.StateForm(
                shapes=layout.shapes, is_tuple=layout.is_tuple, batched=layout.batched
            ),
            solver=schema.SolverSettings(
                method=solver.method,
                dt=solver.dt,
                rtol=solver.rtol,
                atol=solver.atol,
                engine=self.asked_engine,
            ),
            params=list(self.params),
            seed=self.seed,
            t0=self.t0,
            transient=self.transient,
            problem=None if fingerprint is None else fingerprint.kind,
        )
        progress = schema.Progress(
            x=state.x,
            frame=state.frame,
            coefficients=state.coefficients,
            status=state.status,
            control=state.control,
            times=self.times,
            sums=self.sums,
            lost=self.lost,
            step_gap=self.step_gap,
        )
        return schema.StoredRun(
            settings=settings,
            params=list(self.params.values()),
            progress=progress,
            field=None if fingerprint is None else fingerprint.to_stored(),
        )

    @classmethod
    def from_stored(cls, stored: schema.StoredRun) -> "Run":
        settings, progress = stored.settings, stored.progress
        form, solver = settings.layout, settings.solver
        fingerprint = None
        if settings.problem is not None and stored.field is not None:
            fingerprint = Fingerprint.from_stored(settings.problem, stored.field)
        return cls(
            layout=Layout(shapes=form.shapes, is_tuple=form.is_tuple, batched=form.batched),
            solver=Solver(
                method=solver.method,
                dt=solver.dt,
                rtol=solver.rtol,
                atol=solver.atol,
                engine=solver.engine,
            ),
            params=dict(zip(settings.params, stored.params, strict=True)),
            seed=settings.seed,
            t0=settings.t0,
            transient=settings.transient,
            state=Tangent(
                x=progress.x,
                frame=progress.frame,
                coefficients=progress.coefficients,
                status=progress.status,
                control=progress.control,
            ),
            times=progress.times,
            sums=progress.sums,
            lost=progress.lost,
            asked_engine=solver.engine,
            fingerprint=fingerprint,
            step_gap=progress.step_gap,
        )

    def __getstate__(self) -> dict[str, object]:
        """A pickle holds what a file does, and so names none of the classes of a run's parts."""
        stored = self.to_stored()
        settings = asdict(stored.settings)
        return {"version": schema.VERSION, "settings": settings, "arrays": stored.arrays()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(Run.from_stored(schema.parse_pickled_run(state))))


def evenly_spread(times: Tensor, count: int) -> Tensor:
    """The places of at most `count` of these rising times, with the first and the last."""
    even = torch.linspace(times[0], times[-1], count, dtype=torch.float64, device="cpu")
    return torch.searchsorted(times, even).clamp(max=len(times) - 1).unique()
