"""What a field gave where a run went, by which the same field can be known again.

Values are compared, not code, so a field that is written in another but equal way passes.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.fields import System
from torchcdm.fields.tracing import Watch
from torchcdm.io.formats.spectrum import FieldValues
from torchcdm.problems import PROBLEMS

# Equal formulas share at least this fraction of their digits, even through a deep network.
_DIGITS = 0.6
# The round-off of a sum whose terms cancel, in eps of the state's largest derivative.
_CANCELLATION = 16
# A kink or a jump within so many eps of a point may fall on either side of it.
_BLUR = 64
_ROWS_AT_ONCE = 4096
_INPUTS_AT_ONCE = 2**18
_INPUT_STRETCHES = 4096  # Few enough to store, and short enough for one changed input to show.
_GOLDEN = (math.sqrt(5) - 1) / 2  # Its multiples modulo 1 never repeat, so no two weights tie.


@dataclass(frozen=True)
class Landmarks:
    """f and Av at L points for each member. NaN stands for a value that is not known."""

    times: Tensor  # (L,), rising, in float64 on the CPU.
    x: Tensor  # (L, B, n)
    v: Tensor  # (L, B, n)
    values: Tensor  # (L, B, 2n)

    @classmethod
    def of(cls, system: System, times: Tensor, x: Tensor, v: Tensor) -> "Landmarks":
        return cls(times, x, v, _evaluate(system, times, x, v))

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

    def first_mismatch(self, system: System) -> tuple[float, int, int] | None:
        """The time, member and entry at which the system's values differ, beyond round-off."""
        eps = _coarsest_eps(system, float(self.times[0]), self.x[0])
        found = _evaluate(system, self.times, self.x, self.v)
        gap = (found - self.values).abs().nan_to_num(math.inf)
        excess = gap.where(self.values.isfinite(), 0) - self._round_off(eps)
        for place in (excess > 0).flatten(1).any(1).nonzero():
            place = place.cpu()
            blur = self.select(place)._blur(system, found[place], eps)
            for _, member, entry in (excess[place] > 2 * blur).nonzero()[:1].tolist():
                return float(self.times[place]), member, entry
        return None

    def _round_off(self, eps: float) -> Tensor:
        """A component may be small by chance, so its usual size counts beside its present one."""
        sizes = self.values.abs().nan_to_num(0, 0)
        sizes = sizes + sizes.median(0).values
        value, product = sizes.chunk(2, -1)
        terms = value + product  # Near an equilibrium f is a difference of terms as large as Ax.
        floor = _CANCELLATION * eps * terms.amax(-1, keepdim=True)
        return eps**_DIGITS * torch.cat([terms, product], -1) + floor

    def _blur(self, system: System, found: Tensor, eps: float) -> Tensor:
        """How much the values change when the state or the time moves by round-off."""
        shift = _BLUR * eps * (self.v + self.x.abs() * self.v.sign())
        earlier = self.times * (1 - 4 * system.problem.clock_error(eps))
        moved = [(self.times, self.x + shift), (self.times, self.x - shift), (earlier, self.x)]
        changes = [_evaluate(system, times, x, self.v) - found for times, x in moved]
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
        times = torch.zeros(0, dtype=torch.float64, device="cpu")
        none = x.new_zeros(0, *x.shape)
        landmarks = Landmarks(times, none, none, none.repeat(1, 1, 2))
        return cls(kind, landmarks, times.view(0, 2))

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
        mismatch = self.landmarks.first_mismatch(system) if len(self.landmarks.times) else None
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
        allowed = torch.finfo(self.landmarks.x.dtype).eps ** _DIGITS * norms
        changed = (~((found - stored).abs() <= allowed)).nonzero()
        return int(start + int(changed[0]) * (end - start) / len(stored)) if len(changed) else None


def summarise_inputs(system: System, start: float, end: float) -> Tensor:
    """A weighted sum, and the norm, of each stretch of a Map's inputs between two steps, (S, 2).

    A hash would refuse inputs that were computed again with other round-off.
    """
    if system.inputs is None:
        return torch.zeros(0, 2, dtype=torch.float64, device="cpu")
    used = system.inputs[int(start) : int(end)].detach()
    members = _weights(0, used.shape[1])
    if used.stride(1) == 0:  # The members share their inputs.
        used, members = used[:, :1], members.sum(0, keepdim=True)
    entries = _weights(0, used[0, 0].numel())
    stretches = min(len(used), _INPUT_STRETCHES)
    totals = members.new_zeros(stretches, 2)
    length = max(1, _INPUTS_AT_ONCE // used[0].numel())
    for first in range(0, len(used), length):
        piece = used[first : first + length].cpu().double()
        piece = piece.reshape(len(piece), len(members), len(entries))
        sums = piece @ entries @ members * _weights(first, len(piece))
        squares = piece.square().sum(2) @ members
        steps = torch.arange(first, first + len(piece), device="cpu")
        totals.index_add_(0, steps * stretches // len(used), torch.stack([sums, squares], 1))
    return torch.stack([totals[:, 0], totals[:, 1].sqrt()], 1)


def takes_all_times_at_once(system: System, t: float, x: Tensor) -> bool:
    """Whether states of different times can share one call of the field."""
    return not system.plan.size and (system.inputs is not None or system.autonomous(t, x))


def _weights(first: int, count: int) -> Tensor:
    """Distinct numbers between 1 and 2, so that swapping two terms changes their sum."""
    indices = torch.arange(first, first + count, dtype=torch.float64, device="cpu")
    return 1 + (indices * _GOLDEN).frac()


def _evaluate(system: System, times: Tensor, x: Tensor, v: Tensor) -> Tensor:
    """f and Av, (L, B, 2n), at states (L, B, n) and their times."""
    if not takes_all_times_at_once(system, float(times[0]), x[0]):
        points = zip(times.tolist(), x, v, strict=True)
        return torch.stack([_value_and_product(system, *point) for point in points])
    size, found = x.shape[1], []
    for rows in torch.arange(len(x) * size, device="cpu").split(_ROWS_AT_ONCE):
        places, members = rows // size, rows % size
        batch = replace(system, inputs=None).select(members.to(x.device))
        t = float(times[0])
        if system.inputs is not None:  # Each row gets the input of its own step.
            batch, t = replace(batch, inputs=system.inputs[times[places].long(), members][None]), 0
        found.append(_value_and_product(batch, t, x[places, members], v[places, members]))
    return torch.cat(found).unflatten(0, (len(x), size))


def _value_and_product(system: System, t: float, x: Tensor, v: Tensor) -> Tensor:
    stability = system.stability(t, x)
    return torch.cat([stability.value, stability.apply(v[..., None])[..., 0]], 1)


def _coarsest_eps(system: System, t: float, x: Tensor) -> float:
    """Of the state, or of the layers inside the field."""
    rows, watch = slice(system.plan.size or 1), Watch()
    replace(system.select(rows), watch=watch).value(t, x[rows])
    return max(watch.eps, torch.finfo(x.dtype).eps)
