"""A map that takes small steps and resets a variable at a threshold, as a spiking neuron does.

Other jumps of a map are part of it, and its tangent vectors are right.
"""

import torch
from torch import Tensor

from torchcdm.audit.crossings import Crossings
from torchcdm.audit.jumps import ENTRIES_AT_ONCE, JumpSearch, ValueScales
from torchcdm.audit.record import RecordedRun
from torchcdm.fields.probes import noise
from torchcdm.fields.scattered import Points

# A stretch is long enough for a slow map to cross its range so many times, within a bound.
_TRAVERSALS = 8
_MOST_STEPS = 2**18

# A map is near the identity in a variable if, at its usual states, one step changes a perturbation
# by less than the first of these, and the variable by less than the second, as parts of its range.
_NEAR_IDENTITY = 0.35
_SMALL_STEP = 0.25


class MapResets(JumpSearch):
    def _reason(self, variable: int, t: float) -> str:
        return (
            f"The map takes small steps and then resets variable {variable} at a threshold, near "
            f"step {t:.0f}. Autograd does not see that a neighbour jumps at another step, so the "
            "exponents are not those of the spiking or impacting system that the map steps "
            "through. Write that system as Hybrid(flow, event, reset), or smooth the reset."
        )

    def _samples(self, record: RecordedRun, members: Tensor, chords: int) -> int:
        times, x = record.paths(members, record.counted)
        images = record.field.value(record.points(times, members, x)).view_as(x)
        usual_step = (images - x).abs().median(0).values
        steps_across = ((x.amax(0) - x.amin(0)) / usual_step).nan_to_num(0, 0)
        wanted = _TRAVERSALS * float(steps_across.amax(1).median())
        in_memory = ENTRIES_AT_ONCE // x[0].numel()
        return max(chords, int(min(wanted, _MOST_STEPS, in_memory)))

    def _chord_starts(self, starts: Points, ends: Points) -> Points:
        """There is no time between two steps, so a chord stays at that of its end."""
        return ends.moved(starts.x)

    def _is_harmful(self, record: RecordedRun, crossings: Crossings, scales: ValueScales) -> Tensor:
        """Whether a slow variable is reset, so that the two sides go separate ways.

        They do not for an angle that is wrapped: its two images are the same point of the circle.
        Nor is it a reset if it stretches, as a branch of the baker's map does.
        """
        rows = scales.rows(crossings)
        is_slow = _is_near_identity(record, scales)[rows]
        extent = scales.extent[rows]
        jumped = crossings.jump.abs() > 1
        perturbation = (extent * noise(extent, 0).sign()).where(jumped, 0)

        def size(change: Tensor) -> Tensor:
            return (change / extent).where(jumped, 0).abs().amax(1)

        steps, stretches, second_images = [], [], []
        for side in (crossings.before, crossings.after):
            stability = record.field.stability(side)
            steps.append(size(stability.value - side.x))
            stretches.append(size(stability.apply(perturbation[..., None])[..., 0]))
            second_images.append(record.field.value(side.moved(stability.value)))

        first_is_reset = steps[0] > steps[1]
        stretch = torch.where(first_is_reset, stretches[0], stretches[1])
        stay_apart = (second_images[0] - second_images[1]).abs() > scales.least_jump[rows]
        return (jumped & stay_apart & is_slow).any(1) & (stretch < 1 + _NEAR_IDENTITY)


def _is_near_identity(record: RecordedRun, scales: ValueScales) -> Tensor:
    """In which variables (members, n) the map usually takes a small step, as a solver's does."""
    times, x = record.paths(scales.members, record.counted)
    points = record.points(times, scales.members, x)
    stability = record.field.stability(points)
    v = (scales.extent * noise(x, 0)).flatten(0, 1)

    def usual(change: Tensor) -> Tensor:
        return change.view_as(x).abs().median(0).values

    change = usual(stability.apply(v[..., None])[..., 0] - v)
    step = usual(stability.value - points.x)
    return (change < _NEAR_IDENTITY * scales.extent) & (step < _SMALL_STEP * scales.extent)
