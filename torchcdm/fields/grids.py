"""Put an equation with noise or a delay on its grid of times, once its terms have been checked.

Any other system passes through these functions unchanged.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, Params, StartLike
from torchcdm.errors import integer
from torchcdm.fields.binding import bind
from torchcdm.fields.facts import Facts
from torchcdm.fields.histories import (
    choose_history_grid,
    first_history,
    history_layout,
    present_layout,
    present_of,
)
from torchcdm.fields.layout import Layout
from torchcdm.fields.model.noisy import NoisyEquation
from torchcdm.fields.model.terms import Function
from torchcdm.fields.probes import nearby
from torchcdm.fields.system import System, Twin
from torchcdm.methods import Solver
from torchcdm.problems import Delayed, IteratedMap
from torchcdm.problems.grid import OnGrid
from torchcdm.problems.stochastic import Stochastic, require_stochastic_solver


def bind_run(
    field: FieldLike,
    x0: StartLike,
    t: float,
    params: Params | None,
    solver: Solver,
    seed: int,
    k: int | None = None,
) -> tuple[System, Tensor]:
    """`bind`, for a call that runs every kind of system forwards from the time t."""
    system, x = bind(field, present_of(field, x0, t), t, params=params, for_a_run=True)
    system = on_grid(system, choose_grid(system, t, x, solver, seed, k), len(x))
    return system, first_states(system, x0, x)


def choose_grid(
    system: System, t: float, x: Tensor, solver: Solver, seed: int, k: int | None
) -> OnGrid | None:
    """For a run that begins at the time t near the states x, and has k tangent vectors."""
    equation = system.model.equation
    if isinstance(equation, NoisyEquation):
        require_stochastic_solver(solver, equation.calculus)
        assert solver.dt is not None
        return Stochastic(solver.name, solver.dt, t, seed, _count_sources(system, equation, t, x))
    if equation is not None:
        return choose_history_grid(system, t, x, solver, 1 if k is None else integer("k", k))
    return None


def on_grid(system: System, grid: OnGrid | None, members: int) -> System:
    if grid is None:
        return system
    return replace(
        system,
        model=system.model.on(grid),
        layout=history_layout(system.layout, grid) if isinstance(grid, Delayed) else system.layout,
        numbers=torch.arange(members, device=system.model.device),
        facts=Facts(),
        twin=Twin(),
    )


def first_states(system: System, x0: StartLike, x: Tensor) -> Tensor:
    """Of a system that is on its grid, from the user's x0, whose states at the start are x."""
    if isinstance(system.problem, Delayed):
        return first_history(system.model.field, system.problem, x0, x)
    return x


def users_layout(system: System) -> Layout:
    """That of the variables, which is that of the state unless this is a history."""
    return present_layout(system.layout) if isinstance(system.problem, Delayed) else system.layout


def driven_by(system: System, function: Function, inputs: Tensor) -> System:
    """The `Map` of a function of the same terms, with the inputs (T, B, m)."""
    model = system.model.adapted(function)
    model.problem = IteratedMap()
    return replace(system, model=model, inputs=inputs, input_rows=None).planned(clock="input")


def _count_sources(system: System, equation: NoisyEquation, t: float, x: Tensor) -> int:
    counts = []

    def counting(t: Tensor, state: Tensor, /, **keywords: Tensor) -> Tensor:
        g = equation.diffusion(t, state, **keywords)
        counts.append(system.n if g.shape == state.shape else g.shape[-1])
        return state

    probe, point = nearby(system, x, 1)
    probe.with_function(counting).value(t, point)
    return counts[0]
