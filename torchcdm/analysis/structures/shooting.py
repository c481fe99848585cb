"""Multiple shooting: a cycle as nodes, each of which the system must carry onto the next."""

import copy
import math
from dataclasses import dataclass, fields, replace
from itertools import pairwise

import torch
from torch import Tensor

from torchcdm.analysis.structures.descent import DenseLinearization, Limits, descend
from torchcdm.analysis.structures.members import variable_scales, without_zeros
from torchcdm.engines import Engine, Tangent, Task, select_engine
from torchcdm.fields import System
from torchcdm.fields.system import Clock
from torchcdm.methods import Solver

_PACE = "<pace>"  # No field has a parameter of this name.

# Each segment takes this root of the cycle's instability. There are fewer if their unknowns would
# exceed the second number, whose cube is the cost of a step.
SEGMENTS = 24
_MOST_UNKNOWNS = 1200
_ENTRIES_AT_ONCE = 2**23  # Of the matrices of Newton's method.
_MOST_ITERATIONS = 60
_LEAST_PROGRESS = 1e-3
_EXPECTED_STOPS = 2000  # A search makes many laps, which bears on the choice of engine.

# An orbit that misses its start by this share of its extent is also followed backwards, until it is
# so many extents away.
_WIDE_GAP = 0.1
_FAR_AWAY = 10
# Before that, it gets the period of its closest return at so many times, within this share of the
# guess. A cycle with sudden jumps gives Newton's method no hint of its period.
_RETURN_TIMES = 48
_RETURN_RANGE = 0.25
# A variable that hardly moves is measured against this share of its size.
_LEAST_EXTENT = 1e-3
# A period may stray from the guess by this factor. As it falls to zero, every orbit closes.
_MOST_PERIOD_FACTOR = 30


@dataclass(frozen=True)
class _Paced(System):
    """A flow whose members each run at a pace of their own, so that all periods take one span."""

    def evaluate(self, clock: Clock, x: Tensor) -> Tensor:
        return self.params[_PACE][:, None] * super().evaluate(clock, x)


@dataclass(frozen=True)
class Loops:
    """A closed or almost closed orbit for each of B members."""

    nodes: Tensor  # (B, segments, n)
    pace: Tensor  # (B,), the period as a multiple of the span.
    scales: Tensor  # (B, n), the extent of the guess's orbit in each variable.
    gap: Tensor  # (B,), the root mean square of the misses in those units. Infinite if it failed.

    def __getitem__(self, rows: Tensor) -> "Loops":
        return Loops(*(getattr(self, part.name)[rows] for part in fields(self)))


