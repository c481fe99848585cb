"""Notice that an explicit method is held back by stiffness.

Its steps then resolve a fast decay that the orbit does not show. A short trial finds that: over
many steps the orbit is nearly straight, while the fastest mode has time to die out.
"""

from dataclasses import replace
from weakref import WeakSet

import torch
from torch import Tensor

from torchcdm.audit.record import RecordedRun
from torchcdm.engines import Engine, Tangent
from torchcdm.engines.rates import fastest_rate, spectral_radius
from torchcdm.errors import warn
from torchcdm.fields.scattered import Points, ScatteredField
from torchcdm.methods import Tableau, control
from torchcdm.status import Status

# A run with fewer steps, or with fewer e-folds of its fastest decay, is soon over in any case.
_MANY_STEPS = 3e4
_MANY_FOLDS = 1e5
# With more variables, the dense solves of an implicit method are no remedy.
_MOST_VARIABLES = 1000

# The trial first lets the fast modes die out, in legs of so many steps and this share of the run.
# The slower engine can afford only some steps, here and below.
_SETTLING_LEGS = 2
_STEPS_IN_LEG, _EAGER_STEPS_IN_LEG = 2000, 120
_SHARE_IN_LEG = 1 / 2048

# An orbit is straight if it bends by less than this share of its way, in two windows. Those last
# so many steps in a first look, and then so many e-folds. Its rate is then 1/300 of the fastest.
_MOST_BEND = 0.03
_STEPS_IN_WINDOW = 30
_FOLDS_IN_WINDOW = 10
# Steps at the edge of stability make the state jitter by up to so many tolerances.
_JITTER = 30

# A bursting neuron is slow only between its bursts. So the orbit is looked at in so many places,
# over so many e-folds or this share of the run.
_PLACES = 8
_FOLDS_IN_TRIAL = 3e4
_SHARE_IN_TRIAL = 1 / 8
_EAGER_STEPS_IN_TRIAL = 100

# Any sink is straight once it has been reached. It is stiff only if the run has so many e-folds,
# and if its rates differ by this factor.
_MANY_FOLDS_AT_REST = 1e6
_SPREAD_AT_REST = 1000
# A drive can be too slow for a short trial to see. So many e-folds are reported in any case.
_ENDLESS_FOLDS = 1e8

_reported: WeakSet[Engine] = WeakSet()


@torch.no_grad()
def warn_if_stiff(engine: Engine, t: float, state: Tangent, span: float) -> None:
    """Of a run that goes on from here for `span`. Each engine is reported once."""
    problem, solver = engine.system.problem, engine.solver
    is_explicit = isinstance(problem.method(solver), Tableau) and not problem.fixed_step(solver)
    if not (is_explicit and span) or engine.system.n > _MOST_VARIABLES or engine in _reported:
        return
    rate = _Trial(engine, t, state.detach(), span).stiff_rate()
    if rate is not None:
        _reported.add(engine)
        warn(
            f"The system is stiff: a mode that decays at the rate {rate:.2g} keeps the steps of "
            f"{engine.solver.name!r} far shorter than the motion needs. Use method='stiff', or "
            "--method stiff on the command line."
        )


def warn_if_it_turned_stiff(record: RecordedRun) -> None:
    """By a trial late in a finished run. Its last steps tell whether that is worth making."""
    if abs(record.span) > _MANY_STEPS * _shortest_step(record.states[-1]):
        index = record.latest_start(record.span * _SHARE_IN_TRIAL * 2)
        state = record.restart(index, record.finished.nonzero()[:, 0])
        warn_if_stiff(record.engine, record.times[index], state, record.span)


