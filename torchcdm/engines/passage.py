"""The way of a batch through one span of time: some steps, a factoring of the frame, and again."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.engines import limits
from torchcdm.engines.lsoda import Lsoda
from torchcdm.engines.packing import Packing, Vectors
from torchcdm.engines.stepping import Adaptive, along
from torchcdm.engines.tangent import Growth, Tangent
from torchcdm.methods import Solver
from torchcdm.status import Status

LONGEST_INTERVAL = 64  # Longer strides save nothing, and cost more to take again.

Derivative = Callable[[float, Tensor | int, Tensor], Tensor]
"""ẏ, or a map's next y, given an origin, the time since then, and y.

Apart, the two times keep their digits late in a long run.
"""


@dataclass(frozen=True)
class Stride:
    """The steps between two factorings."""

    t: float
    grid: Sequence[float]  # The ends of the steps, as times since t. It begins with zero.
    alive: Tensor | None  # None if every member is.
    calls: Sequence[int] | None = None  # Those of the accepted steps, if a method has attempts.

    @property
    def steps(self) -> int:
        return len(self.grid) - 1


@dataclass(frozen=True)
class Stepper:
    """Takes strides whose steps are known."""

    packing: Packing
    solver: Solver
    discrete: bool
    time_dtype: torch.dtype

    def since(self, t: float, derivative: Derivative) -> Callable[[Tensor, Tensor], Tensor]:
        """ẏ as torchdiffeq calls it, with the time since t in the state's dtype."""
        return lambda elapsed, y: derivative(t, elapsed.to(self.time_dtype), y)

    def integrate(self, derivative: Derivative, y: Tensor, stride: Stride) -> Tensor:
        if not self.discrete:
            return along(self.since(stride.t, derivative), y, stride.grid, self.solver)
        for index in range(stride.steps):
            y = derivative(round(stride.t), index, y)
        return y

    def repeat(
        self, derivative: Derivative, vectors: Vectors, strides: Sequence[Stride]
    ) -> tuple[Vectors, Tensor]:
        """The end of strides that were taken before, and their growth."""
        growths = []
        for stride in strides:
            x, frame, coefficients = _with_stand_ins(vectors, stride.alive)
            y = self.integrate(derivative, self.packing.pack(x, frame), stride)
            vectors, growth, _ = self.packing.settle(y, coefficients)
            growths.append(growth)
        return vectors, torch.stack(growths).sum(0)


class Passage:
    """Chooses the strides from t to t + span, and finds the members that fail on the way."""

    def __init__(self, stepper: Stepper, state: Tangent, t: float, span: float) -> None:
        self._stepper, self._start, self._t, self._span = stepper, state, t, span
        self.vectors = Vectors(state.x, state.frame, state.coefficients)
        self._status = state.status
        solver, alive = stepper.solver, state.status == Status.OK
        self._steps = round(span) if stepper.discrete else solver.steps(span)
        adapts = self._steps is None or solver.dt is None
        self._aim, self._most = limits.strain(state.x.dtype, adaptive=adapts)
        self._interval = self._bounded(int(state.control[:, 2].min()))
        self._adaptive = None
        if self._steps is None and alive.any():
            method = Lsoda if solver.name == "scipy_solver" else Adaptive
            self._adaptive = method(solver, state.control, alive, span, stepper.packing)
        self._done = 0.0  # In time, or in steps, as the end is.
        self._end = span if self._steps is None else self._steps

    @property
    def finished(self) -> bool:
        return self._done == self._end or not (self._status == Status.OK).any()

    @property
    def fraction(self) -> float:
        return self._done / self._end

    @property
    def steps_left(self) -> int | None:
        """None if the method chooses its own."""
        return None if self._steps is None else int(self._end - self._done)

    def attempt(
        self, derivative: Derivative, most_steps: int, mode: AbstractContextManager[object]
    ) -> tuple[Stride, Tensor] | None:
        """Try a stride, with its steps under `mode`. If accepted, return it and its growth."""
        packing, alive = self._stepper.packing, self._status == Status.OK
        mask = None if alive.all() else alive
        x, frame, coefficients = _with_stand_ins(self.vectors, mask)
        y, count = packing.pack(x, frame), min(self._interval, most_steps)
        with mode:
            if self._adaptive is None:
                stride = self._even_stride(count, mask)
                y = self._stepper.integrate(derivative, y, stride)
                reached, failures = self._done + stride.steps, torch.zeros_like(self._status)
                full = stride.steps == self._interval
            else:
                t = self._t + self._done
                flow = self._stepper.since(t, derivative)
                found = self._adaptive.run(flow, y, alive, self._done, self._end, count)
                y, reached, failures = found.y, found.reached, found.failures
                stride = Stride(t, found.grid, mask, found.calls)
                full = count == self._interval and reached not in (self._done, self._end)
        vectors, growth, strains = packing.settle(y, coefficients)
        broken = ~vectors.x.isfinite().all(1) | (strains.isnan() & (self._interval == 1))
        failures = failures.where(failures > 0, Status.DIVERGED * (broken & alive))
        strain = float(strains.nan_to_num(torch.inf).where(alive, 0).max())
        if failures.any():
            self._status = self._status + failures
            return None
        if strain > self._most and self._interval > 1:
            self._interval = max(1, self._interval // 4)
            return None
        if strain > self._aim:
            self._interval = self._bounded(self._interval // 2)
        elif full and strain * strain < self._aim:
            self._interval = self._bounded(2 * self._interval)
        if not stride.steps:
            return None
        self.vectors, self._done = vectors, reached
        return stride, growth

    def ending(self, growth: Tensor) -> tuple[Tangent, Growth]:
        """The state and its growth, with NaN for the members that failed."""
        control = self._start.control.clone()
        control[:, 2] = self._interval
        if self._adaptive is not None:
            control[:, 0], control[:, 1] = self._adaptive.step, self._adaptive.longest
            control[:, 3] = self._adaptive.peak
        alive = self._status == Status.OK
        x, frame, coefficients, growth = (
            _where(alive, values, torch.nan) for values in (*self.vectors, growth)
        )
        state = replace(self._start, x=x, frame=frame, coefficients=coefficients)
        state = replace(state, status=self._status, control=control)
        return state, Growth(growth, *coefficients.shape[1:])

    def _even_stride(self, count: int, alive: Tensor | None) -> Stride:
        count, step = int(min(count, self._end - self._done)), self._span / self._end
        t = self._t + self._span * self._done / self._end
        return Stride(t, [step * index for index in range(count + 1)], alive)

    def _bounded(self, interval: int) -> int:
        if self._stepper.packing.task.turns:
            return limits.POLISH_INTERVAL
        return min(max(interval, 1), LONGEST_INTERVAL)


def _with_stand_ins(vectors: Vectors, alive: Tensor | None) -> Vectors:
    """A living member in the place of each failed one keeps NaN out of shared gradients."""
    if alive is None:
        return vectors
    first = alive.byte().argmax()[None]
    return Vectors(*(_where(alive, v, v.detach().index_select(0, first)) for v in vectors))


def _where(alive: Tensor, values: Tensor, otherwise: Tensor | float) -> Tensor:
    return values.where(alive.view(-1, *[1] * (values.ndim - 1)), otherwise)
