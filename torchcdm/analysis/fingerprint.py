"""What a field gave where a run went, by which the same field can be known again.

Values are compared, not code, so a field that is written in another but equal way passes.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.fields import Stability, System
from torchcdm.fields.jumps import Places, Resets
from torchcdm.fields.scattered import Points, ScatteredField
from torchcdm.fields.tracing import Watch
from torchcdm.io.formats.spectrum import FieldValues
from torchcdm.problems import PROBLEMS

# Equal formulas share at least this fraction of their digits, even through a deep network.
_SHARED_DIGITS = 0.6
# The round-off of a sum whose terms cancel, in eps of the state's largest derivative.
_CANCELLATION = 16
# A kink or a jump may fall on either side of a point that is within so many eps of it, in the
# state or in the time.
_STATE_ROUND_OFF = 64
_TIME_ROUND_OFF = 4
# Both the stored value and the new one may have been moved by such round-off.
_SENSITIVITY_MARGIN = 2

# These bound the memory of one call of the field, and of one block of a Map's inputs.
_ROWS_AT_ONCE = 4096
_INPUTS_AT_ONCE = 2**18
# Few enough to store, and short enough for one changed input to show.
_INPUT_STRETCHES = 4096
# Its multiples modulo 1 never repeat, so no two weights tie.
_GOLDEN_RATIO = (math.sqrt(5) - 1) / 2


class Mismatch(NamedTuple):
    t: float
    member: int
    entry: int  # Those of f come first, and then those of Av.


@dataclass(frozen=True)
class Landmarks:
    """f and Av at L points for each member. NaN stands for a value that is not known."""

    times: Tensor  # (L,), rising, in float64 on the CPU.
    x: Tensor  # (L, B, n)
    v: Tensor  # (L, B, n)
    values: Tensor  # (L, B, 2n)

    @classmethod
    def of(cls, field: ScatteredField, times: Tensor, x: Tensor, v: Tensor) -> "Landmarks":
        return cls(times, x, v, _evaluate(field, times, x, v))

    def select(self, places: Tensor | slice) -> "Landmarks":
        return Landmarks(self.times[places], self.x[places], self.v[places], self.values[places])

    def followed_by(self, later: "Landmarks") -> "Landmarks":
        return Landmarks(
            torch.cat([self.times, later.times]),
            torch.cat([self.x, later.x]),
            torch.cat([self.v, later.v]),
            torch.cat([self.values, later.values]),
        )

    def to(self, device: torch.device) -> "Landmarks":
        return Landmarks(self.times, self.x.to(device), self.v.to(device), self.values.to(device))

    def first_mismatch(self, system: System) -> Mismatch | None:
        """Where the system's values first differ from these, beyond round-off."""
        if len(self.times) == 0:
            return None
        eps = _coarsest_eps(system, float(self.times[0]), self.x[0])
        field = ScatteredField(system, float(self.times[0]), self.x[0])
        found = _evaluate(field, self.times, self.x, self.v)
        gap = (found - self.values).abs().nan_to_num(math.inf)
        excess = gap.where(self.values.isfinite(), 0) - self._round_off(eps)

        suspects = (excess > 0).flatten(1).any(1).nonzero()[:, 0]
        for index in suspects.tolist():
            place = slice(index, index + 1)
            sensitivity = self.select(place)._sensitivity(field, found[place], eps)
            unexplained = (excess[place] > _SENSITIVITY_MARGIN * sensitivity).nonzero()
            if len(unexplained):
                _, member, entry = unexplained[0].tolist()
                return Mismatch(float(self.times[index]), member, entry)
        return None

    def _round_off(self, eps: float) -> Tensor:
        """A component may be small by chance, so its usual size counts beside its present one."""
        sizes = self.values.abs().nan_to_num(0, 0)
        sizes = sizes + sizes.median(0).values
        value, product = sizes.chunk(2, -1)
        terms = value + product  # Near an equilibrium f is a difference of terms as large as Ax.
        floor = _CANCELLATION * eps * terms.amax(-1, keepdim=True)
        return eps**_SHARED_DIGITS * torch.cat([terms, product], -1) + floor

    def _sensitivity(self, field: ScatteredField, found: Tensor, eps: float) -> Tensor:
        """How much the values change when the state or the time moves by round-off."""
        shift = _STATE_ROUND_OFF * eps * (self.v + self.x.abs() * self.v.sign())
        earlier = self.times * (1 - _TIME_ROUND_OFF * field.system.problem.clock_error(eps))
        moved = [(self.times, self.x + shift), (self.times, self.x - shift), (earlier, self.x)]
        changes = [_evaluate(field, times, x, self.v) - found for times, x in moved]
        return torch.stack(changes).abs().nan_to_num(0, 0).amax(0)


