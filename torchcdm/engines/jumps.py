"""What happens where an orbit meets a surface of its own. Both engines share these rules.

A neighbour v meets the surface g = 0 earlier by τ = ∇g·v/ġ. So it spends that time on the field f⁺
in place of f⁻, and passes through the reset R from another point. That is the saltation matrix:

    v ← DR (v − τf⁻) − τ ∂R/∂t + τf⁺.

A switch has no reset, so v ← v + τ(f⁺ − f⁻). If the field beyond it points back, the orbit slides,
and after each step the state and the frame are projected on to the surface along f⁺ − f⁻.

A state is always left strictly on one side of each surface that it does not slide on. So the levels
of the switches can be read again from the state alone, and a run need not store them.
"""

from torch import Tensor

from torchcdm.engines.events import FALLS, FALLS_FROM_ZERO_TOO
from torchcdm.errors import FieldError
from torchcdm.fields.jumps import Jumps
from torchcdm.status import Stall

# An orbit grazes a surface if it would turn back within so many times the round-off of the guard.
# In float64 that is about the error of a step. float32 has no digits to spare.
GRAZING_DEPTH_IN_FLOAT64 = 2.0**20
GRAZING_DEPTH_IN_FLOAT32 = 4.0
# A guard has bent within a step only if it left its tangent by so many times its round-off.
LEAST_BEND = 256.0
# An event is crowded if its guard has stayed within so many grazing depths of zero since the last.
CLEARANCE = 256.0
# Events have piled up after so many crowded ones in a row, and one more for each guard.
MOST_CROWDED_EVENTS = 64

# What is left of a difference below so many units in the last place of its terms is round-off.
CANCELLATION_UNITS = 64.0


def directions(jumps: Jumps) -> tuple[int, ...]:
    """Of the guards, and then of the two pressures that keep a member sliding.

    A reset cannot move an event of time alone off zero, so that one must not fire from there.
    """
    alone = () if jumps.resets is None else jumps.resets.plan.in_time_alone
    of_resets = [FALLS if is_alone else FALLS_FROM_ZERO_TOO for is_alone in alone]
    pressures = 2 if jumps.switch_count else 0
    return (*of_resets, *[FALLS_FROM_ZERO_TOO] * (jumps.switch_count + pressures))


def require_valid_resets(stalls: Tensor) -> None:
    """`stalls` (..., B) is as in `Tangent.stalls`."""
    refired = (stalls == Stall.REFIRING).reshape(-1, stalls.shape[-1]).any(0).nonzero()[:, 0]
    if len(refired):
        member = f", for member {int(refired[0])}" if stalls.shape[-1] > 1 else ""
        raise FieldError(
            f"the reset would fire again at once{member}: it leaves the event below zero, or at "
            "zero and still falling. It must take the state back to where the event is positive, "
            "or leave it on the surface and moving away."
        )
