"""What the engines share: the state they advance, the work asked of them, and its account.

A set of tangent vectors is held as V = QC·diag(eˢ): an orthonormal frame Q, unit columns of
coefficients C, and logarithms s. No part overflows or loses its small directions, however far
V is stretched. After some steps the frame is factored again as QR, C becomes RC, and the
logarithms of the scales are added to the `Growth`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from torchcdm import eigen
from torchcdm.engines import jumps as jump_rules
from torchcdm.engines.events import Crossings, Events
from torchcdm.fields import Stability, System
from torchcdm.fields.jumps import Jumps
from torchcdm.fields.layout import widest
from torchcdm.methods import Solver, control

Tick = Callable[[float], None]
Generator = Callable[[Stability, Tensor], Tensor]
"""GV, for a frame V and a matrix G that is made from A."""
Interval = tuple[float, float]  # A start and a span.


def part_of(tick: Tick, done: float, share: float) -> Tick:
    """The tick of a part of the work, which comes after the fraction `done`."""
    return lambda fraction: tick(done + share * fraction)


@dataclass(frozen=True)
class Task:
    """What is integrated beside the state.

    Attributes:
        generator: gives the frame's velocity. By default it is AV.
        observable: only for a generator that keeps the frame orthonormal. ∫ QᵀOQ dt is then summed
            for this O, and the frame is polished instead of factored.
        trace: whether to integrate Tr A.
        averaged: whether only long-time averages are wanted, so that neither kinks nor the fastest
            decays need be chased.
        events: functions at whose zeros a step ends. A run with any carries no gradient.
        jumps: the system's own surfaces, which `select_engine` finds.
    """

    generator: Generator = Stability.apply
    observable: Generator | None = None
    trace: bool = False
    averaged: bool = False
    events: Events | None = None
    jumps: Jumps | None = None

    @property
    def directions(self) -> tuple[int, ...]:
        """Of every function at whose zeros a step ends: the events, and then the system's own."""
        own = () if self.jumps is None else jump_rules.directions(self.jumps)
        return (*(() if self.events is None else self.events.directions), *own)

    @property
    def turns(self) -> bool:
        """Whether the frame only turns."""
        return self.observable is not None

    def kink_slack(self, solver: Solver, dtype: torch.dtype) -> float:
        """How many times the tolerance a step across a kink may have. A given one is kept."""
        is_given = solver.rtol is not None or solver.atol is not None
        if is_given or self.directions or not self.averaged:
            return 1.0
        return max(1.0, control.KINK_RTOL / solver.tolerance(dtype))

    def sums(self, k: int) -> int:
        """How many integrals run beside a frame of k columns."""
        return self.trace + self.turns * k * k

    def velocities(self, stability: Stability, frame: Tensor) -> list[Tensor]:
        """GV, followed by OV if the frame only turns.

        Columns of length 2n are complex vectors: A acts on each half.
        """
        size, length, k = frame.shape
        if not k:
            return [frame]
        n = stability.value.shape[1]
        halves = frame if length == n else frame.mT.reshape(size, -1, n).mT
        generators = [g for g in (self.generator, self.observable) if g is not None]
        found = [generator(stability, halves) for generator in generators]
        return found if length == n else [v.mT.reshape(size, k, length).mT for v in found]


@dataclass(frozen=True)
class Tangent:
    """A batch between two calls of an engine. A member that has failed is NaN.

    An implicit method factors the frame after every step. In place of that period, its `control`
    holds one more than the number of columns that it has released.
    """

    x: Tensor  # (B, n)
    frame: Tensor  # Q, (B, n, k), or (B, 2n, k) for complex vectors.
    coefficients: Tensor  # C, (B, k, c). A spectrum needs none.
    status: Tensor  # (B,)
    control: Tensor  # (B, 4): next step, longest step, steps between factorings, peak of |x|.

    @classmethod
    def start(cls, x: Tensor, frame: Tensor, coefficients: Tensor | None = None) -> "Tangent":
        """`frame` and `coefficients` may be shared by the batch."""
        size, k = len(x), frame.shape[-1]
        coefficients = frame.new_zeros(k, 0) if coefficients is None else coefficients
        control = x.new_zeros(size, 4, dtype=widest(x.device))
        control[:, 2], control[:, 3] = 1, x.detach().abs().amax(1)
        status = x.new_zeros(size, dtype=torch.int64)
        return cls(x, frame.expand(size, -1, -1), coefficients.expand(size, k, -1), status, control)

    @classmethod
    def of_states(cls, x: Tensor) -> "Tangent":
        """With a frame of no columns."""
        return cls.start(x, x.new_zeros(x.shape[1], 0))

    def wants_gradient(self, system: System) -> bool:
        """Whether anything could want a gradient through a run from here."""
        own = any(part.requires_grad for part in (self.x, self.frame, self.coefficients))
        return torch.is_grad_enabled() and (own or bool(system.leaves))

    @property
    def peak(self) -> Tensor:
        """The largest |x| so far, (B,), which sets the floor of the tolerance."""
        return self.control[:, 3]

    @property
    def stalls(self) -> Tensor:
        """The `Stall` of each member, or 0. It stands in place of the next step, negated."""
        return (-self.control[..., 0]).clamp(min=0).long()

    def with_peak(self, peak: Tensor) -> "Tangent":
        return replace(self, control=torch.cat([self.control[:, :3], peak[:, None]], 1))

    def at(self, interval: int) -> "Tangent":
        """One state of a path, which has a leading axis of intervals."""
        return Tangent(*(getattr(self, part.name)[interval] for part in fields(self)))

    def unbind(self) -> list["Tangent"]:
        """Each state of a path."""
        parts = (getattr(self, part.name).unbind() for part in fields(self))
        return [Tangent(*state) for state in zip(*parts, strict=True)]

    def detach(self) -> "Tangent":
        return Tangent(*(getattr(self, part.name).detach() for part in fields(self)))