@dataclass(frozen=True)
class Fingerprint:
    """All that a run remembers of its field."""

    kind: str  # The name of its problem.
    landmarks: Landmarks
    inputs: Tensor  # (S, 2), as from `summarise_inputs`. Empty if there are none, or none known.

    @classmethod
    def blank(cls, kind: str, x: Tensor) -> "Fingerprint":
        """Of a run that has not yet left the states x."""
        size, n = x.shape
        landmarks = Landmarks(
            times=torch.zeros(0, dtype=torch.float64, device="cpu"),
            x=x.new_zeros(0, size, n),
            v=x.new_zeros(0, size, n),
            values=x.new_zeros(0, size, 2 * n),
        )
        return cls(kind, landmarks, _no_inputs())

    def to(self, device: torch.device) -> "Fingerprint":
        return replace(self, landmarks=self.landmarks.to(device))

    def to_stored(self) -> FieldValues:
        return FieldValues(
            landmark_times=self.landmarks.times,
            landmark_x=self.landmarks.x,
            landmark_v=self.landmarks.v,
            landmark_values=self.landmarks.values,
            input_sums=self.inputs,
        )

    @classmethod
    def from_stored(cls, kind: str, stored: FieldValues) -> "Fingerprint":
        landmarks = Landmarks(
            times=stored.landmark_times,
            x=stored.landmark_x,
            v=stored.landmark_v,
            values=stored.landmark_values,
        )
        return cls(kind, landmarks, stored.input_sums)

    def difference(self, system: System, start: float, end: float) -> str | None:
        """In words, how the system differs from that of the run from `start` to `end`."""
        if system.problem.name != self.kind:
            return f"it is a {system.problem.noun}, not a {PROBLEMS[self.kind].noun}"
        if len(self.inputs) and system.inputs is not None:
            step = self._first_changed_input(system, start, end)
            if step is not None:
                return f"inputs that the run has used have changed, from about step {step}"
        mismatch = self.landmarks.first_mismatch(system)
        if mismatch is None:
            return None
        t, member, entry = mismatch
        what = "value" if entry < system.n else "Jacobian"
        return (
            f"its {what} differs near the orbit of member {member} at t={t:g}, so its code, "
            "weights or constants have changed"
        )

    def _first_changed_input(self, system: System, start: float, end: float) -> int | None:
        stored, norms = self.inputs.unbind(1)
        found = summarise_inputs(system, start, end)[:, 0]
        eps = torch.finfo(self.landmarks.x.dtype).eps
        unchanged = (found - stored).abs() <= eps**_SHARED_DIGITS * norms
        if unchanged.all():
            return None
        first_stretch = int((~unchanged).nonzero()[0])
        return int(start + first_stretch * (end - start) / len(stored))


def summarise_inputs(system: System, start: float, end: float) -> Tensor:
    """A weighted sum, and the norm, of each stretch of a Map's inputs between two steps, (S, 2).

    A hash would refuse inputs that were computed again with other round-off.
    """
    if system.inputs is None or end == start:
        return _no_inputs()
    used = system.inputs[int(start) : int(end)].detach()
    member_weights = _weights(0, used.shape[1])
    if used.stride(1) == 0:  # The members share their inputs.
        used = used[:, :1]
        member_weights = member_weights.sum(0, keepdim=True)
    entry_weights = _weights(0, used[0, 0].numel())

    stretches = min(len(used), _INPUT_STRETCHES)
    totals = member_weights.new_zeros(stretches, 2)
    steps_at_once = max(1, _INPUTS_AT_ONCE // used[0].numel())
    for first in range(0, len(used), steps_at_once):
        block = used[first : first + steps_at_once].cpu().double()
        block = block.reshape(len(block), len(member_weights), len(entry_weights))
        sums = block @ entry_weights @ member_weights * _weights(first, len(block))
        squares = block.square().sum(2) @ member_weights
        steps = torch.arange(first, first + len(block), device="cpu")
        totals.index_add_(0, steps * stretches // len(used), torch.stack([sums, squares], 1))
    sums, squares = totals.unbind(1)
    return torch.stack([sums, squares.sqrt()], 1)


def _no_inputs() -> Tensor:
    return torch.zeros(0, 2, dtype=torch.float64, device="cpu")


def _weights(first: int, count: int) -> Tensor:
    """Distinct numbers between 1 and 2, so that swapping two terms changes their sum."""
    indices = torch.arange(first, first + count, dtype=torch.float64, device="cpu")
    return 1 + (indices * _GOLDEN_RATIO).frac()


def _evaluate(field: ScatteredField, times: Tensor, x: Tensor, v: Tensor) -> Tensor:
    """f and Av, (L, B, 2n), at states (L, B, n) and their times. A Hybrid's parts are added."""
    values = _of_field(field, times, x, v)
    if field.system.resets is None:
        return values
    points = Points.along(times, torch.arange(x.shape[1], device="cpu"), x)
    return values + _of_resets(field.system, points).view_as(values)


def _of_field(field: ScatteredField, times: Tensor, x: Tensor, v: Tensor) -> Tensor:
    if not field.vectorised:
        stabilities = map(field.system.stability, times.tolist(), x)
        return torch.stack(list(map(_value_and_product, stabilities, v)))
    points = Points.along(times, torch.arange(x.shape[1], device="cpu"), x)
    found = []
    for first in range(0, len(points), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        found.append(_value_and_product(field.stability(points[rows]), v.flatten(0, 1)[rows]))
    return torch.cat(found).unflatten(0, x.shape[:2])


def _value_and_product(stability: Stability, v: Tensor) -> Tensor:
    return torch.cat([stability.value, stability.apply(v[..., None])[..., 0]], 1)


def _of_resets(system: System, points: Points) -> Tensor:
    """A Hybrid's reset with every other event firing, and a mean of its events, (M, 2n)."""
    assert system.resets is not None
    resets, x = Resets(system, system.resets), points.x
    places = Places.of(system, points.t, points.member, x)
    events = resets.events(places)
    fired = (torch.arange(resets.size, device=x.device) % 2 == 0).to(x).expand_as(events)
    mean = events @ _weights(0, resets.size).to(x) / resets.size
    return torch.cat([resets.reset(places, fired), mean[:, None].expand_as(x)], 1)


def _coarsest_eps(system: System, t: float, x: Tensor) -> float:
    """Of the state, or of the layers inside the field."""
    rows = slice(system.plan.size or 1)
    watch = Watch()
    replace(system.select(rows), watch=watch).value(t, x[rows])
    return max(watch.eps, torch.finfo(x.dtype).eps)
