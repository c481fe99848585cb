"""Follow some members of a batch over a stretch of time, to sample or to diagnose their orbits."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis import Report
from torchcdm.analysis.diagnosis.examination import examine
from torchcdm.analysis.run import Run
from torchcdm.analysis.structures.clouds import Clouds, sample_shares
from torchcdm.analysis.structures.members import is_driven, without_zeros
from torchcdm.analysis.structures.roots import RootSearch
from torchcdm.analysis.structures.trajectory import sample_orbits
from torchcdm.engines.tangent import Tick
from torchcdm.fields import System
from torchcdm.fields.checks.tables import require_tables_to_last
from torchcdm.fields.layout import widest
from torchcdm.fields.observable import Observable
from torchcdm.methods import Solver
from torchcdm.status import Status

# Two states are one within this share of the units, or within so many tolerances of their size.
_SAME_STATE = 1e-6
_TOLERANCES_APART = 16
_PILOTS = 64  # So many of the starts give the units.
# They are sampled at times that halve so often, so that a fast transient is seen too.
_HALVINGS = 24


@dataclass(frozen=True)
class Stretch:
    """Where M orbits went."""

    members: Tensor  # (M,), on the CPU.
    t: float  # At the end.
    x: Tensor  # (M, n), at the end.
    status: Tensor  # (M,), on the CPU.
    clouds: Clouds

    def __getitem__(self, rows: Tensor) -> "Stretch":
        return Stretch(
            self.members[rows], self.t, self.x[rows], self.status[rows], self.clouds[rows]
        )


class Follower:
    """For the orbits from the starts x at the time t, which are compared through `observe`."""

    def __init__(
        self,
        system: System,
        solver: Solver,
        t: float,
        x: Tensor,
        span: float,
        observe: Observable | None,
        seed: int,
    ) -> None:
        self.system, self._solver, self._observe, self._seed = system, solver, observe, seed
        self._t, self._x = t, x
        self._driven = is_driven(system, t, x)
        self._units = self._find_units(span)

    def lasts_until(self, t: float) -> bool:
        """Whether the inputs, or a table that the field reads, go on so long."""
        try:
            self.system.require_inputs(self._t, t)
            require_tables_to_last(self.system, self._x, self._t, t - self._t, 0)
        except ValueError:
            return False
        return True

    def follow(
        self,
        members: Tensor,
        t: float,
        x: Tensor,
        transient: float,
        span: float,
        tick: Tick | None = None,
    ) -> Stretch:
        """From the states x at the time t, with samples after the transient."""
        times = t + transient + self.system.problem.round_down(span * sample_shares(self._seed))
        states, status = self._sample(members, t, x, times, tick)
        clouds = self._clouds(members, times, states)
        return Stretch(members, float(times[-1]), states[-1], status.cpu(), clouds)

    def equilibria(self, stretch: Stretch) -> Stretch:
        """Those near the ends of these orbits, as stretches that never move. Or else `STALLED`."""
        x, is_root = stretch.x, torch.zeros_like(stretch.status, dtype=torch.bool)
        if not self._driven:
            roots = RootSearch(self.system.select(stretch.members), self._t, x).run()
            x, is_root = roots.x, roots.is_root.cpu()
        time = torch.full((1,), stretch.t, dtype=torch.float64, device="cpu")
        point = self._clouds(stretch.members, time, x[None])
        clouds = replace(point, samples=point.samples.expand_as(stretch.clouds.samples))
        return replace(stretch, x=x, status=Status.STALLED * ~is_root, clouds=clouds)

    def diagnose(
        self, members: Tensor, t: float, x: Tensor, span: float, k: int
    ) -> tuple[Report, Tensor]:
        """Over the span, of which the first tenth is a transient. Also gives the last states."""
        system = self.system.select(members)
        system = replace(system, layout=replace(system.layout, batched=True))
        transient = system.problem.round_down(span / 10)
        run = Run.start(system, x, self._solver, k, t, self._seed, transient)
        report = examine(system, run, span - transient, progress=False)
        assert report.spectrum._run is not None
        return report, report.spectrum._run.state.x

    def _sample(
        self, members: Tensor, t: float, x: Tensor, times: Tensor, tick: Tick | None = None
    ) -> tuple[Tensor, Tensor]:
        """The times may repeat, as a map's do in a short stretch."""
        grid, places = torch.cat([times.new_tensor([t]), times]).unique(return_inverse=True)
        states, end = sample_orbits(self.system.select(members), self._solver, x, grid, tick)
        return states[places[1:]], end.status

    def _observed(self, members: Tensor, times: Tensor, states: Tensor) -> Tensor:
        """From (T, M, n) to (M, T, variables), in the widest dtype."""
        if self._observe is not None:
            states = self._observe.along(times, states, self.system.select(members).params)
        return states.transpose(0, 1).to(widest(states.device)).contiguous()

    def _clouds(self, members: Tensor, times: Tensor, states: Tensor) -> Clouds:
        samples = self._observed(members, times, states) / self._units
        tolerance = self._solver.tolerance(states.dtype)
        return Clouds(
            samples, _SAME_STATE + _TOLERANCES_APART * tolerance * samples[:, -1].norm(dim=1)
        )

    def _find_units(self, span: float) -> Tensor:
        """How far the starts are spread in each variable, or how far a usual orbit goes in it."""
        size = len(self._x)
        members = torch.arange(min(size, _PILOTS), device="cpu") * size // min(size, _PILOTS)
        shares = 2.0 ** -torch.arange(_HALVINGS, dtype=torch.float64, device="cpu")
        times = self._t + self.system.problem.round_down(span * torch.cat([shares, 0 * shares[:1]]))
        states, _ = self._sample(members, self._t, self._x[members], times)
        samples = self._observed(members, times, states)
        starts = samples[:, -1:]
        travel = (samples - starts).abs().nan_to_num(0, 0).amax(1)
        # The least of the orbits' travels would be zero for a start at rest, and the most may be
        # that of an orbit that escapes.
        usual = travel.quantile(1 / 4, dim=0)
        return without_zeros((starts[:, 0].amax(0) - starts[:, 0].amin(0)).maximum(usual))
