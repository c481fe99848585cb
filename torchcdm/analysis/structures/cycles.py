"""Close the orbit of each guess, and say what it closed on."""

from dataclasses import dataclass, fields
from enum import IntEnum

import torch
from torch import Tensor

from torchcdm.analysis.structures.floquet import log_multipliers
from torchcdm.analysis.structures.members import is_driven
from torchcdm.analysis.structures.shooting import SEGMENTS, Loops, Shooting
from torchcdm.audit import audit_trial
from torchcdm.engines.memory import require_memory
from torchcdm.engines.tangent import Tick
from torchcdm.fields import System
from torchcdm.fields.probes import nearby
from torchcdm.methods import Solver

# A loop is closed if its gaps are within so many tolerances of the size of its states.
_CLOSED_TOLERANCES = 100
# Beside the extent of the guess's orbit, a cycle is at least the first, and two states within the
# second are one. Near a bifurcation an equilibrium is found with only a third of the digits.
_LEAST_CYCLE = 1e-4
_SAME_STATE = 1e-6
# Fixed steps that are cut differently give orbits that differ by about this much.
_SAME_STATE_ON_FIXED_STEPS = 1e-4
_MOST_LAPS_IN_GUESS = 64
# A second attempt begins after so many laps, at a phase that is no simple fraction of the first.
_SETTLING_LAPS = 1.382
_MATRICES_PER_MEMBER = 12  # Of size n × n: frames, their stages, and those of Newton's method.

# A drive is compared at these shares of the period, which are in step with none of its harmonics.
_DRIVE_PHASES = (0.0, 0.1459, 0.382, 0.5279, 0.7639, 0.9098)
# It repeats if it comes back to within this share of its range. A period typed to five digits does.
_DRIVE_MISMATCH = 1e-3
_DRIVE_PROBES = 4


class Outcome(IntEnum):
    CYCLE = 0
    SHORTER = 1
    EQUILIBRIUM = 2
    NOT_FOUND = 3
    DIVERGED = 4

    @property
    def words(self) -> str:
        return ("cycle", "shorter period", "equilibrium", "not found", "diverged")[self]


@dataclass(frozen=True)
class Cycles:
    """What became of B guesses. The last two are on the CPU."""

    x: Tensor
    period: Tensor
    log_multipliers: Tensor
    outcome: Tensor

    @classmethod
    def none(cls, x: Tensor) -> "Cycles":
        unknown = torch.full(x.shape, complex(torch.nan, 0), dtype=torch.complex128, device="cpu")
        outcome = torch.full((len(x),), Outcome.NOT_FOUND, device="cpu")
        return cls(
            torch.full_like(x, torch.nan), torch.full_like(x[:, 0], torch.nan), unknown, outcome
        )

    def __setitem__(self, rows: Tensor, other: "Cycles") -> None:
        for part in fields(self):
            getattr(self, part.name)[rows] = getattr(other, part.name)


