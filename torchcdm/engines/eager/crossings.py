"""End each member's step at its first crossing. `engines/events.py` explains the rules."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.engines import events as rules
from torchcdm.engines.eager.jumps import PiecewiseField
from torchcdm.engines.eager.own_steps import OwnStepper, Steps
from torchcdm.engines.tangent import Task
from torchcdm.fields.scattered import Points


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

    def __init__(self, task: Task, stepper: OwnStepper, steps: Steps) -> None:
        self._task, self._stepper, self._steps = task, stepper, steps
        self._eps = torch.finfo(steps.y.dtype).eps
        self.before = self._values(steps.member, steps.start, steps.y)
        if task.jumps is not None and task.jumps.switch_count:
            # A switch's guard, or a pressure, is below zero at the start only by round-off.
            self.before[:, -task.jumps.switch_count - 2 :].clamp_(min=0)
        self.after = self._values(steps.member, steps.end, steps.z)
        self.rise = (self.after - self.before).abs()  # Over the whole step.
        self.noise = torch.zeros_like(self.rise)  # The round-off of g, once a step has been cut.
        self.is_unresolved = torch.zeros_like(steps.member, dtype=torch.bool)

    def bulge_ratios(self) -> Tensor:
        """The worst ratio of a bulge to what is allowed. Above 1, a step could hide crossings."""
        bulge = torch.maximum(self._bulge(1 / 3), self._bulge(2 / 3))
        distance = torch.minimum(self.before.abs(), self.after.abs())
        margin = (self.after - self.before).abs().maximum(distance) / rules.BULGE_FACTOR
        if (bulge > rules.LEAST_BULGE * margin).any():
            margin = margin.maximum(self._noise() / rules.LEAST_BULGE)
        ratios = (bulge / margin).nan_to_num(0).amax(1).clamp(min=rules.LEAST_BULGE)
        self.is_unresolved = ratios > 1
        return ratios

    def stop_at_crossings(self, wanted: Tensor) -> Tensor:
        """Cut the `wanted` steps in place. Returns the events that passed zero at their ends."""
        crossing = wanted[:, None] & self._has_crossed()
        if self._stepper.tableau is None or not crossing.any():
            return crossing
        weights = (1 / (self.before - self.after)).where(crossing, 0)
        noise, unit = self._noise(), rules.NOISE_UNITS * self._eps
        slack = (weights.abs() * noise).amax(1).clamp(min=unit)
        self._locate(weights, slack)
        self.noise = noise + unit * self.rise
        past = -weights * self.after
        return crossing & (past >= 0) & (past <= 2 * slack[:, None] + rules.LEAST_JUMP)

    def _locate(self, weights: Tensor, slack: Tensor) -> None:
        """Shorten the steps until each ends past its first crossing by at most twice `slack`."""

        def shortfall(g: Tensor) -> Tensor:
            return (weights * g).where(weights != 0, torch.inf).amin(1)

        steps, whole = self._steps, self._steps.length.clone()
        bracket = _Bracket(
            low=torch.zeros_like(slack),
            high=torch.ones_like(slack),
            at_low=shortfall(self.before) + slack,
            at_high=shortfall(self.after) + slack,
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
            g = self.after.index_put((is_open,), self._values(trial.member, trial.end, trial.z))

            left = shortfall(g)
            is_past = is_open & (left <= 0)
            bracket.narrow(share, left + slack, is_past, is_open & ~is_past)
            steps[is_past] = trial[is_past[is_open]]
            self.after = g.where(is_past[:, None], self.after)

            has_landed = is_past & (left >= -2 * slack)
            is_wide = bracket.high - bracket.low > rules.NOISE_UNITS * self._eps * bracket.high
            is_open = is_open & is_wide & ~has_landed

    def _has_crossed(self) -> Tensor:
        directions = self.before.new_tensor(self._task.directions)
        rose = (self.before < 0) & (self.after >= 0)
        fell = (self.before > 0) & (self.after <= 0)
        left = (self.before == 0) & (self.after < 0) & (directions == rules.FALLS_FROM_ZERO_TOO)
        return (rose & (directions >= 0)) | (fell & (directions <= 0)) | left

    def _bulge(self, theta: float) -> Tensor:
        """How far g is from its chord at the share θ of the step, on Hermite's cubic."""
        steps, rest = self._steps, 1 - theta
        turn = theta * rest * (rest * steps.slopes[:, 0] - theta * steps.slopes[:, -1])
        y = (
            steps.y.lerp(steps.z, theta**2 * (3 - 2 * theta))
            + steps.length.to(turn)[:, None] * turn
        )
        g = self._values(steps.member, steps.start + theta * steps.length, y)
        return (g - self.before.lerp(self.after, theta)).abs()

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
        field, parts = self._stepper.field, []
        points = Points(self._stepper.clock(elapsed), member, y[:, : self._stepper.n])
        if self._task.events is not None:
            params = {name: values[member] for name, values in field.system.params.items()}
            parts.append(self._task.events.function(points.t, points.x, params))
        if isinstance(field, PiecewiseField):
            parts.append(field.guards(points))
        return torch.cat(parts, 1).cpu().double()
