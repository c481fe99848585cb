"""The members of a sweep: every start at every point of a grid, made only when they are wanted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike, Params, StartLike, StateLike
from torchcdm.fields import System, bind
from torchcdm.fields.binding import check_with_params
from torchcdm.fields.grids import choose_grid, first_states, on_grid
from torchcdm.fields.layout import as_tensor, read_state
from torchcdm.methods import Solver

# Members are numbered in int64, which must have room for arithmetic on their numbers.
_MOST_MEMBERS = 2**62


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
        rows = numbers % len(self.starts)
        point = numbers // len(self.starts)
        system = self.system.select(rows)
        params = dict(system.params)
        for name, values in reversed(self.axes.items()):
            params[name] = values[point % len(values)]
            point = point // len(values)
        layout = replace(system.layout, batched=True)
        return replace(system, params=params, layout=layout, numbers=numbers), self.starts[rows]

    def for_a_run(
        self, x0: StartLike, t: float, solver: Solver, seed: int, k: int | None
    ) -> "Members":
        """With an equation on its grid of times, which must suit all the members."""
        if self.system.model.equation is None:
            return self
        system, x = self._with_every_value()
        system = on_grid(self.system, choose_grid(system, t, x, solver, seed, k), len(self.starts))
        return replace(self, system=system, starts=first_states(system, x0, self.starts))

    def _with_every_value(self) -> tuple[System, Tensor]:
        """The fewest members among which each start, and each value of each axis, occurs."""
        count = max(map(len, [self.starts, *self.axes.values()]))
        places = torch.arange(count, device=self.starts.device)
        system = self.system.select(places % len(self.starts))
        params = {name: values[places % len(values)] for name, values in self.axes.items()}
        return replace(system, params=system.params | params), self.starts[
            places % len(self.starts)
        ]


def read_members(
    field: FieldLike,
    x0: StateLike,
    grid: Mapping[str, ArrayLike],
    params: Params | None,
    t0: float,
    device: torch.device,
) -> Members:
    """Check the grid, and the field near the starts, for work on `device`."""
    _check_names(grid, params)
    params = dict(params or {})
    x, layout = read_state("x0", x0, field)
    if x.device != device:
        x0 = layout.restore(x.to(device))
    axes = {name: _read_axis(name, values, device, x.dtype) for name, values in grid.items()}

    last_point = {name: values[-1:] for name, values in axes.items()}
    # A zero may switch off the term that couples the rows, so check elsewhere too.
    may_hide_coupling = len(x) > 1 and not all(values.all() for values in last_point.values())
    system, x = bind(field, x0, t0, params=params | last_point, for_a_run=True)
    for name, values in axes.items():
        axes[name] = values.reshape(len(values), *system.params[name].shape[1:])
    if may_hide_coupling:
        other_point = {name: _with_fewest_zeros(values) for name, values in axes.items()}
        check_with_params(system, t0, x, other_point)

    shape = tuple(len(values) for values in axes.values())
    has_listed_params = any(as_tensor("params", values, device).ndim for values in params.values())
    if layout.batched or has_listed_params or len(x) > 1:
        shape = (*shape, len(x))
    if math.prod(shape) >= _MOST_MEMBERS:
        raise ValueError(f"grid has too many points: its shape is {shape}. Use a coarser one.")
    return Members(system, x.detach(), axes, shape)


def _check_names(grid: object, params: object) -> None:
    if not isinstance(grid, Mapping) or not all(isinstance(name, str) for name in grid):
        raise TypeError(f"grid must be a dict of names to values, but got {grid!r:.80}.")
    if not isinstance(params, Mapping | None):
        raise TypeError(f"params must be a dict of names to values, but got {params!r:.80}.")
    shared = sorted(set(grid) & set(params or ()))
    if shared:
        raise ValueError(f"{shared[0]!r} is in both grid and params. Keep it in one of them.")


def _read_axis(name: str, given: ArrayLike, device: torch.device, dtype: torch.dtype) -> Tensor:
    values = as_tensor(f"grid[{name!r}]", given, device)
    is_list = values.ndim > 0 and values.numel() > 0
    if not is_list or values.is_complex() or not values.isfinite().all():
        raise ValueError(
            f"grid[{name!r}] must be a list of one or more finite real values, but got "
            f"{given!r:.80}."
        )
    return values.detach().to(device, dtype)


def _with_fewest_zeros(values: Tensor) -> Tensor:
    """The first such value, as a list of one."""
    zeros = (values == 0).reshape(len(values), -1).sum(1)
    return values[zeros.argmin()][None]
