"""The way of a batch through one span, with each member on its own steps, as in a kernel.

Events need that, since a step ends at its member's crossing. It also gives dense output.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import replace

import torch
from torch import Tensor

from torchcdm.engines import events as rules
from torchcdm.engines.eager.adaptive import absolute_tolerance
from torchcdm.engines.eager.crossings import CrossingSearch
from torchcdm.engines.eager.implicit import ImplicitStepper
from torchcdm.engines.eager.jumps import Arrival, Meeting, PiecewiseField, Stalled
from torchcdm.engines.eager.own_steps import OwnStepper, Steps
from torchcdm.engines.eager.passage import Stepper
from torchcdm.engines.eager.released import ReleasedColumns
from torchcdm.engines.events import Crossings
from torchcdm.engines.fast_columns import releases_columns
from torchcdm.engines.jumps import require_valid_resets
from torchcdm.engines.tangent import Growth, Tangent, Tick
from torchcdm.fields.scattered import ScatteredField
from torchcdm.methods import Iteration, Method, Radau, Tableau, control
from torchcdm.status import Stall, Status


def can_step_apart(method: Method) -> bool:
    return isinstance(method, Tableau | Radau | Iteration)


class _Pace(ABC):
    """Chooses each member's steps. All its tensors are on the CPU."""

    def __init__(self, stepper: Stepper, state: Tangent, span: float) -> None:
        self._stepper, self._span = stepper, abs(span)
        self.control = state.control.to("cpu", torch.float64, copy=True)
        self.status = state.status.to("cpu", copy=True)
        self.time = self.control.new_zeros(len(state.x))
        releases = releases_columns(stepper.method, stepper.packing.task)
        self.released = ReleasedColumns(stepper, self.control) if releases else None

    @abstractmethod
    def plan(self, member: Tensor) -> tuple[Tensor, Tensor]:
        """The ends of these members' next steps, and their lengths."""

    @abstractmethod
    def judge(self, steps: Steps, own: OwnStepper, search: CrossingSearch | None) -> Tensor:
        """Which steps are accepted."""

    def move_on(self, steps: Steps) -> None:
        self.time[steps.member] = steps.end

    def stall(self, members: Tensor | int, cause: Stall) -> None:
        self.status[members], self.control[members, 0] = Status.STALLED, -cause


class _EvenPace(_Pace):
    def __init__(self, stepper: Stepper, state: Tangent, span: float, count: int) -> None:
        super().__init__(stepper, state, span)
        self._count, self._step = count, abs(span) / count
        self._taken = torch.zeros_like(self.status)
        self._cuts = torch.zeros_like(self.status)  # Of the present step.

    def plan(self, member: Tensor) -> tuple[Tensor, Tensor]:
        following = self._taken[member] + 1
        end = (following.double() * self._step).where(following < self._count, self._span)
        return end, (end - self.time[member]).where(self._cuts[member] > 0, self._step)

    def judge(self, steps: Steps, own: OwnStepper, search: CrossingSearch | None) -> Tensor:
        return torch.ones_like(steps.member, dtype=torch.bool)

    def move_on(self, steps: Steps) -> None:
        member, events = steps.member, len(self._stepper.packing.task.directions)
        is_cut = steps.end < self.plan(member)[0]
        self._taken[member] += ~is_cut
        self._cuts[member] = (self._cuts[member] + 1) * is_cut
        if events:
            self.stall(self._cuts >= rules.MOST_CROSSINGS_IN_STEP * events, Stall.PILE_UP)
        super().move_on(steps)


