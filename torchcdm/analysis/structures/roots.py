"""From each guess to an equilibrium, to a point that is only slow, or to nothing."""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from torchcdm.analysis.structures.balance import LARGEST_DENSE, Balance
from torchcdm.analysis.structures.descent import Descent, Limits, descend
from torchcdm.analysis.structures.members import (
    evened,
    precision,
    root_mean_square,
    variable_scales,
    without_zeros,
)
from torchcdm.engines.tangent import Tick
from torchcdm.fields import System
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import ScatteredField

_MOST_ITERATIONS = 200  # At a triple root each gains only a factor of 1.5.
# A search for a root gives up once a step gains less than the first share. A slow point is the
# minimum itself, so it is followed further.
_PROGRESS_TO_ROOT = 1e-3
_PROGRESS_TO_MINIMUM = 1e-11
_ENTRIES_AT_ONCE = 2**22  # Of the Jacobians, or of the states if those are never formed.

# The round-off of the field is its change when the state moves by so many units in its last place.
_ROUND_OFF_UNITS = 32
_NOISE_PROBES = 4
_NOISE_MARGIN = 4
# A point is also a root if Newton's correction has half of the digits to spare, and would leave no
# more than this share of the residual.
_UNEXPLAINED = 0.1
# At a root of multiplicity m, the root is m corrections away.
_CORRECTIONS_TO_ROOT = 8
# Beside the size of the state: a step that is still long, and the largest error of a root.
LONG_STEP = 1e-3
# The field is read this share of the way before and beyond the end. It only fades, as e⁻ˣ does, if
# it does not rise beyond, and had fallen to the second share already before.
_SHARE_OF_WAY = 0.1
_FADED = 1e-10


@dataclass(frozen=True)
class Roots:
    """Where each of M guesses ended."""

    x: Tensor  # (M, n)
    error: Tensor  # (M, n), a move that the equations could not tell from none.
    speed: Tensor  # The length of the displacement. It is not finite outside the field's domain.
    is_root: Tensor
    is_slow: Tensor  # Whether it is a minimum of the speed, and no root.

    def __getitem__(self, rows: Tensor) -> "Roots":
        return Roots(*(getattr(self, part.name)[rows] for part in fields(self)))

    def __setitem__(self, rows: Tensor, other: "Roots") -> None:
        for part in fields(self):
            getattr(self, part.name)[rows] = getattr(other, part.name)


