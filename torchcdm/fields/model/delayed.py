"""One step of a delay equation, as a map from a history to the next.

It is the method of steps with a Runge–Kutta method. The past is read from the polynomials of the
earlier steps, which are accurate enough to keep the method's order.
"""

import math
import operator
from collections.abc import Sequence
from functools import reduce
from typing import TypeVar

import torch
from torch import Tensor

from torchcdm.fields.equations import Delay
from torchcdm.fields.model.terms import Equation, Function, Term, shared_entry, stage_time
from torchcdm.methods.stepping import states_within, weighted_sum
from torchcdm.problems.delayed import Delayed
from torchcdm.problems.grid import OnGrid

# A place within so many rows of a row is that row, which saves reading its neighbours.
_SAME_PLACE = 1e-9
# The share of itself by which the state is moved, at most, to stand for a past in the checks.
_STAND_IN_SHIFT = 1 / 16

Place = TypeVar("Place", float, Tensor)


class DelayEquation(Equation):
    refusal = "a Delay, whose state is a whole history and not a point."

    def __init__(self, wrapper: Delay, varied: frozenset[str]) -> None:
        self._wrapper = wrapper
        self._field = Term("field", wrapper.field, ["x", "past"], varied)
        delay = wrapper.delay
        self._takes_tuple = (
            delay.ndim > 0 if isinstance(delay, Tensor) else isinstance(delay, tuple)
        )
        self.count = len(self.delays())
        super().__init__(wrapper, [self._field], [self._field.function])

    def delays(self) -> list[float | Tensor]:
        """As they are now. During a call they are those of its member, if they vary."""
        delay = self._wrapper.delay
        if isinstance(delay, Tensor):
            return list(delay.reshape(-1).unbind())
        return list(delay) if isinstance(delay, tuple) else [delay]

    def __call__(self, t: Tensor, x: Tensor, /, **keywords: Tensor) -> Tensor:
        shifts = [
            torch.as_tensor(delay, dtype=x.dtype, device=x.device).sin() for delay in self.delays()
        ]
        return self.velocity(t, x, [x * (1 + _STAND_IN_SHIFT * s) for s in shifts], **keywords)

    def velocity(
        self, t: Tensor, x: Tensor, past: Sequence[Tensor], /, **keywords: Tensor
    ) -> Tensor:
        given = tuple(past) if self._takes_tuple else past[0]
        return self._field.velocity(t, x, given, **keywords)

    def field_on(self, grid: OnGrid) -> Function:
        assert isinstance(grid, Delayed)

        def step(t: Tensor, history: Tensor, /, **keywords: Tensor) -> Tensor:
            rows = history.movedim(-1 - grid.axes, 0)
            delays = grid.delays or self.delays()

            def velocity(node: float, x: Tensor) -> Tensor:
                past = [value_at(grid, rows, delay / grid.step - node) for delay in delays]
                return self.velocity(stage_time(t, grid.step, node), x, past, **keywords)

            *within, end = states_within(grid.tableau, velocity, rows[0], grid.step)
            earlier = grid.past_scale * torch.stack([*reversed(within), rows[0]])
            return torch.cat([end[None], earlier, rows[1 : -grid.points]]).movedim(
                0, -1 - grid.axes
            )

        return step

    def step_on(self, grid: OnGrid) -> Function:
        step = self.field_on(grid)
        return lambda inputs, history, /, **keywords: step(
            shared_entry(inputs, 0), history, **keywords
        )


def value_at(grid: Delayed, rows: Tensor, lag: float | Tensor) -> Tensor:
    """The state so many steps ago, from the rows (rows, ...) of a history."""
    points = grid.points
    if isinstance(lag, Tensor):
        interval = lag.detach().floor().clamp(0, grid.intervals - 1)
        places = interval.long() * points + torch.arange(points + 1, device=rows.device)
        weights = torch.stack(lagrange_weights((lag - interval) * points, points))
        weights = weights.where(places == 0, weights / grid.past_scale)
        return (rows.index_select(0, places).movedim(0, -1) * weights).sum(-1)

    first = points * min(max(math.floor(lag), 0), grid.intervals - 1)
    place = lag * points - first
    place = float(round(place)) if abs(place - round(place)) < _SAME_PLACE else place
    fixed = lagrange_weights(place, points)
    scaled = [weight / (grid.past_scale if first + j else 1) for j, weight in enumerate(fixed)]
    return weighted_sum(scaled, rows[first : first + points + 1].unbind())


def lagrange_weights(place: Place, degree: int) -> list[Place]:
    """Of the values at 0, 1, ..., degree, in their polynomial at this place."""
    weights: list[Place] = []
    for j in range(degree + 1):
        first, *rest = ((place - i) / (j - i) for i in range(degree + 1) if i != j)
        weights.append(reduce(operator.mul, rest, first))
    return weights