class _Trial:
    def __init__(self, engine: Engine, t: float, state: Tangent, span: float) -> None:
        self._engine, self._t, self._state = engine, t, state
        self._length, self._direction = abs(span), 1 if span > 0 else -1
        self._is_eager = engine.name != "fused"

    def stiff_rate(self) -> float | None:
        """The rate of the decay that holds the steps back, if one does."""
        if not self._settles_on_many_steps():
            return None
        step = _shortest_step(self._state)
        is_held = self._state.control[:, 0] <= control.LARGEST_FACTOR * step
        suspects = is_held & self._is_straight(_STEPS_IN_WINDOW * step)
        if not suspects.any():
            return None

        member, eigenvalues = self._fastest_member(suspects)
        fastest = eigenvalues[eigenvalues.abs().argmax()]
        rate = -float(fastest.real)
        if rate * self._length < _MANY_FOLDS or rate * (self._engine.solver.dt or torch.inf) < 1:
            return None
        path = self._straight_path(member, rate, step)
        if path is None:
            return None
        keeps_moving = self._in_tolerances(path[-1] - path[len(path) // 2], path[-1]) > _JITTER
        is_spread = rate > _SPREAD_AT_REST * abs(float(eigenvalues.real.max()))
        is_stiff_sink = is_spread and rate * self._length > _MANY_FOLDS_AT_REST
        is_endless = rate * self._length > _ENDLESS_FOLDS
        return rate if keeps_moving or is_stiff_sink or is_endless else None

    def _settles_on_many_steps(self) -> bool:
        if not _shortest_step(self._state):  # The run is yet to begin.
            self._take_first_step()
        steps = _EAGER_STEPS_IN_LEG if self._is_eager else _STEPS_IN_LEG
        for _ in range(_SETTLING_LEGS):
            step = _shortest_step(self._state)
            if self._length < _MANY_STEPS * step:
                return False
            self._follow([min(steps * step, _SHARE_IN_LEG * self._length)])
        return self._length > _MANY_STEPS * _shortest_step(self._state)

    def _take_first_step(self) -> None:
        """That of the run itself, which stiffness may cut into too many for the slower engine."""
        step = control.FIRST_STEP * self._length
        if self._is_eager:
            step /= max(1, step * fastest_rate(self._engine.system, self._t, self._state.x))
        controls = self._state.control.clone()
        controls[:, 0] = step
        self._state = replace(self._state, control=controls)
        self._follow([step])

    def _straight_path(self, member: int, rate: float, step: float) -> list[Tensor] | None:
        """The member's states at some places, or None if its orbit bends at any."""
        length = min(_FOLDS_IN_TRIAL / rate, _SHARE_IN_TRIAL * self._length)
        if self._is_eager:
            length = min(length, _EAGER_STEPS_IN_TRIAL * step)
        window = _FOLDS_IN_WINDOW / rate
        places = min(_PLACES, 1 + int(length / (2 * window)))
        path = [self._state.x[member]]
        for _ in range(places):
            if not self._is_straight(window)[member]:
                return None
            self._follow([length / places])
            path.append(self._state.x[member])
        return path

    def _is_straight(self, window: float) -> Tensor:
        """For each member, over the next two windows. One that has failed is not."""
        first = self._state.x
        middle, last = self._follow([window, window])
        bend = self._in_tolerances(last - 2 * middle + first, middle)
        return bend <= _MOST_BEND * self._in_tolerances(last - middle, middle) + _JITTER

    def _fastest_member(self, suspects: Tensor) -> tuple[int, Tensor]:
        """The one with the fastest rate, and its eigenvalues in the direction of the run."""
        x, members = self._state.x.nan_to_num(1), suspects.cpu().nonzero()[:, 0]
        field = ScatteredField(self._engine.system, self._t, x)
        points = Points(torch.full_like(members, self._t, dtype=torch.float64), members, x[members])
        row = int(spectral_radius(field.stability(points), points.x).argmax())
        matrix = field.stability(points[row : row + 1]).matrix()[0].cpu().nan_to_num(0, 0, 0)
        return int(members[row]), self._direction * torch.linalg.eigvals(matrix)

    def _in_tolerances(self, change: Tensor, x: Tensor) -> Tensor:
        """The largest entry of a change of x (..., n), beside the error allowed in it."""
        solver = self._engine.solver
        size = x.abs() + control.SHARE_OF_LARGEST * x.abs().amax(-1, keepdim=True)
        allowed = solver.tolerance(x.dtype) * size + (solver.atol or torch.finfo(x.dtype).tiny)
        return (change.abs() / allowed).amax(-1)

    def _follow(self, lengths: list[float]) -> Tensor:
        """Go on for each of these times in turn. Returns the states at their ends."""
        intervals = []
        for length in lengths:
            intervals.append((self._t, self._direction * length))
            self._t += self._direction * length
        path, _ = self._engine.follow(self._state, intervals, keep=True)
        self._state = path.at(-1)
        return path.x


def _shortest_step(state: Tangent) -> float:
    """Of the members that have not failed. It is zero before the first step."""
    return float(state.control[:, 0].where(state.status == Status.OK, torch.inf).min())