class Shooting:
    """For cycles of `count` segments that start at the time t, with periods near `span`."""

    def __init__(
        self, system: System, solver: Solver, t: float, span: float, free_period: bool, count: int
    ) -> None:
        self.system, self.solver, self.t, self.span = system, solver, t, span
        self.free_period = free_period
        count = max(1, min(count, _MOST_UNKNOWNS // system.n))
        steps = system.problem.steps(solver, span) or count
        edges = sorted({index * steps // count * span / steps for index in range(count + 1)})
        self.segments = [(t + start, end - start) for start, end in pairwise(edges)]

    def select(self, rows: Tensor) -> "Shooting":
        chosen = copy.copy(self)
        chosen.system = self.system.select(rows)
        return chosen

    @staticmethod
    def start(x: Tensor) -> Tangent:
        """With the axes as tangent vectors. One form of state needs only one kernel."""
        identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        return Tangent.start(x.contiguous(), identity, identity)

    def engine(self, state: Tangent, pace: Tensor) -> Engine:
        """For states like this one. The first choice of an engine serves the whole search."""
        system = self.system
        if self.free_period:
            system = _Paced(**vars(replace(system, params=system.params | {_PACE: pace})))
        engine = select_engine(
            system, Task(), self.solver, state, self.t, self.span, stops=_EXPECTED_STOPS
        )
        self.solver = replace(self.solver, engine=engine.name)
        return engine

    def close(self, x: Tensor, pace: Tensor, tolerance: float) -> Loops:
        """From the guesses x, until the steps fall below the tolerance."""
        pace = self._closest_return(x, pace) if self.free_period else pace
        nodes, scales = self._first_nodes(x, pace)
        unknowns = torch.cat([(nodes / scales[:, None]).flatten(1), torch.zeros_like(x[:, :1])], 1)
        limits = Limits(_MOST_ITERATIONS, tolerance, _LEAST_PROGRESS)
        # The nodes move about their guesses, so that an offset does not count as a size.
        moves, gap = torch.zeros_like(unknowns), torch.empty_like(pace)
        at_once = max(1, _ENTRIES_AT_ONCE // unknowns.shape[1] ** 2)
        for members in torch.arange(len(x), device="cpu").split(at_once):

            def linearize(
                rows: Tensor, move: Tensor, members: Tensor = members
            ) -> DenseLinearization:
                rows = members[rows]
                return self.select(rows)._linearize(unknowns[rows] + move, scales[rows], pace[rows])

            descent = descend(linearize, moves[members], limits)
            moves[members], gap[members] = descent.u, descent.norm
        return Loops(*self._unpack(unknowns + moves, scales, pace), scales, gap)

    def later(self, x: Tensor, pace: Tensor, laps: float) -> Tensor:
        """The states after so many laps, or x itself where the orbit fails."""
        state, _ = self.engine(self.start(x), pace).advance(self.start(x), self.t, laps * self.span)
        return state.x.where(state.x.isfinite(), x)

    def _unpack(self, unknowns: Tensor, scales: Tensor, pace: Tensor) -> tuple[Tensor, Tensor]:
        """The nodes and the pace. The last unknown is the logarithm of the change in the period."""
        nodes = unknowns[:, :-1].unflatten(1, (len(self.segments), -1)) * scales[:, None]
        return nodes, pace * unknowns[:, -1].exp()

    def _linearize(self, unknowns: Tensor, scales: Tensor, pace: Tensor) -> DenseLinearization:
        """The miss at the end of each segment, and then the condition on the phase."""
        strays = unknowns[:, -1].abs() > math.log(_MOST_PERIOD_FACTOR)
        nodes, pace = self._unpack(unknowns.where(~strays[:, None], 0), scales, pace)
        (size, count, n), identity = nodes.shape, torch.eye(nodes.shape[2], device=pace.device)
        residual = torch.zeros_like(unknowns)
        matrix = unknowns.new_zeros(size, count * n + 1, count * n + 1)
        state = self.start(nodes[:, 0])
        engine = self.engine(state, pace)
        for index, (t, span) in enumerate(self.segments):
            start = self.start(nodes[:, index])
            start = replace(start, control=state.control, status=state.status + strays)
            state, growth = engine.advance(start, t, span)
            transition = state.frame @ state.coefficients * growth.scales.exp()[:, None]

            following = (index + 1) % count
            own, next_own = (slice(i * n, (i + 1) * n) for i in (index, following))
            residual[:, own] = (state.x - nodes[:, following]) / scales
            matrix[:, own, own] = transition * scales[:, None] / scales[..., None]
            matrix[:, own, next_own] -= identity
            if self.free_period:
                velocity = engine.system.value(t, state.x.nan_to_num(1))
                matrix[:, own, -1] = span * velocity / scales

        if self.free_period:  # The first node moves only across the flow.
            heading = engine.system.value(self.t, nodes[:, 0]) / scales
            matrix[:, -1, :n] = (heading / heading.norm(dim=1, keepdim=True)).nan_to_num(0)
        else:
            matrix[:, -1, -1] = 1
        return DenseLinearization(residual, matrix)

    def _closest_return(self, x: Tensor, pace: Tensor) -> Tensor:
        """A better pace for each guess whose orbit misses its start by far, if there is one."""
        engine = self.engine(self.start(x), pace)
        path = self._follow(engine, x, self.segments)
        scales = self._extents(x, path)
        miss = ((path[:, -1] - x) / scales).abs().amax(1).nan_to_num(torch.inf)
        if (miss < _WIDE_GAP).all():
            return pace
        shares = 1 + _RETURN_RANGE * torch.linspace(-1, 1, _RETURN_TIMES, device="cpu").double()
        edges = pairwise([0.0, *(self.span * shares).tolist()])
        later = self._follow(engine, x, [(self.t + start, end - start) for start, end in edges])
        misses = ((later[:, 1:] - x[:, None]) / scales[:, None]).abs().amax(2)
        least, place = misses.nan_to_num(torch.inf).min(1)
        is_better = (miss >= _WIDE_GAP) & (2 * least < miss.clamp(max=1))
        return pace * shares.to(pace)[place].where(is_better, 1)

    def _first_nodes(self, x: Tensor, pace: Tensor) -> tuple[Tensor, Tensor]:
        """Along the orbit of each guess, with the units of its variables.

        An unstable cycle sheds that orbit. So a flow is also followed backwards, and the two
        orbits are joined where they come closest.
        """
        engine = self.engine(self.start(x), pace)
        forward = self._follow(engine, x, self.segments)
        nodes, scales = forward, self._extents(x, forward)
        misses = ((forward[:, -1] - x) / scales).abs().amax(1)
        if self.system.problem.is_reversible and not (misses < _WIDE_GAP).all():
            intervals = [(t + span, -span) for t, span in reversed(self.segments)]
            reach = (_FAR_AWAY * scales).where(~(misses < _WIDE_GAP)[:, None], -1)
            backward = self._follow(engine, x, intervals, reach).flip(1)
            gaps = ((forward - backward) / scales[:, None]).norm(dim=2).nan_to_num(torch.inf)
            joins = gaps.argmin(1, keepdim=True)
            is_early = torch.arange(forward.shape[1], device=x.device) < joins.clamp(min=1)
            nodes = forward.where(is_early[..., None], backward)
            scales = self._extents(x, nodes)
        return nodes[:, :-1].where(nodes[:, :-1].isfinite(), x[:, None]), scales

    def _follow(
        self,
        engine: Engine,
        x: Tensor,
        intervals: list[tuple[float, float]],
        reach: Tensor | float = math.inf,
    ) -> Tensor:
        """The states (B, intervals + 1, n) from x on, with NaN once they are out of reach."""
        state, path = self.start(x), [x]
        for t, span in intervals:
            is_far = ((state.x - x).abs() > reach).any(1)
            state, _ = engine.advance(replace(state, status=state.status + is_far), t, span)
            path.append(state.x)
        return torch.stack(path, 1)

    def _extents(self, x: Tensor, path: Tensor) -> Tensor:
        """By a median, since an orbit that escapes says nothing about the cycle."""
        travel = (path - x[:, None]).abs()[:, 1:].nanmedian(1).values.nan_to_num(0, 0)
        sizes = travel + _LEAST_EXTENT * x.abs()
        shared = variable_scales(self.system, self.t, x, sizes.median(0).values)
        return without_zeros(sizes.maximum(_LEAST_EXTENT * shared))
