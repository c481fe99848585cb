"""Everything that a long run needs in order to go on."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.fingerprint import Fingerprint, Landmarks
from torchcdm.engines import Tangent
from torchcdm.engines.orthonormal import random_frame
from torchcdm.fields import System
from torchcdm.fields.layout import Layout
from torchcdm.methods import Solver
from torchcdm.problems import Flow, IteratedMap

_MOST_HISTORY = 128


@dataclass(frozen=True)
class Run:
    """A run between two calls. Its sums are in float64 on the CPU, in the frame's own order."""

    layout: Layout
    solver: Solver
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
        state = Tangent.start(x.detach(), random_frame(system.n, k, seed, x))
        sums = torch.zeros(1, len(x), k, dtype=torch.float64, device="cpu")
        params = {name: values.detach().clone() for name, values in system.params.items()}
        settings = (system.layout, solver, params, seed, t0, transient)
        return cls(*settings, state, sums.new_zeros(0), sums, sums[0], solver.engine)

    def resumable(self, kind: str) -> "Run":
        """A new run, set to keep its field's fingerprint."""
        return replace(self, fingerprint=Fingerprint.blank(kind, self.state.x))

    @property
    def t(self) -> float:
        """The time that the run has reached."""
        return self.t0 + self.transient + float(self.times[-1]) if len(self.times) else self.t0

    def thinned(self) -> "Run":
        """With its history cut to a bounded number of evenly spread times."""
        if len(self.times) <= _MOST_HISTORY + 1:
            return self
        kept = evenly_spread(self.times, _MOST_HISTORY + 1)
        return replace(self, times=self.times[kept], sums=self.sums[kept])

    def to(self, device: torch.device) -> "Run":
        state = Tangent(*(getattr(self.state, f.name).to(device) for f in fields(Tangent)))
        params = {name: values.to(device) for name, values in self.params.items()}
        fingerprint = self.fingerprint and self.fingerprint.to(device)
        return replace(self, state=state, params=params, fingerprint=fingerprint)

    def flatten(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As settings that JSON can hold, and named tensors."""
        settings = {
            "layout": asdict(self.layout),
            "solver": asdict(self.solver),
            "params": list(self.params),
            **{name: getattr(self, name) for name in _PLAIN},
        }
        tensors = {field.name: getattr(self.state, field.name) for field in fields(Tangent)}
        tensors |= {name: getattr(self, name) for name in _TENSORS}
        if self.fingerprint is not None:
            settings["discrete"] = self.fingerprint.kind == "map"
            landmarks = self.fingerprint.landmarks
            tensors |= {f"landmark_{name}": getattr(landmarks, name) for name in _LANDMARKS}
            tensors["input_sums"] = self.fingerprint.inputs
        return settings, tensors | {f"param{i}": v for i, v in enumerate(self.params.values())}

    @classmethod
    def unflatten(cls, settings: dict[str, Any], tensors: dict[str, Any]) -> "Run":
        shapes = tuple(map(tuple, settings["layout"]["shapes"]))
        fingerprint = None
        if "discrete" in settings:
            landmarks = Landmarks(*(tensors[f"landmark_{name}"] for name in _LANDMARKS))
            kind = "map" if settings["discrete"] else "flow"
            fingerprint = Fingerprint(kind, landmarks, tensors["input_sums"])
        return cls(
            layout=Layout(**(settings["layout"] | {"shapes": shapes})),
            solver=Solver(**settings["solver"]),
            params={name: tensors[f"param{i}"] for i, name in enumerate(settings["params"])},
            state=Tangent(*(tensors[field.name] for field in fields(Tangent))),
            fingerprint=fingerprint,
            **{name: settings[name] for name in _PLAIN},
            **{name: tensors[name] for name in _TENSORS},
        )

    @classmethod
    def unflatten_version_1(cls, settings: dict[str, Any], tensors: dict[str, Any]) -> "Run":
        run = cls.unflatten(settings | {"asked_engine": settings["solver"]["engine"]}, tensors)
        return replace(run, fingerprint=_fingerprint_from_version_1(run, tensors["fingerprint"]))

    def __setstate__(self, state: dict[str, object]) -> None:
        """A pickle may hold the fields of version 1."""
        vars(self).update(state)
        if isinstance(values := state["fingerprint"], Tensor):
            fingerprint = _fingerprint_from_version_1(self, values)
            vars(self).update(asked_engine=self.solver.engine, fingerprint=fingerprint)


_PLAIN = ("seed", "t0", "transient", "asked_engine")
_TENSORS = ("times", "sums", "lost")
_LANDMARKS = ("times", "x", "v", "values")


def evenly_spread(times: Tensor, count: int) -> Tensor:
    """The places of at most `count` of these rising times, with the first and the last."""
    even = torch.linspace(times[0], times[-1], count, dtype=torch.float64, device="cpu")
    return torch.searchsorted(times, even).clamp(max=len(times) - 1).unique()


def _fingerprint_from_version_1(run: Run, known: Tensor) -> Fingerprint | None:
    """Version 1 has f and Av at the last state: of every member, or of the outer finite ones."""
    x, solver = run.state.x, run.solver
    finite = x.isfinite().all(1)
    if not finite.any():
        return None
    # It does not say whether the field was a Map, but a flow has a longest step, given or found.
    has_step = solver.method or solver.dt or run.state.control[finite, 1].any()
    problem = Flow() if has_step else IteratedMap()
    values = x.new_full((len(x), 2 * x.shape[1]), torch.nan)
    values[slice(None) if len(known) == len(x) else finite.nonzero()[[0, -1], 0]] = known
    landmarks = Landmarks(
        times=run.times.new_tensor([problem.last_call(run.t)]),
        x=x.nan_to_num(1)[None],
        v=run.state.frame[None, :, :, 0].nan_to_num(1),
        values=values.where(finite[:, None], torch.nan)[None],
    )
    return replace(Fingerprint.blank(problem.name, x), landmarks=landmarks)