class _AdaptivePace(_Pace):
    def __init__(self, stepper: Stepper, state: Tangent, span: float) -> None:
        super().__init__(stepper, state, span)
        self._next, self._longest, _, self._peak = self.control.unbind(1)
        self._next[self._next == 0] = control.FIRST_STEP * self._span
        self._collapsed_steps = torch.zeros_like(self.status)
        self._size_before_collapse = self._peak.clone()

    def plan(self, member: Tensor) -> tuple[Tensor, Tensor]:
        start = self.time[member]
        left = self._span - start
        length = self._next[member].clamp(max=self._stepper.solver.dt or math.inf).minimum(left)
        return (start + length).where(length < left, self._span), length

    def judge(self, steps: Steps, own: OwnStepper, search: CrossingSearch | None) -> Tensor:
        member, order = steps.member, self._stepper.method.estimate_order
        size = steps.y[:, : own.n].abs().amax(1)
        self._peak[member] = self._peak[member].maximum(size.cpu())
        ratios = self._error_ratios(steps, own, size)
        if search is not None:  # A bulge is of second order in the step.
            longest = self._longest[member].clamp(min=control.FIRST_STEP * self._span)
            counts = steps.length >= rules.FINEST_EVENT_STEP * longest
            bulges = search.bulge_ratios().where(counts, rules.LEAST_BULGE)
            ratios = ratios.maximum(bulges ** (order / 2))

        accepted = ratios <= 1
        self._longest[member] = self._longest[member].maximum(steps.length * accepted)
        factor = self._stepper.method.safety * ratios ** (-1 / order)
        following = steps.length * factor.clamp(control.SMALLEST_FACTOR, control.LARGEST_FACTOR)
        was_cut_short = accepted & (steps.end == self._span)
        self._next[member] = self._next[member].where(was_cut_short, following)
        self._watch_for_collapse(member, size.cpu().double(), ratios.isfinite())
        return accepted

    def _error_ratios(self, steps: Steps, own: OwnStepper, size: Tensor) -> Tensor:
        solver, peak = self._stepper.solver, self._peak[steps.member]
        is_trusted = (peak == 0) & (steps.length <= control.TRUSTED_STEP_FROM_ZERO * self._span)
        atol = absolute_tolerance(solver, size, peak.to(size))
        atol = atol.masked_fill(is_trusted.to(size.device), torch.inf)
        rtol = self._stepper.method.tolerance_of_estimate(solver.tolerance(size.dtype))
        error = own.error(steps)
        if self.released is not None:
            self.released.overlook(steps, error)
        ratios = self._stepper.packing.error_ratios(error, steps.y, steps.z, rtol, atol)
        return ratios.cpu().double()

    def _watch_for_collapse(self, member: Tensor, size: Tensor, is_finite: Tensor) -> None:
        """Fail the members whose steps have stayed collapsed, or can no longer move their time."""
        step, beside_longest = (
            self._next[member],
            control.COLLAPSED_BESIDE_LONGEST * self._longest[member],
        )
        is_collapsed = step < beside_longest.clamp(min=control.COLLAPSED_BESIDE_SPAN * self._span)
        self._collapsed_steps[member] = (self._collapsed_steps[member] + 1) * is_collapsed
        size_before = self._size_before_collapse[member].where(is_collapsed, size)
        self._size_before_collapse[member] = size_before

        has_lasted = self._collapsed_steps[member] > control.MOST_COLLAPSED_STEPS
        shortest = control.SHORTEST_STEP * self.time[member].clamp(
            min=control.FIRST_STEP * self._span
        )
        has_failed = is_collapsed & (has_lasted | (step < shortest))
        blows_up = (size > control.BLOW_UP_FACTOR * size_before) & (size >= self._peak[member])
        cause = torch.where(blows_up | ~is_finite, Status.DIVERGED, Status.STALLED)
        self.status[member] = cause * has_failed


