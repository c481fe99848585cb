"""A stretch of an orbit as a cloud of points, and whether two clouds show the same set.

A cloud is only as sharp as its sampling. Its *blur* is how far an earlier stretch of the same orbit
lies from it. Two clouds are alike if each lies within a few blurs of the other.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

# A stretch has so many samples in each of its quarters. The last two make the cloud.
QUARTERS = (32, 32, 192, 192)
_PROBES = 48  # The points of a cloud whose distances from another are measured.
# A set's distance from a cloud is that within which this share of it lies. The rest may be rare
# excursions, which the cloud has missed by chance.
_COVERED_SHARE = 0.9
_BLURS_APART = 2.0
# In many dimensions all points are about equally far apart, but means still tell sets apart. They
# must differ by so many standard errors, from so many batches, and by this share of the spread.
_ERRORS_APART, _BATCHES, _SPREADS_APART = 8.0, 8, 0.5
# An orbit is still on its way if its first quarter lies so much further off than its second, or if
# its spread changes by the second factor from one half to the other.
_DRIFT_FACTOR = 1.6
_SPREAD_FACTOR = 1.5
_ENTRIES_AT_ONCE = 2**22


def sample_shares(seed: int) -> Tensor:
    """When to sample a stretch, as rising shares of it up to 1. They are in step with no period."""
    generator, parts = torch.Generator().manual_seed(seed), []
    for quarter, count in enumerate(QUARTERS):
        jitter = torch.rand(count, generator=generator, dtype=torch.float64, device="cpu")
        parts.append((quarter + (torch.arange(count, device="cpu") + jitter) / count) / 4)
    shares = torch.cat(parts)
    shares[-1] = 1
    return shares


@dataclass(frozen=True)
class Clouds:
    """A stretch of each of M orbits, in units in which the variables are alike."""

    samples: Tensor  # (M, S, n)
    floor: Tensor  # (M,), the distance that the solver's error alone could make.

    def __getitem__(self, rows: Tensor | slice) -> "Clouds":
        return Clouds(self.samples[rows], self.floor[rows])

    def one(self, row: int) -> "Clouds":
        """A copy, which does not keep the others in memory."""
        return Clouds(self.samples[row, None].clone(), self.floor[row, None])

    @property
    def points(self) -> Tensor:
        return self.samples[:, sum(QUARTERS[:2]) :]

    @property
    def probes(self) -> Tensor:
        """They are unevenly spaced, so that they meet every point of a map's cycle."""
        count = self.points.shape[1]
        shares = torch.arange(_PROBES, device=self.samples.device) * (5**0.5 - 1) / 2 % 1
        return self.points[:, (shares * count).long()]

    @cached_property
    def reach(self) -> Tensor:
        """How far a cloud of the same set may lie from each, (M,)."""
        early = self.samples[:, : sum(QUARTERS[:2])]
        return _BLURS_APART * _distance(early, self.points) + self.floor

    @cached_property
    def is_point(self) -> Tensor:
        return _spread(self.points) <= self.floor

    @property
    def is_steady(self) -> Tensor:
        """Whether the orbit covers the same set all through its stretch."""
        first, second, *_ = self.samples.split(QUARTERS, 1)
        drifts = (
            _distance(first, self.points)
            > _DRIFT_FACTOR * _distance(second, self.points) + self.floor
        )
        early, late = _spread(torch.cat([first, second], 1)), _spread(self.points)
        changes = early.maximum(late) > _SPREAD_FACTOR * early.minimum(late) + self.floor
        return ~(drifts | changes)

    def are_like(self, other: "Clouds", slack: float = 1.0) -> Tensor:
        """Which of these show the same set as the single cloud `other`, (M,)."""
        reach = slack * other.reach + self.floor
        (mean, error, spread), (own_mean, own_error, _) = other._moments, self._moments
        allowed = (_ERRORS_APART * error.hypot(own_error)).maximum(_SPREADS_APART * spread)
        alike = (
            (own_mean - mean).abs() <= slack * allowed + (self.floor + other.floor)[:, None]
        ).all(1)
        rows = alike.nonzero()[:, 0]
        alike[rows] = _distance(self.probes[rows], other.points) <= reach[rows]
        rows = alike.nonzero()[:, 0]
        alike[rows] = _distance(other.probes, self.points[rows]) <= reach[rows]
        return alike

    def approach(self, other: "Clouds") -> Tensor:
        """The distance of each quarter from the single cloud `other`, (M, 4)."""
        points = other.points[:, :1] if other.is_point else other.points
        quarters = (
            part[:, :: part.shape[1] // QUARTERS[0]] for part in self.samples.split(QUARTERS, 1)
        )
        return torch.stack([_distance(quarter, points) for quarter in quarters], 1)

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each variable's mean, the standard error of that, and its spread, (M, n) each."""
        means = self.points.unflatten(1, (_BATCHES, -1)).mean(2)
        return means.mean(1), means.std(1) / _BATCHES**0.5, self.points.std(1)


def _spread(points: Tensor) -> Tensor:
    return points.std(1).norm(dim=1)


def _distance(probes: Tensor, points: Tensor) -> Tensor:
    """How far the probes (M, P, n) lie from the points (M, S, n). Either may have M = 1."""
    size = len(probes) if len(points) == 1 else len(points)
    probes, points = probes.expand(size, -1, -1), points.expand(size, -1, -1)
    at_once = max(1, _ENTRIES_AT_ONCE // (points.shape[1] * max(probes.shape[1:])))
    rank, found = round(_COVERED_SHARE * probes.shape[1]), []
    for some, cloud in zip(probes.split(at_once), points.split(at_once), strict=True):
        centre = cloud[:, :1]  # About a point of its own, a small cloud keeps its digits.
        nearest = torch.cdist(some - centre, cloud - centre).amin(2)
        found.append(nearest.kthvalue(rank, 1).values)
    return torch.cat(found)
