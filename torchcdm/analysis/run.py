"""Everything that a long run needs in order to go on."""

from dataclasses import asdict, dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.engines import Solver, Tangent
from torchcdm.engines.orthonormal import random_frame
from torchcdm.fields import System
from torchcdm.fields.layout import Layout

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
    fingerprint: Tensor  # The field's value at the last state, to notice another field.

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
        return cls(*settings, state, sums.new_zeros(0), sums, sums[0], x)

    @property
    def t(self) -> float:
        """The time that the run has reached."""
        return self.t0 + self.transient + float(self.times[-1]) if len(self.times) else self.t0

    def thinned(self) -> "Run":
        """With its history cut to a bounded number of evenly spread times."""
        if len(self.times) <= _MOST_HISTORY + 1:
            return self
        even = torch.linspace(
            0, self.times[-1], _MOST_HISTORY + 1, dtype=torch.float64, device="cpu"
        )
        kept = torch.searchsorted(self.times, even).clamp(max=len(self.times) - 1).unique()
        return replace(self, times=self.times[kept], sums=self.sums[kept])

    def to(self, device: torch.device) -> "Run":
        state = Tangent(*(getattr(self.state, f.name).to(device) for f in fields(Tangent)))
        params = {name: values.to(device) for name, values in self.params.items()}
        return replace(self, state=state, params=params, fingerprint=self.fingerprint.to(device))

    def flatten(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """As settings that JSON can hold, and named tensors."""
        settings = {
            "layout": asdict(self.layout),
            "solver": asdict(self.solver),
            "params": list(self.params),
            **{name: getattr(self, name) for name in _NUMBERS},
        }
        tensors = {field.name: getattr(self.state, field.name) for field in fields(Tangent)}
        tensors |= {name: getattr(self, name) for name in _TENSORS}
        return settings, tensors | {f"param{i}": v for i, v in enumerate(self.params.values())}

    @classmethod
    def unflatten(cls, settings: dict[str, Any], tensors: dict[str, Any]) -> "Run":
        shapes = tuple(map(tuple, settings["layout"]["shapes"]))
        return cls(
            layout=Layout(**(settings["layout"] | {"shapes": shapes})),
            solver=Solver(**settings["solver"]),
            params={name: tensors[f"param{i}"] for i, name in enumerate(settings["params"])},
            state=Tangent(*(tensors[field.name] for field in fields(Tangent))),
            **{name: settings[name] for name in _NUMBERS},
            **{name: tensors[name] for name in _TENSORS},
        )


_NUMBERS = ("seed", "t0", "transient")
_TENSORS = ("times", "sums", "lost", "fingerprint")
