"""Ready the states of a call for an equation with noise or a delay."""

from dataclasses import replace

import torch

from torchcdm.fields import System
from torchcdm.fields.grids import choose_grid, first_states, on_grid
from torchcdm.fields.pointwise import Sample
from torchcdm.methods import Solver
from torchcdm.problems import Delayed, Stochastic
from torchcdm.problems.grid import OnGrid

_SEEDS = 2**62


def with_grid(points: Sample, solver: Solver, k: int | None) -> Sample:
    """With a new noise from torch's global generator, or each state as a constant history."""
    if points.system.model.equation is None:
        return points
    t, x = points.batches[0]
    grid = choose_grid(points.system, t, x.detach().nan_to_num(1), solver, 0, k)
    if isinstance(grid, Stochastic):
        grid = replace(grid, seed=int(torch.randint(_SEEDS, (), device="cpu")))
    if isinstance(grid, Delayed):
        grid = grid.with_mean_square_norm()
    system = on_grid(points.system, grid, len(x))
    batches = [(t, first_states(system, x, x)) for t, x in points.batches]
    return replace(points, system=system, batches=batches)


def for_batch(system: System, t: float, rows: slice) -> System:
    """With a grid that begins at the batch's time, and a noise for each of its rows in the call."""
    if not isinstance(system.problem, OnGrid):
        return system
    numbers = torch.arange(rows.start, rows.stop, device=system.model.device)
    return replace(
        system, model=system.model.on(replace(system.problem, origin=t)), numbers=numbers
    )
