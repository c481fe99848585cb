"""Put an equation with noise or a delay on its grid of times, once its terms have been checked.

Any other system passes through these functions unchanged.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, Params, StateLike
from torchcdm.fields.binding import bind
from torchcdm.fields.facts import Facts
from torchcdm.fields.model.noisy import NoisyEquation
from torchcdm.fields.model.terms import Function
from torchcdm.fields.probes import nearby
from torchcdm.fields.system import System
from torchcdm.methods import Solver
from torchcdm.problems import IteratedMap
from torchcdm.problems.grid import OnGrid
from torchcdm.problems.stochastic import Stochastic, require_stochastic_solver


def bind_run(
    field: FieldLike, x0: StateLike, t: float, params: Params | None, solver: Solver, seed: int
) -> tuple[System, Tensor]:
    """`bind`, for a call that runs every kind of system forwards from the time t."""
    system, x = bind(field, x0, t, params=params, for_a_run=True)
    return on_grid(system, choose_grid(system, t, x, solver, seed), len(x)), x


def choose_grid(system: System, t: float, x: Tensor, solver: Solver, seed: int) -> OnGrid | None:
    """For a run that begins at the time t, near the states x."""
    equation = system.model.equation
    if not isinstance(equation, NoisyEquation):
        return None
    require_stochastic_solver(solver, equation.calculus)
    assert solver.dt is not None
    return Stochastic(solver.name, solver.dt, t, seed, _count_sources(system, equation, t, x))


def on_grid(system: System, grid: OnGrid | None, members: int) -> System:
    if grid is None:
        return system
    numbers = torch.arange(members, device=system.model.device)
    return replace(system, model=system.model.on(grid), numbers=numbers, facts=Facts())


def with_function(system: System, function: Function) -> System:
    """The flow of another function of the same terms, which is called in the same way."""
    return replace(system, model=system.model.adapted(function), facts=Facts())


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
    with_function(probe, counting).value(t, point)
    return counts[0]
