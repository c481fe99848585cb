"""Steps that differ from member to member. torchdiffeq's solvers share one step over a batch."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcdm.engines.eager.jumps import PiecewiseField
from torchcdm.engines.eager.passage import Stepper
from torchcdm.fields.layout import widest
from torchcdm.fields.scattered import Points, ScatteredField
from torchcdm.methods import Radau, Tableau, control


@dataclass(frozen=True)
class Steps:
    """A step of each of M members. Its times count from the start of the span, on the CPU."""

    member: Tensor  # (M,)
    start: Tensor
    end: Tensor
    length: Tensor  # end − start, with all its digits.
    y: Tensor  # (M, size), the packed state at the start,
    z: Tensor  # and at the end.
    slopes: Tensor  # (M, stages + 1, size), by the time since the start. The last is that at z.

    def __getitem__(self, rows: Tensor) -> "Steps":
        return Steps(*(getattr(self, part.name)[rows] for part in fields(self)))

    def __setitem__(self, rows: Tensor, other: "Steps") -> None:
        for part in fields(self):
            getattr(self, part.name)[rows] = getattr(other, part.name)

    def combined(self, weights: Tensor) -> Tensor:
        """h Σᵢ wᵢkᵢ, for weights (M, stages + 1) or one row of them."""
        factors = (self.length[:, None] * weights).to(self.y)
        return (factors[..., None] * self.slopes).sum(1)


class OwnStepper:
    """Takes given steps of a tableau or of a map, within one span of time."""

    def __init__(
        self, stepper: Stepper, field: ScatteredField | PiecewiseField, t: float, span: float
    ) -> None:
        self._packing, self.field, self._t, self._span = stepper.packing, field, t, span
        method = stepper.method
        self.tableau = method if isinstance(method, Tableau | Radau) else None
        self.n = self._packing.n

    def clock(self, elapsed: Tensor) -> Tensor:
        return self._t + elapsed if self._span > 0 else self._t - elapsed

    def take(self, member: Tensor, start: Tensor, end: Tensor, length: Tensor, y: Tensor) -> Steps:
        if self.tableau is None:
            z = self._value(member, start, y)
            return Steps(member, start, end, length, y, z, y[:, None, :0])
        count = len(self.tableau.nodes)
        steps = Steps(
            member, start, end, length, y, y.clone(), y.new_zeros(len(y), count + 1, y.shape[1])
        )
        first, last = self._edges(steps)
        for stage, node in enumerate((*self.tableau.nodes, 1)):
            point = y + steps.combined(self._matrix[stage]) if stage else y
            elapsed = (start + node * length).clamp(first, last)
            steps.slopes[:, stage] = self._slope(member, elapsed, point)
        steps.z.copy_(point)
        return steps

    def error(self, steps: Steps) -> Tensor:
        assert self.tableau is not None
        return steps.combined(steps.length.new_tensor(self.tableau.error_weights))

    def interpolate(self, steps: Steps, rows: Tensor, elapsed: Tensor) -> Tensor:
        """The states at these times, each within the step of its row."""
        if self.tableau is None:
            return steps.z[rows, : self.n]
        dense = self.tableau.dense
        for node, row in zip(dense.nodes, dense.stages, strict=True):
            weights = pad(steps.length.new_tensor(row), (0, steps.slopes.shape[1] - len(row)))
            point = steps.y + steps.combined(weights)
            slope = self._slope(steps.member, steps.start + node * steps.length, point)
            steps = replace(steps, slopes=torch.cat([steps.slopes, slope[:, None]], 1))

        # The weights are large and of both signs, so they get all the digits that there are.
        slopes = steps.slopes[..., : self.n].to(widest(steps.y.device))
        terms = (
            torch.from_numpy(dense.weights).to(slopes)
            @ slopes
            * steps.length.to(slopes)[:, None, None]
        )
        theta = ((elapsed - steps.start[rows]) / (steps.end - steps.start)[rows]).to(slopes)
        change = torch.zeros_like(terms[rows, 0])
        for term in reversed(terms.unbind(1)):  # Horner's rule.
            change = theta[:, None] * (change + term[rows])
        return (steps.y[rows, : self.n] + change).to(steps.y)

    @cached_property
    def _matrix(self) -> Tensor:
        assert isinstance(self.tableau, Tableau)
        return torch.from_numpy(np.array(self.tableau.matrix))

    def _edges(self, steps: Steps) -> tuple[Tensor, Tensor]:
        """The first and the last time at which to call the field. See `control.EDGE_UNITS`."""
        assert self.tableau is not None
        round_off = control.EDGE_UNITS * torch.finfo(steps.y.dtype).eps * (abs(self._t) + steps.end)
        gap = round_off.minimum(control.MOST_EDGE_SHARE * steps.length)
        if self.tableau.adaptive:
            return steps.start, steps.end - gap * (steps.end == abs(self._span))
        return steps.start + gap, steps.end - gap

    def _slope(self, member: Tensor, elapsed: Tensor, y: Tensor) -> Tensor:
        value = self._value(member, elapsed, y)
        return value if self._span > 0 else -value

    def _value(self, member: Tensor, elapsed: Tensor, y: Tensor) -> Tensor:
        t = self.clock(elapsed)
        return self._packing.derivative(lambda x: self.field.stability(Points(t, member, x)), y)