@dataclass(frozen=True)
class Growth:
    """Sums over a span of time, packed along the last axis. They are NaN for a failed member."""

    packed: Tensor
    k: int
    c: int

    @property
    def logs(self) -> Tensor:
        """Σ ln Rᵢᵢ, (..., k). Divided by the span, these are the Lyapunov exponents."""
        return self.packed[..., : self.k]

    @property
    def lost(self) -> Tensor:
        """How often ln Rᵢᵢ was only a bound: a step flattened the column, or was too long."""
        return self.packed[..., self.k : 2 * self.k]

    @property
    def scales(self) -> Tensor:
        """The change in s: the log growth in length of each column of QC, (..., c)."""
        return self.packed[..., 2 * self.k : 2 * self.k + self.c]

    @property
    def trace(self) -> Tensor:
        """∫ Tr A dt, (...), if the task asked for it."""
        return self.packed[..., 2 * self.k + self.c]

    @property
    def stretch(self) -> Tensor:
        """∫ QᵀOQ dt, (..., k, k), if the frame only turns."""
        return self.packed[..., -self.k * self.k :].unflatten(-1, (self.k, self.k))


def log_operator_norm(coefficients: Tensor, scales: Tensor) -> Tensor:
    """ln σ_max of C·diag(eˢ), which is that of V, for any s. It is NaN for a failed member."""
    known = coefficients.isfinite().all(-1).all(-1) & ~scales.isnan().any(-1)
    peak = scales.detach().amax(-1)
    usable = known & peak.isfinite()
    weights = (scales - peak[..., None]).where(usable[..., None], 0).exp()
    scaled = coefficients.where(usable[..., None, None], 1) * weights[..., None, :]
    logs = eigen.svdvals(scaled)[..., 0].log()
    return (peak + logs.where(usable, 0)).where(known, torch.nan)


def without_broken(samples: Tensor, end: Tangent) -> Tensor:
    """The states (T, B, n) of a run, with NaN in place of each one that is not wholly finite."""
    failed = end.status.nonzero()[:, 0]
    states = samples[:, failed]
    samples[:, failed] = states.where(states.isfinite().all(2, keepdim=True), torch.nan)
    return samples


class Tally:
    """A compensated sum, which does not drift in float32."""

    def __init__(self) -> None:
        self.total: Tensor | float = 0.0
        self._carry: Tensor | float = 0.0

    def add(self, term: Tensor) -> Tensor:
        term = term - self._carry
        total = self.total + term
        self._carry = ((total - self.total) - term).detach().nan_to_num(0, 0, 0)
        self.total = total
        return total


class Engine(ABC):
    name: str
    system: System
    task: Task = Task()
    solver: Solver

    @property
    def loosest_solver(self) -> Solver:
        """The options that describe its least accurate steps, which may be those across kinks."""
        return self.solver

    def with_solver(self, solver: Solver) -> Self:
        """The same method with another step or tolerance, which needs no new trace or build."""
        engine = copy.copy(self)
        engine.solver = solver
        return engine

    def with_inputs(self, inputs: Tensor) -> Self:
        """For the same map with other inputs of the same form, from step 0 on."""
        engine = copy.copy(self)
        engine.system = replace(self.system, inputs=inputs)
        return engine

    @abstractmethod
    def advance(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Growth]:
        """Go from t to t + span, either way. `tick` hears the fraction done now and then."""

    def cross(
        self, state: Tangent, t: float, span: float, tick: Tick | None = None
    ) -> tuple[Tangent, Crossings]:
        """As `advance`, with the crossings of the task's events. Go on from exactly t + span.

        Only the engines of ordinary flows have it, and calls refuse other problems before this.
        """
        raise TypeError(f"{type(self).__name__} locates no events.")

    def follow(
        self,
        state: Tangent,
        intervals: Sequence[Interval],
        tick: Tick | None = None,
        keep: bool = False,
    ) -> tuple[Tangent, Growth]:
        """Advance over each interval in turn. The growth has a leading axis of intervals.

        With `keep`, so has the state. Otherwise it is the last one.
        """
        states, growths = [], []
        for index, (t, span) in enumerate(intervals):
            part = tick and part_of(tick, index / len(intervals), 1 / len(intervals))
            state, growth = self.advance(state, t, span, part)
            growths.append(growth.packed)
            if keep:
                states.append(state)
            if part:
                part(1)
        if keep:
            parts = ([getattr(kept, part.name) for kept in states] for part in fields(Tangent))
            state = Tangent(*map(torch.stack, parts))
        return state, replace(growth, packed=torch.stack(growths))

    def sample(
        self, state: Tangent, t: float, times: Tensor, tick: Tick | None = None
    ) -> tuple[Tangent, Tensor]:
        """Advance from t through the `times` (T,), the first of which may be t itself.

        Also returns x at each, (T, B, n).
        """
        edges = pairwise([t, *times.tolist()])
        intervals = [(start, end - start) for start, end in edges if end != start]
        path, _ = self.follow(state, intervals, tick, keep=True)
        return path.at(-1), torch.cat([state.x[None], path.x])[-len(times) :]
