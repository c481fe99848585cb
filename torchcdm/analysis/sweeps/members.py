"""The members of a sweep: every start at every point of a grid, made only when they are wanted."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchcdm.analysis.lyapunov import measure
from torchcdm.analysis.run import Run
from torchcdm.analysis.sizing import members_that_fit
from torchcdm.analysis.sweeps.chunks import RESULTS, Chunk
from torchcdm.analysis.sweeps.identity import digest, field_digests
from torchcdm.engines import Task, select_engine
from torchcdm.engines.fused import Unfusable
from torchcdm.engines.selection import eager_seconds, warn_of_fallback
from torchcdm.engines.tangent import Tick
from torchcdm.errors import held_warnings
from torchcdm.fields import System, bind
from torchcdm.fields.layout import as_tensor, read_state
from torchcdm.methods import Solver

_SAMPLE = 16
_SAVES = 16  # Chunks for each rank, where small chunks cost no speed.
_LEAST_CHUNK = 256


@dataclass(frozen=True)
class Members:
    """They are numbered in the C order of `shape`: the grid's axes, then the batch of starts."""

    system: System  # Of the starts, at one point of the grid.
    starts: Tensor
    axes: dict[str, Tensor]
    shape: tuple[int, ...]

    def __len__(self) -> int:
        return math.prod(self.shape)

    def take(self, numbers: Tensor) -> tuple[System, Tensor]:
        """The system and the states of these members."""
        numbers = numbers.to(self.starts.device)
        rows, point = numbers % len(self.starts), numbers // len(self.starts)
        system = self.system.select(rows)
        params = dict(system.params)
        for name, values in reversed(self.axes.items()):
            params[name], point = values[point % len(values)], point // len(values)
        layout = replace(system.layout, batched=True)
        return replace(system, params=params, layout=layout), self.starts[rows]

    def arrays(self) -> dict[str, Tensor]:
        return {"x0": self.starts} | {f"axis{i}": v for i, v in enumerate(self.axes.values())}


@dataclass(frozen=True)
class Sweep:
    """The members with their checked settings, and how to run some of them."""

    members: Members
    solver: Solver
    duration: float
    transient: float
    k: int
    t0: float
    seed: int

    def identity(self) -> dict[str, Any]:
        members, system, x = self.members, self.members.system, self.members.starts
        own = {name: v for name, v in system.params.items() if name not in members.axes}
        return {
            **field_digests(system, x, self.t0, self.t0 + self.transient + self.duration),
            "starts": digest(x, *own, *own.values()),
            "grid": digest(*members.axes, *members.axes.values()),
            "names": list(members.axes),
            "shape": list(members.shape),
            "map": system.problem.name == "map",
            "dtype": str(x.dtype).removeprefix("torch."),
            "device": x.device.type,
            **{name: getattr(self, name) for name in ("duration", "transient", "k", "t0", "seed")},
            **{name: v for name, v in asdict(self.solver).items() if name != "engine"},
            "method": system.problem.method_name(self.solver),
        }

    def begin(self, numbers: Tensor) -> tuple[System, Run]:
        system, x = self.members.take(numbers)
        return system, Run.start(system, x, self.solver, self.k, self.t0, self.seed, self.transient)

    def obstacle(self) -> str | None:
        """Why the fused engine cannot run this sweep here. It warns if that will cost much."""
        total, span = len(self.members), self.transient + self.duration
        size = min(total, max(_SAMPLE, self.members.system.plan.size or 0))
        system, run = self.begin(torch.arange(size, device="cpu") * (total // size))
        try:
            fused = replace(self.solver, engine="fused")
            select_engine(system, Task(), fused, run.state, self.t0, span)
        except ValueError as error:
            reason = error.__cause__
            if not isinstance(reason, Unfusable) or self.solver.engine == "fused":
                raise
            whole = replace(run.state, frame=run.state.frame[:1].expand(total, -1, -1))
            warn_of_fallback(reason, eager_seconds(system, fused, whole, self.t0, span, 1))
            return str(reason)
        return None

    def chunk(self, ranks: int, saved: bool) -> int:
        """A number of members that fits in this rank's memory, and leaves work for the others."""
        x, fused = self.members.starts, self.solver.engine == "fused"
        share = math.ceil(len(self.members) / ranks)
        if fused and x.device.type == "cpu" and (saved or ranks > 1):
            share = min(share, max(math.ceil(share / _SAVES), _LEAST_CHUNK))
        return min(share, members_that_fit(self.members.system, x, self.t0, self.k))

    def run(self, start: int, stop: int, tick: Tick) -> Chunk:
        with held_warnings() as messages:
            system, run = self.begin(torch.arange(start, stop, device="cpu"))
            spectrum = measure(system, run, self.duration, tick=tick).spectrum
        arrays = {name: getattr(spectrum, name).cpu() for name in RESULTS}
        return Chunk(start, stop, spectrum.engine, list(dict.fromkeys(messages)), arrays)


def read_members(
    field: Any, x0: Any, grid: Any, params: Any, t0: float, device: torch.device
) -> Members:
    """Check the grid, and the field near the starts, for work on `device`."""
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError(f"grid must be a dict of names to values, but got {grid!r:.80}.")
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dict of names to values, but got {params!r:.80}.")
    params = dict(params or {})
    if both := sorted(grid.keys() & params.keys()):
        raise ValueError(f"{both[0]!r} is in both grid and params. Keep it in one of them.")
    x, layout = read_state("x0", x0, field)
    axes = {name: _axis(name, values, device, x.dtype) for name, values in grid.items()}
    corner = {name: values[-1:] for name, values in axes.items()}
    if x.device != device:
        x0 = layout.restore(x.to(device))
    if len(x) > 1 and not all(values.all() for values in corner.values()):
        # A zero may switch off the term that couples the rows, so check elsewhere too.
        bind(field, x0, t0, params=params | {name: _fullest(v) for name, v in axes.items()})
    system, x = bind(field, x0, t0, params=params | corner)
    axes = {name: v.reshape(len(v), *system.params[name].shape[1:]) for name, v in axes.items()}
    listed = any(as_tensor("params", values, device).ndim for values in params.values())
    batch = [len(x)] if layout.batched or listed or len(x) > 1 else []
    shape = (*map(len, axes.values()), *batch)
    if math.prod(shape) >= 2**62:
        raise ValueError(f"grid has too many points: its shape is {shape}. Use a coarser one.")
    return Members(system, x.detach(), axes, shape)


def _fullest(values: Tensor) -> Tensor:
    """The first of the values with the fewest zeros, as a list of one."""
    return values[(values == 0).reshape(len(values), -1).sum(1).argmin()][None]


def _axis(name: str, given: Any, device: torch.device, dtype: torch.dtype) -> Tensor:
    values = as_tensor(f"grid[{name!r}]", given, device)
    if not values.ndim or not values.numel() or values.is_complex() or not values.isfinite().all():
        raise ValueError(
            f"grid[{name!r}] must be a list of one or more finite real values, but got "
            f"{given!r:.80}."
        )
    return values.detach().to(device, dtype)