class MemberwisePassage:
    """From t to t + span. The frames are factored after every step."""

    def __init__(
        self, stepper: Stepper, field: ScatteredField, state: Tangent, t: float, span: float
    ) -> None:
        if not can_step_apart(stepper.method):
            raise ValueError(
                f"method={stepper.solver.name!r} cannot stop at a crossing. Use a Runge–Kutta "
                "method, such as 'dopri5' or 'rk4'."
            )
        self._packing, self._start, self._span = stepper.packing, state, abs(span)
        task, self._heading = stepper.packing.task, math.copysign(1, span)
        if task.jumps is not None:
            pieces = PiecewiseField(task.jumps, t, state.x.nan_to_num(1), self._heading)
        own = ImplicitStepper if isinstance(stepper.method, Radau) else OwnStepper
        self._own = own(stepper, field if task.jumps is None else pieces, t, span)
        # Each event's greatest value since it last fired, and the crowded events in a row.
        self._peaks = torch.zeros(
            len(state.x), len(task.directions), dtype=torch.float64, device="cpu"
        )
        self._crowded = [0] * len(state.x)
        count = stepper.problem.steps(stepper.solver, span)
        self._pace = (
            _AdaptivePace(stepper, state, span)
            if count is None
            else _EvenPace(stepper, state, span, count)
        )
        self._y = self._packing.pack(state.x, state.frame)
        self._coefficients = state.coefficients.clone()
        size, k, c = state.coefficients.shape
        self._growth = state.control.new_zeros(size, 2 * k + c + self._packing.task.sums(k))
        none = state.status[:0]
        self._crossings = [Crossings(state.control[:0, 0], state.x[:0], none, none)]
        self._samples: tuple[Tensor, Tensor] | None = None

    def sample_at(self, elapsed: Tensor) -> Tensor:
        """Room for the states (T, B, n) at these rising times, which `run` fills."""
        x = self._start.x.new_full((len(elapsed), *self._start.x.shape), torch.nan)
        x[elapsed == 0] = self._start.x
        self._samples = elapsed, x
        return x

    @torch.no_grad()
    def run(self, tick: Tick | None) -> tuple[Tangent, Growth]:
        pace = self._pace
        while len(
            member := ((pace.status == Status.OK) & (pace.time < self._span)).nonzero()[:, 0]
        ):
            self._attempt(member)
            if tick is not None:
                tick(float(pace.time[member].min()) / self._span)
        return self._ending()

    def crossings(self) -> Crossings:
        return Crossings.joined(self._crossings)

    def _attempt(self, member: Tensor) -> None:
        pace, task = self._pace, self._packing.task
        steps = self._own.take(member, pace.time[member], *pace.plan(member), self._y[member])
        search = CrossingSearch(task, self._own, steps) if task.directions else None
        accepted, lengths = pace.judge(steps, self._own, search), steps.length.clone()
        fired = None if search is None else search.stop_at_crossings(accepted)
        taken = steps if accepted.all() else steps[accepted]
        pace.move_on(taken)
        if self._samples is not None:
            self._write_samples(taken, *self._samples)
        if search is not None and fired is not None:
            self._record_crossings(steps, fired)
            self._pass_jumps(steps, accepted, lengths, search, fired)
        self._orthonormalise(taken.member, steps.z[accepted])

    def _record_crossings(self, steps: Steps, fired: Tensor) -> None:
        rows, event = fired.nonzero().unbind(1)
        if len(rows):
            t = self._own.clock(steps.end[rows]).to(self._start.control)
            member, event = steps.member[rows].to(t.device), event.to(t.device)
            self._crossings.append(Crossings(t, steps.z[rows, : self._own.n], member, event))

    def _pass_jumps(
        self, steps: Steps, accepted: Tensor, lengths: Tensor, search: CrossingSearch, fired: Tensor
    ) -> None:
        """Change the ends of the steps that have met a surface of the system, or slide on one."""
        field, events = self._own.field, self._packing.task.events
        if not isinstance(field, PiecewiseField):
            return
        own = slice(0 if events is None else len(events.directions), None)
        # A step too short to be refused for its bulge has not shown that a guard got clear of zero.
        peaks = self._peaks[steps.member].maximum(search.before)
        self._peaks[steps.member] = peaks.masked_fill(fired & search.is_unresolved[:, None], 0)
        slides = field.modes.sliding[steps.member].any(1).cpu()
        for row in (accepted & (fired[:, own].any(1) | slides)).nonzero()[:, 0].tolist():
            member = int(steps.member[row])
            at = Arrival(
                t=self._own.clock(steps.end[row, None]),
                h=self._heading * float(lengths[row]),
                fired=fired[row, own],
                g=search.after[row, own],
                rise=search.rise[row, own],
                noise=search.noise[row, own],
                peaks=self._peaks[member, own],
            )
            meeting = Meeting(field, self._packing, member, steps.z[row].clone(), at)
            try:
                steps.z[row], self._crowded[member] = meeting.passed(self._crowded[member])
            except Stalled as stalled:
                self._pace.stall(member, stalled.cause)

    def _write_samples(self, steps: Steps, elapsed: Tensor, x: Tensor) -> None:
        first = torch.searchsorted(elapsed, steps.start, right=True)
        counts = torch.searchsorted(elapsed, steps.end, right=True) - first
        rows = torch.repeat_interleave(counts)
        if len(rows):
            places = (
                torch.arange(len(rows), device="cpu") + (first + counts - counts.cumsum(0))[rows]
            )
            x[places, steps.member[rows]] = self._own.interpolate(steps, rows, elapsed[places])

    def _orthonormalise(self, member: Tensor, y: Tensor) -> None:
        vectors, growth, distortions = self._packing.orthonormalise(y, self._coefficients[member])
        self._y[member] = self._packing.pack(vectors.x, vectors.frame)
        self._coefficients[member] = vectors.coefficients
        if self._pace.released is not None:
            self._pace.released.review(member, self._sums, self._pace.time[member] / self._span)
        self._growth[member] += growth
        is_broken = distortions.isnan() | ~vectors.x.isfinite().all(1)
        self._pace.status[member[is_broken.cpu()]] = Status.DIVERGED

    @property
    def _sums(self) -> Growth:
        return Growth(self._growth, *self._coefficients.shape[1:])

    def _ending(self) -> tuple[Tangent, Growth]:
        """With NaN for the members that failed."""
        start, failed = self._start, self._pace.status != Status.OK
        if self._pace.released is not None:
            self._pace.released.complete(self._sums)
        for values in (self._y, self._coefficients, self._growth):
            values[failed] = torch.nan
        x, frame, _ = self._packing.unpack(self._y)
        state = replace(start, x=x, frame=frame, coefficients=self._coefficients)
        state = replace(
            state,
            status=self._pace.status.to(start.status),
            control=self._pace.control.to(start.control),
        )
        require_valid_resets(state.stalls)
        return state, Growth(self._growth.to(x.dtype), *self._coefficients.shape[1:])