class CycleSearch:
    """From the guesses x at the time t, for a field of precision eps."""

    def __init__(self, system: System, solver: Solver, t: float, x: Tensor, eps: float) -> None:
        self._system, self._solver, self._t, self._x = system, solver, t, x
        self._driven = is_driven(system, t, x)
        self._free_period = bool(system.problem.neutral_directions) and not self._driven
        method = system.problem.method(solver)
        self._tolerance = max(solver.tolerance(x.dtype) if method.uses_tolerance else 0, 16 * eps)
        has_fixed_steps = solver.dt is not None and not method.adaptive
        self._same_state = _SAME_STATE_ON_FIXED_STEPS if has_fixed_steps else _SAME_STATE
        require_memory(_MATRICES_PER_MEMBER * system.n * x.nbytes, x, system.n)

    def run(self, periods: Tensor, tick: Tick) -> Cycles:
        """Periods that are held fixed are searched one value at a time."""
        cycles, done = Cycles.none(self._x), 0
        for members in self._batches(periods):
            span = float(periods[members].max())
            if self._driven and not self._drive_repeats(members, span):
                raise ValueError(
                    f"the field changes with time, but does not repeat after period={span:g}. A "
                    "driven system's period is held fixed, so give a multiple of the drive's."
                )
            cycles[members] = self._search(members, self._x[members], periods[members])
            done += len(members)
            tick(done / len(periods))
        return cycles

    def _batches(self, periods: Tensor) -> list[Tensor]:
        keys = torch.zeros_like(periods).cpu() if self._free_period else periods.cpu()
        return [(keys == key).nonzero()[:, 0] for key in keys.unique()]

    def _search(self, members: Tensor, x: Tensor, periods: Tensor) -> Cycles:
        """Nodes beside the sudden jumps of a cycle mislead Newton's method. But such a cycle
        attracts. So a flow's second attempt lets the orbit settle, and has only one segment.
        """
        cycles = self._attempt(members, x, periods, self._shooting(members, periods, SEGMENTS))
        rows = (cycles.outcome == Outcome.NOT_FOUND).nonzero()[:, 0]
        if len(rows) and self._free_period:
            shooting = self._shooting(members[rows], periods[rows], 1)
            settled = shooting.later(x[rows], periods[rows] / shooting.span, _SETTLING_LAPS)
            cycles[rows] = self._attempt(members[rows], settled, periods[rows], shooting)
        return cycles

    def _shooting(self, members: Tensor, periods: Tensor, segments: int) -> Shooting:
        system, span = self._system.select(members), float(periods.max())
        return Shooting(system, self._solver, self._t, span, self._free_period, segments)

    def _attempt(self, members: Tensor, x: Tensor, periods: Tensor, shooting: Shooting) -> Cycles:
        system, span = shooting.system, shooting.span
        loops = shooting.close(x, periods / span, self._tolerance)
        sizes = 1 + (loops.nodes.abs().amax(1) / loops.scales).amax(1)
        is_closed = (loops.gap <= _CLOSED_TOLERANCES * self._tolerance * sizes).cpu()
        is_at_rest = is_closed & self._is_at_rest(system, loops, span)

        cycles = Cycles.none(x)
        cycles.outcome[~loops.gap.isfinite().cpu()] = Outcome.DIVERGED
        cycles.outcome[is_at_rest] = Outcome.EQUILIBRIUM
        cycles.x[is_closed] = loops.nodes[is_closed, 0]
        rows = (is_closed & ~is_at_rest).nonzero()[:, 0]
        if len(rows):
            cycles[rows] = self._shortest(members[rows], shooting.select(rows), loops[rows])
        return cycles

    def _shortest(self, members: Tensor, shooting: Shooting, loops: Loops) -> Cycles:
        """The cycles that these loops go round, once or several times."""
        x, periods = loops.nodes[:, 0], loops.pace * shooting.span
        laps = self._laps(members, shooting, loops)
        cycles = Cycles.none(x)
        once = (laps == 1).nonzero()[:, 0]
        if len(once):
            logs = log_multipliers(shooting.select(once), loops[once], self._tolerance)
            cycles[once] = Cycles(
                x[once], periods[once], logs, torch.full_like(once, Outcome.CYCLE)
            )
            span = float(periods[once].max())
            audit_trial(
                self._system.select(members[once]), shooting.solver, self._t, x[once], [span]
            )

        repeated = (laps > 1).nonzero()[:, 0]
        shorter = periods / laps.to(periods)
        for batch in self._batches(shorter[repeated]):
            rows = repeated[batch]
            found = self._search(members[rows], x[rows], shorter[rows])
            found.outcome[found.outcome == Outcome.CYCLE] = Outcome.SHORTER
            cycles[rows] = found
        return cycles

    def _is_at_rest(self, system: System, loops: Loops, span: float) -> Tensor:
        """A map's cycle of one step is what was asked for, and so is rest under a drive."""
        x = loops.nodes[:, 0]
        if self._driven or (span == 1 and not self._free_period):
            return torch.zeros(len(x), dtype=torch.bool, device="cpu")
        lap = loops.pace[:, None] * span if self._free_period else 1
        travel = system.problem.displacement(system.value(self._t, x), x).abs() * lap
        extent = travel + loops.nodes.amax(1) - loops.nodes.amin(1)
        return (extent <= _LEAST_CYCLE * loops.scales).all(1).cpu()

    def _laps(self, members: Tensor, shooting: Shooting, loops: Loops) -> Tensor:
        """How many times each loop comes back to its first node, (B,) on the CPU."""
        x, span = loops.nodes[:, 0], shooting.span
        counts = [
            count
            for count in range(2, _MOST_LAPS_IN_GUESS + 1)
            if self._system.problem.round_down(span / count) == span / count
        ]
        if self._driven:
            counts = [count for count in counts if self._drive_repeats(members, span / count)]
        laps = torch.ones(len(x), dtype=torch.int64, device="cpu")
        if not counts:
            return laps
        state = shooting.start(x)
        engine, elapsed = shooting.engine(state, loops.pace), 0.0
        near = max(self._same_state, _CLOSED_TOLERANCES * self._tolerance) * loops.scales
        for count in reversed(counts):
            state, _ = engine.advance(state, self._t + elapsed, span / count - elapsed)
            elapsed = span / count
            is_back = ((state.x - x).abs() <= near).all(1).cpu()
            laps[is_back & (laps == 1)] = count
        return laps

    def _drive_repeats(self, members: Tensor, period: float) -> bool:
        """Inputs are compared as far as they go."""
        system, t = self._system.select(members), self._t
        if system.inputs is not None:
            system.require_inputs(t, t + period)
            now, later = system.inputs[int(t) : -int(period)], system.inputs[int(t + period) :]
            extent = system.inputs.amax(0).double() - system.inputs.amin(0).double()
            return bool(((later.double() - now.double()).abs() <= _DRIVE_MISMATCH * extent).all())
        probe, points = nearby(system, self._x[members], _DRIVE_PROBES)
        times = [system.problem.time_within(t, period, phase) for phase in _DRIVE_PHASES]
        now, later = (
            torch.stack([probe.value(time + wait, points) for time in times])
            for wait in (0, period)
        )
        allowed = _DRIVE_MISMATCH * (now.amax(0) - now.amin(0)) + self._tolerance * now.abs()
        return not ((later - now).abs() > allowed).any()
