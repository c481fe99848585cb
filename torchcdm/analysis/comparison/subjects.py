"""A field that takes part in a comparison, on the reference's clock and in its variables."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchcdm.analysis.comparison.samples import Samples
from torchcdm.analysis.measurement import measure
from torchcdm.analysis.run import Run
from torchcdm.analysis.structures.members import is_driven
from torchcdm.analysis.structures.trajectory import sample_orbits
from torchcdm.audit.replay import evenly
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.fields import System
from torchcdm.fields.observable import Observable
from torchcdm.fields.scattered import Points, ScatteredField
from torchcdm.methods import Solver
from torchcdm.status import Status

_ENTRIES_AT_ONCE = 2**23  # Of the states of one run, before they are observed.
_KEPT_STATES = 16  # Of each orbit, as starts for forecasts.
# The pace of a flow is measured at so many states on each of so many orbits.
_PILOT_STATES, _PILOT_MEMBERS = 128, 8
_SAMPLES_PER_RADIAN = 4
_LEAST_SPREAD = (
    1e-4  # Beside a variable's size. Less may be the solver's error about a fixed point.
)
# From so many starts on, the scatter of their exponents is a sound estimate of the error too.
_MANY_STARTS = 8


def counts_steps(system: System) -> bool:
    """Whether it has states only at whole times."""
    return system.problem.round_down(0.5) == 0


@dataclass(frozen=True)
class Exponents:
    """A spectrum that is pooled over the starts, per unit of the reference's time. Each is (k,)."""

    value: Tensor
    error: Tensor
    first_half: Tensor
    duration: float


@dataclass(frozen=True)
class Subject:
    """From the starts x. Every time here is the reference's, of which its own unit is `unit`."""

    system: System
    solver: Solver
    x: Tensor
    t0: float
    unit: float = 1.0
    observe: Observable | None = None

    @property
    def size(self) -> int:
        """How many variables it shows."""
        return self.system.n if self.observe is None else self.observe.size

    @property
    def counts_steps(self) -> bool:
        return counts_steps(self.system)

    @cached_property
    def is_driven(self) -> bool:
        return is_driven(self.system, self.own(self.t0), self.x)

    @cached_property
    def field(self) -> ScatteredField:
        return ScatteredField(self.system, self.own(self.t0), self.x)

    def own(self, t: float) -> float:
        """On its own clock, on which a map has only whole steps."""
        return float(self.own_times(torch.tensor(t, dtype=torch.float64, device="cpu")))

    def own_times(self, times: Tensor) -> Tensor:
        own = times / self.unit
        return own.round() if self.counts_steps else own

    def shown(self, members: Tensor, times: Tensor, states: Tensor) -> Tensor:
        """The variables (T, M, size) of these members' paths, in float64 on the CPU."""
        if self.observe is not None:
            states = self.observe.along(
                self.own_times(times), states, self.system.select(members).params
            )
        return states.cpu().double()

    def run(
        self, members: Tensor, x: Tensor, times: Tensor, tick: Tick | None = None
    ) -> tuple[Tensor, Tensor]:
        """The paths (T, M, n) of these members from the states x at times[0], and their status."""
        grid, places = self.own_times(times).unique(return_inverse=True)
        states, end = sample_orbits(
            self.system.select(members), self.solver, x.to(self.x), grid, tick
        )
        return states if len(grid) == len(times) else states[places], end.status.cpu()

    def sample(
        self, first: float, interval: float, count: int, tick: Tick
    ) -> tuple[Samples, Points]:
        """From the time `first` on. Also returns a few whole states of each orbit."""
        members = torch.arange(len(self.x), device="cpu")
        times = first + interval * torch.arange(count, dtype=torch.float64, device="cpu")
        pieces = times.split(max(1, _ENTRIES_AT_ONCE // self.x.numel()))
        t, x, survives = self.t0, self.x, torch.ones_like(members, dtype=torch.bool)
        values, kept = [], []
        for index, piece in enumerate(pieces):
            part = part_of(tick, index / len(pieces), 1 / len(pieces))
            states, status = self.run(members, x, torch.cat([piece.new_tensor([t]), piece]), part)
            values.append(self.shown(members, piece, states[1:]))
            survives &= (status == Status.OK) & values[-1].isfinite().all(2).all(0)
            places = evenly(len(piece), math.ceil(_KEPT_STATES / len(pieces)) + 1)[:-1]
            kept.append(Points.along(piece[places], members, states[1 + places]))
            t, x = float(piece[-1]), states[-1].where(survives[:, None].to(x.device), self.x)
        points = sum(kept[1:], kept[0])
        lost = int((~survives).sum())
        samples = Samples(torch.cat(values)[:, survives], interval, first, members[survives], lost)
        return samples, points[survives[points.member]]

    def resolving_interval(self, transient: float, span: float) -> float:
        """A time between samples that follows a flow's fastest variable. It may be infinite."""
        members = evenly(len(self.x), _PILOT_MEMBERS)
        # Irrational shares are in step with no period.
        shares = (torch.arange(_PILOT_STATES, device="cpu").double() * 2**0.5 % 1).sort().values
        times = torch.cat([shares.new_tensor([self.t0]), self.t0 + transient + span * shares])
        states, status = self.run(members, self.x[members], times)
        if not (status == Status.OK).any():
            return math.inf
        points = Points.along(
            times[1:], members[status == Status.OK], states[1:, status == Status.OK]
        )
        rate = self.turning_rate(points)
        return 1 / (_SAMPLES_PER_RADIAN * rate) if rate else math.inf

    def turning_rate(self, points: Points) -> float:
        """Of a flow's fastest variable, in radians per unit of time, from points of its orbits."""
        spread = points.x.std(0)
        moves = spread > _LEAST_SPREAD * points.x.abs().amax(0).maximum(self.x.abs().amax(0))
        rates = (self.field.value(points).std(0) / spread).where(moves, 0)
        return float(rates.max())

    def exponents(
        self, members: Tensor, transient: float, span: float, k: int, seed: int, tick: Tick
    ) -> Exponents:
        """Of those members. They are NaN if all of them fail."""
        system = self.system.select(members)
        system = replace(system, layout=replace(system.layout, batched=True))
        run = Run.start(
            system, self.x[members], self.solver, k, self.own(self.t0), seed, self.own(transient)
        )
        spectrum = measure(system, run, self.own(span), tick=tick).spectrum
        finished = spectrum.status == Status.OK
        middle = int(torch.searchsorted(spectrum.history_t, spectrum.history_t[-1] / 2))
        value, error, first_half = (
            each[finished].cpu().double() / self.unit
            for each in (spectrum.exponents, spectrum.stderr, spectrum.history[middle])
        )
        pooled_error = error.norm(dim=0) / len(value)
        if len(value) >= _MANY_STARTS:
            pooled_error = pooled_error.maximum(value.std(0).nan_to_num(0) / len(value) ** 0.5)
        return Exponents(value.mean(0), pooled_error, first_half.mean(0), span)
