"""Sort orbits among the sets that they reach, and find those sets on the way.

The orbits run in rounds. After each, those that lie on a known set are done. Of the others, a few
that differ are diagnosed and followed further, and each that stays where it was shows a new set.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis import Report
from torchcdm.analysis.structures.clouds import Clouds
from torchcdm.analysis.structures.members import settings
from torchcdm.analysis.structures.stretches import Follower, Stretch
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.status import Status

# The length of each round, in durations. Only the orbits that have not settled go on.
ROUNDS = (1, 1, 2, 4)
_SHARE_OF_FIRST_ROUND = 0.8  # Of the progress bar.
_MOST_SEARCHES = 8  # For new sets, in one round.
# An orbit that misses a known set by less than this factor gets more time before it counts as new.
# In the last round it belongs to that set, if the factor is below the second.
_NEAR_MISS = 3.0
_LAST_SLACK = 1.5
# An orbit closes in on a set if each quarter of its stretch is nearer, the last by this factor, and
# if any other set is so many times further.
_APPROACH = 0.8
_FURTHER = 2.0
# Before the last round it must also be this near, in the units, since it may be bound elsewhere.
_ARRIVED = 1e-3
_ESCAPED = 1e8  # In the units. An orbit that has grown so far, and still grows, has diverged.
_CLEAR_ERRORS = 3  # An exponent is positive beyond so many standard errors.

UNSORTED = -1


@dataclass(frozen=True)
class LimitSet:
    """A set that orbits reach, with the diagnosis of one of them."""

    member: int
    x: Tensor  # (n,), a state on it.
    cloud: Clouds
    report: Report
    row: int  # In the report.

    @property
    def repels(self) -> bool:
        """It is an equilibrium that only starts on its stable manifold reach."""
        spectrum = self.report.spectrum
        rate, error = spectrum.exponents[self.row, 0], spectrum.stderr[self.row, 0]
        is_undecided = self.report.verdict[self.row] == "undecided"
        return bool(is_undecided and self.cloud.is_point and rate > _CLEAR_ERRORS * error)


class Census:
    """Of B members, which may be sorted a few at a time.

    Attributes:
        labels: (B,), each member's index in `sets`, or `UNSORTED`.
        status: (B,), which is `STALLED` too for a member that did not settle.
    """

    def __init__(self, follower: Follower, size: int, duration: float, k: int) -> None:
        self._follower, self._duration, self._k = follower, duration, k
        self._settings = settings(follower.system, size)
        self.sets: list[LimitSet] = []
        self._sets_of: dict[int, list[int]] = {}  # By setting.
        self.labels = torch.full((size,), UNSORTED, device="cpu")
        self.status = torch.full((size,), Status.OK, device="cpu")

    def sort(self, members: Tensor, t: float, x: Tensor, transient: float, tick: Tick) -> None:
        """The orbits from the states x of these members."""
        for index, length in enumerate(ROUNDS):
            span = length * self._duration
            part = part_of(tick, 0, _SHARE_OF_FIRST_ROUND) if index == 0 else None
            stretch = self._follower.follow(members, t, x, transient, span, part)
            next_end = stretch.t + sum(ROUNDS[index + 1 : index + 2]) * self._duration
            is_last = next_end == stretch.t or not self._follower.lasts_until(next_end)
            stretch = self._settle(stretch, t, x, is_last)
            if is_last or not len(stretch.members):
                break
            members, t, x, transient = stretch.members, stretch.t, stretch.x, 0
        self.status[stretch.members] = Status.STALLED

    def _settle(self, stretch: Stretch, t: float, x: Tensor, is_last: bool) -> Stretch:
        """Label what can be, and return the rest. The stretch began at (t, x)."""
        sizes = stretch.clouds.samples.abs().amax(2)
        has_escaped = (sizes[:, -1] > _ESCAPED) & (sizes[:, -1] >= sizes.amax(1) / 2)
        has_escaped &= sizes[:, -1] > _FURTHER * sizes[:, 0]
        failure = Status.DIVERGED * (has_escaped | ~sizes.isfinite().all(1)).cpu()
        self.status[stretch.members] = stretch.status.where(stretch.status > 0, failure)

        untried = torch.ones_like(stretch.status, dtype=torch.bool)
        for _ in range(_MOST_SEARCHES):
            is_explained = self._label(stretch, is_last)
            leaders = self._leaders(stretch, self._is_open(stretch) & untried & ~is_explained)
            untried[leaders] = False
            if not len(leaders):
                break
            is_new = self._examine(stretch[leaders], t, x[leaders], is_last)
            is_last_chance = is_last and not self._is_open(stretch)[leaders].all()
            if not (is_new or is_last_chance):
                break
        else:
            self._label(stretch, is_last)
        return stretch[self._is_open(stretch)]

    def _is_open(self, stretch: Stretch) -> Tensor:
        members = stretch.members
        return (self.labels[members] == UNSORTED) & (self.status[members] == Status.OK)

    def _label(self, stretch: Stretch, is_last: bool) -> Tensor:
        """Label the orbits that are on known sets. Returns those near one, or nearing it."""
        is_explained = torch.zeros_like(stretch.status, dtype=torch.bool)
        own_settings, is_open = self._settings[stretch.members], self._is_open(stretch)
        for setting in own_settings[is_open].unique().tolist():
            rows = (is_open & (own_settings == setting)).nonzero()[:, 0]
            known = self._sets_of.get(setting, [])
            for slack in (1.0, _LAST_SLACK) if is_last else (1.0,):
                rows = self._label_alike(stretch, rows, known, slack)
            attracting = [index for index in known if not self.sets[index].repels]
            if len(rows) and attracting:
                is_explained[rows] = self._label_approaching(stretch[rows], attracting, is_last)
        return is_explained

    def _label_alike(
        self, stretch: Stretch, rows: Tensor, known: list[int], slack: float
    ) -> Tensor:
        """Returns the rows that are left. Sharp sets come first, as blurred ones take in more."""
        if not len(rows):
            return rows
        clouds, alike = stretch.clouds[rows], torch.zeros_like(rows, dtype=torch.bool)
        for index in sorted(known, key=lambda index: float(self.sets[index].cloud.reach)):
            found = clouds.are_like(self.sets[index].cloud, slack).cpu() & ~alike
            self.labels[stretch.members[rows[found]]] = index
            alike |= found
        return rows[~alike]

    def _label_approaching(self, stretch: Stretch, known: list[int], is_last: bool) -> Tensor:
        """Returns which orbits are worth more time before they could show a new set."""
        clouds, rows = stretch.clouds, torch.arange(len(stretch.members), device="cpu")
        distances = torch.stack([clouds.approach(self.sets[i].cloud) for i in known], 1).cpu()
        nearest = distances[..., -1].argmin(1)
        own = distances[rows, nearest]
        others = distances[..., -1].index_put((rows, nearest), own.new_tensor(torch.inf)).amin(1)
        closes_in = _closes_in(own) & (_FURTHER * own[:, -1] < others)

        has_arrived = closes_in & (own[:, -1] < _ARRIVED) & (own[:, -1] < _APPROACH * own[:, -2])
        if is_last:  # One that does not slow down is only passing by.
            gains = -own.diff(dim=1)
            has_arrived |= closes_in & (gains[:, -1] < _APPROACH * gains[:, 0])
        self.labels[stretch.members[has_arrived]] = nearest.new_tensor(known)[nearest[has_arrived]]
        if is_last:
            return closes_in
        misses = [clouds.are_like(self.sets[index].cloud, _NEAR_MISS) for index in known]
        return closes_in | torch.stack(misses).any(0).cpu()

    def _leaders(self, stretch: Stretch, wanted: Tensor) -> Tensor:
        """The rows of a few of the wanted orbits, such that each other one is like one of them."""
        leaders, own_settings = [], self._settings[stretch.members]
        for setting in own_settings[wanted].unique().tolist():
            rows = (wanted & (own_settings == setting)).nonzero()[:, 0]
            clouds, is_left = stretch.clouds[rows], torch.ones_like(rows, dtype=torch.bool)
            while is_left.any():
                first = int(is_left.byte().argmax())
                leaders.append(int(rows[first]))
                is_left &= ~clouds.are_like(clouds.one(first), _NEAR_MISS).cpu()
                is_left[first] = False
        return stretch.members.new_tensor(leaders)

    def _examine(self, leaders: Stretch, t: float, x: Tensor, is_last: bool) -> bool:
        """Diagnose these orbits, which began at (t, x). Returns whether any showed a new set."""
        follower, members, duration = self._follower, leaders.members, self._duration
        later, aims, rests = leaders, leaders, torch.zeros_like(members, dtype=torch.bool)
        is_settled = [False] * len(members)  # Where the drive ends, the verdict must do.
        if follower.lasts_until(leaders.t + 2 * duration):
            aims, rests = self._with_equilibria(leaders)
            report, ends = follower.diagnose(members, aims.t, aims.x, duration, self._k)
            ends = ends.where(ends.isfinite(), aims.x)
            later = follower.follow(members, aims.t + duration, ends, 0, duration)
        else:
            report, _ = follower.diagnose(members, t, x, leaders.t - t, self._k)
            is_settled = [verdict != "undecided" for verdict in report.verdict]

        count, is_steady = len(self.sets), later.clouds.is_steady | later.clouds.is_point
        for row, member in enumerate(members.tolist()):
            source = aims if rests[row] else later
            found = LimitSet(member, source.x[row], source.clouds.one(row), report, row)
            has_stayed = aims.clouds.one(row).are_like(later.clouds.one(row), _NEAR_MISS)
            may_have_moved = is_last and not rests[row]  # There is no later round to wait for.
            if report.verdict[row] == "diverged" or later.status[row] == Status.DIVERGED:
                self.status[member] = Status.OK if rests[row] else Status.DIVERGED
            elif found.repels and not leaders.clouds.is_point[row]:
                continue  # It is only passing by.
            elif is_settled[row] or (is_steady[row] and (has_stayed or may_have_moved)):
                self._add(found)
        return len(self.sets) > count

    def _with_equilibria(self, leaders: Stretch) -> tuple[Stretch, Tensor]:
        """With its equilibrium in place of each orbit bound for one, and which those are."""
        clouds, rests = leaders.clouds, torch.zeros_like(leaders.members, dtype=torch.bool)
        rows = (clouds.is_point | ~clouds.is_steady).nonzero()[:, 0].cpu()
        if not len(rows):
            return leaders, rests
        moving = leaders[rows]
        ends = self._follower.equilibria(moving)
        # Newton's method finds what lies near the end of a stretch, so the next must confirm it.
        later = self._follower.follow(moving.members, moving.t, moving.x, 0, self._duration)
        candidates = ((ends.status == Status.OK) & (later.status == Status.OK)).nonzero()[:, 0]
        for place in candidates.tolist():
            own, point = later.clouds.one(place), ends.clouds.one(place)
            is_bound = own.are_like(point, _NEAR_MISS) | _closes_in(own.approach(point))
            rests[rows[place]] = bool(is_bound)
        x, samples = leaders.x.clone(), clouds.samples.clone()
        x[rests], samples[rests] = ends.x[rests[rows]], ends.clouds.samples[rests[rows]]
        return replace(leaders, x=x, clouds=replace(clouds, samples=samples)), rests

    def _add(self, found: LimitSet) -> None:
        """Give its member the label of this set, which is new unless it is like a known one."""
        known = self._sets_of.setdefault(int(self._settings[found.member]), [])
        for index in known:
            if found.cloud.are_like(self.sets[index].cloud, _LAST_SLACK):
                self.labels[found.member] = index
                return
        self.labels[found.member] = len(self.sets)
        known.append(len(self.sets))
        self.sets.append(found)


def _closes_in(distances: Tensor) -> Tensor:
    """From the distances (M, 4) of the quarters of some stretches."""
    return (distances.diff(dim=1) < 0).all(1) & (distances[:, -1] < _APPROACH * distances[:, 0])
