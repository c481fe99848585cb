"""End each member's step at its first crossing. `engines/events.py` explains the rules."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.engines import events as rules
from torchcdm.engines.eager.own_steps import OwnStepper, Steps
from torchcdm.engines.events import Events


@dataclass
class _Bracket:
    """Two shares of each step with a crossing between them, and how far each is from the aim."""

    low: Tensor
    high: Tensor
    at_low: Tensor
    at_high: Tensor
    was_past: Tensor

    def chord(self) -> Tensor:
        return self.low + (self.high - self.low) * self.at_low / (self.at_low - self.at_high)

    def narrow(self, share: Tensor, miss: Tensor, is_past: Tensor, is_short: Tensor) -> None:
        """The Pegasus rule of Dowell and Jarratt: an end that stays twice in a row loses weight."""
        product = self.at_low * self.at_high
        at_low = (product / (self.at_high + miss)).where(is_past & self.was_past, self.at_low)
        at_high = (product / (self.at_low + miss)).where(is_short & ~self.was_past, self.at_high)
        self.low, self.at_low = share.where(is_short, self.low), miss.where(is_short, at_low)
        self.high, self.at_high = share.where(is_past, self.high), miss.where(is_past, at_high)
        self.was_past = is_past


class CrossingSearch:
    """The events over one step of some members. Their values are (M, events), on the CPU."""

    def __init__(self, events: Events, stepper: OwnStepper, steps: Steps) -> None:
        self._events, self._stepper, self._steps = events, stepper, steps
        self._eps = torch.finfo(steps.y.dtype).eps
        self._before = self._values(steps.member, steps.start, steps.y)
        self._after = self._values(steps.member, steps.end, steps.z)

    def bulge_ratios(self) -> Tensor:
        """The worst ratio of a bulge to what is allowed. Above 1, a step could hide crossings."""
        bulge = torch.maximum(self._bulge(1 / 3), self._bulge(2 / 3))
        distance = torch.minimum(self._before.abs(), self._after.abs())
        margin = (self._after - self._before).abs().maximum(distance) / rules.BULGE_FACTOR
        if (bulge > rules.LEAST_BULGE * margin).any():
            margin = margin.maximum(self._noise() / rules.LEAST_BULGE)
        return (bulge / margin).nan_to_num(0).amax(1).clamp(min=rules.LEAST_BULGE)

    def stop_at_crossings(self, wanted: Tensor) -> Tensor:
        """Cut the `wanted` steps in place. Returns the events that passed zero at their ends."""
        crossing = wanted[:, None] & self._has_crossed()
        if self._stepper.tableau is None or not crossing.any():
            return crossing
        weights = (1 / (self._before - self._after)).where(crossing, 0)
        slack = (weights.abs() * self._noise()).amax(1).clamp(min=rules.NOISE_UNITS * self._eps)
        self._locate(weights, slack)
        is_near = -weights * self._after <= 2 * slack[:, None] + rules.LEAST_JUMP
        return crossing & self._has_crossed() & is_near

    def _locate(self, weights: Tensor, slack: Tensor) -> None:
        """Shorten the steps until each ends past its first crossing by at most twice `slack`."""

        def shortfall(g: Tensor) -> Tensor:
            return (weights * g).where(weights != 0, torch.inf).amin(1)

        steps, whole = self._steps, self._steps.length.clone()
        bracket = _Bracket(
            low=torch.zeros_like(slack),
            high=torch.ones_like(slack),
            at_low=shortfall(self._before) + slack,
            at_high=shortfall(self._after) + slack,
            was_past=torch.ones_like(slack, dtype=torch.bool),
        )
        is_open = bracket.at_high < -slack
        for _ in range(rules.MOST_TRIALS):
            if not is_open.any():
                break
            share, start = bracket.chord(), steps.start[is_open]
            length = (share * whole)[is_open]
            trial = self._stepper.take(
                steps.member[is_open], start, start + length, length, steps.y[is_open]
            )
            g = self._after.index_put((is_open,), self._values(trial.member, trial.end, trial.z))

            left = shortfall(g)
            is_past = is_open & (left <= 0)
            bracket.narrow(share, left + slack, is_past, is_open & ~is_past)
            steps[is_past] = trial[is_past[is_open]]
            self._after = g.where(is_past[:, None], self._after)

            has_landed = is_past & (left >= -2 * slack)
            is_wide = bracket.high - bracket.low > rules.NOISE_UNITS * self._eps * bracket.high
            is_open = is_open & is_wide & ~has_landed

    def _has_crossed(self) -> Tensor:
        directions = self._before.new_tensor(self._events.directions)
        rose = (self._before < 0) & (self._after >= 0)
        fell = (self._before > 0) & (self._after <= 0)
        return (rose & (directions >= 0)) | (fell & (directions <= 0))

    def _bulge(self, theta: float) -> Tensor:
        """How far g is from its chord at the share θ of the step, on Hermite's cubic."""
        steps, rest = self._steps, 1 - theta
        turn = theta * rest * (rest * steps.slopes[:, 0] - theta * steps.slopes[:, -1])
        y = (
            steps.y.lerp(steps.z, theta**2 * (3 - 2 * theta))
            + steps.length.to(turn)[:, None] * turn
        )
        g = self._values(steps.member, steps.start + theta * steps.length, y)
        return (g - self._before.lerp(self._after, theta)).abs()

    def _noise(self) -> Tensor:
        """The round-off of each g. The moves differ, so that they do not cancel in a difference."""
        steps, unit = self._steps, rules.NOISE_UNITS * self._eps
        elapsed = steps.start + rules.NOISE_PLACE * steps.length
        y = steps.y.lerp(steps.z, rules.NOISE_PLACE)
        index = torch.arange(y.shape[1], device=y.device)
        moves = ((1 - 2 * (index % 2)) * (1 + index % 3)).to(y)
        later = elapsed + unit * self._stepper.clock(elapsed).abs()
        moved = self._values(steps.member, later, y * (1 + unit * moves))
        return (moved - self._values(steps.member, elapsed, y)).abs().nan_to_num(0)

    def _values(self, member: Tensor, elapsed: Tensor, y: Tensor) -> Tensor:
        stepper = self._stepper
        params = {name: values[member] for name, values in stepper.field.system.params.items()}
        g = self._events.function(stepper.clock(elapsed), y[:, : stepper.n], params)
        return g.cpu().double()