class RootSearch:
    """For a field that is frozen at the time t, in the units that the guesses show."""

    def __init__(self, system: System, t: float, guesses: Tensor) -> None:
        self.field, self._t, self._guesses = ScatteredField(system, t, guesses), t, guesses
        self.scales = variable_scales(system, t, guesses, root_mean_square(guesses, 0))
        self.eps = precision(system, t, guesses)

    def run(self, tick: Tick | None = None) -> Roots:
        size, n = self._guesses.shape
        at_once = max(1, _ENTRIES_AT_ONCE // (n * n if n <= LARGEST_DENSE else n))
        parts = []
        for members in torch.arange(size, device="cpu").split(at_once):
            parts.append(self._from_guesses(members))
            if tick is not None:
                tick(int(members[-1] + 1) / size)
        return Roots(*(torch.cat([getattr(p, f.name) for p in parts]) for f in fields(Roots)))

    def balance(self, members: Tensor, weights: Tensor | None = None) -> Balance:
        weights = torch.ones_like(self.scales) if weights is None else weights
        return Balance(self.field, self._t, members, self.scales, weights.expand(len(members), -1))

    def _from_guesses(self, members: Tensor) -> Roots:
        """First with equations of equal size. Failing that, by the speed in the user's units."""
        u = self._guesses[members] / self.scales
        sizes = self._row_sizes(members, u).nan_to_num(0, 0, 0)
        balance = self.balance(members, without_zeros(evened(sizes.median(0).values)))
        descent = descend(balance.linearize, u, self._limits(_PROGRESS_TO_ROOT))
        roots = self._polished(members, descent)

        left = (~roots.is_root & descent.norm.isfinite()).nonzero()[:, 0].cpu()
        if len(left):
            balance = self.balance(members[left], balance.weights[0].max().expand(u.shape[1]))
            descent = descend(
                balance.linearize, descent.u[left], self._limits(_PROGRESS_TO_MINIMUM)
            )
            found = self._polished(members[left], descent)
            has_settled = (descent.last_step < LONG_STEP) & balance.is_exact
            here, beyond = (self._along_way(members[left], descent.u, s) for s in (0, LONG_STEP))
            is_minimum = beyond.norm(dim=1) > here.norm(dim=1)
            found.is_slow.copy_(~found.is_root & has_settled & is_minimum)
            roots[left] = found
        return roots

    def _polished(self, members: Tensor, descent: Descent) -> Roots:
        """Go on in the units of the place itself, and judge it. What is no root stays as it was."""
        balance = self._local_balance(members, descent.u)
        polish = descend(balance.linearize, descent.u, self._limits(_PROGRESS_TO_ROOT))
        is_root, error = self._judge(members, polish.u)
        is_root &= ~self._only_fades(members, polish.u)
        for each in (descent, polish):  # Round-off may end the approach to a multiple root early.
            reach = _CORRECTIONS_TO_ROOT * each.last_step[:, None] * (1 + each.u.abs())
            is_final = ((polish.u - each.u).abs() <= reach).all(1)
            counts = each.is_linear & is_final & (each.last_step < LONG_STEP / _CORRECTIONS_TO_ROOT)
            error = error.maximum(reach * counts[:, None])
        u = polish.u.where(is_root[:, None], descent.u)
        speed = self.balance(members).linearize(_all(members), u).residual.norm(dim=1)
        return Roots(
            u * self.scales, error * self.scales, speed, is_root, torch.zeros_like(is_root)
        )

    def _judge(self, members: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Which points are roots, and how uncertain each is."""
        balance, sizes = self._local_balance(members, u), 1 + u.abs()
        here = balance.linearize(_all(members), u)
        shifts = (_ROUND_OFF_UNITS * self.eps * sizes * noise(u, i) for i in range(_NOISE_PROBES))
        nearby = [balance.linearize(_all(members), u + shift).residual for shift in shifts]
        changes = (torch.stack(nearby) - here.residual).abs().nan_to_num(0, 0)
        # Terms that cancel leave no slope. They show as the state is halved.
        halved = balance.linearize(_all(members), u / 2).residual.nan_to_num(0, 0, 0)
        subtracted = self.field.system.problem.displacement(0 * here.x, here.x) / here.weights
        terms = (halved - here.residual).abs() + subtracted.abs()
        round_off = _NOISE_MARGIN * (changes.amax(0) + self.eps * terms)
        is_round_off = (here.residual.abs() <= round_off).all(1)

        no_damping = u.new_zeros(len(u))
        correction, image = here.solve(here.residual, no_damping)
        is_small = (correction.abs() <= self.eps**0.5 * sizes).all(1)
        explains = (here.residual + image).norm(dim=1) <= _UNEXPLAINED * here.residual.norm(dim=1)

        blur, _ = here.solve(round_off * noise(u, 0), no_damping)
        error = _CORRECTIONS_TO_ROOT * correction.abs() + blur.abs()
        error = error.clamp(_ROUND_OFF_UNITS * self.eps * sizes, LONG_STEP * sizes)
        return is_round_off | (is_small & explains), error

    def _only_fades(self, members: Tensor, u: Tensor) -> Tensor:
        first, before, here, beyond = (
            self._along_way(members, u, share).abs()
            for share in (-1, -_SHARE_OF_WAY, 0, _SHARE_OF_WAY)
        )
        return ((beyond <= here) & (before > here) & (before < _FADED * first)).any(1)

    def _along_way(self, members: Tensor, u: Tensor, share: float) -> Tensor:
        """The displacement at this share of the way from the guess, counted from its end u."""
        way = u - self._guesses[members] / self.scales
        way = way.where(way.abs().amax(1, keepdim=True) > LONG_STEP, noise(u, 0))
        return self.balance(members).linearize(_all(members), u + share * way).residual

    def _local_balance(self, members: Tensor, u: Tensor) -> Balance:
        return self.balance(members, without_zeros(self._row_sizes(members, u)))

    def _row_sizes(self, members: Tensor, u: Tensor) -> Tensor:
        return self.balance(members).linearize(_all(members), u).row_sizes()

    def _limits(self, progress: float) -> Limits:
        return Limits(_MOST_ITERATIONS, self.eps, progress)


def _all(members: Tensor) -> Tensor:
    return torch.arange(len(members), device="cpu")
