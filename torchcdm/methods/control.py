"""The numbers that govern step sizes, for both engines. None has a unit of time or of state.

The error allowed in a component x of a state is

    atol + rtol·(|x| + SHARE_OF_LARGEST·‖x‖∞) + ROUND_OFF_UNITS·eps·(the peak of ‖x‖∞ so far).
"""

# A component that passes through zero is held to this share of the largest one's tolerance.
SHARE_OF_LARGEST = 1e-4
# A state that decays keeps the round-off of its earlier size, and no step can do better than that.
ROUND_OFF_UNITS = 16.0

# As a fraction of the span. It is safely short, and grows to any length within a few steps.
FIRST_STEP = 1e-6
# A state that has always been zero gives no scale for an error. So short a step off it is trusted.
TRUSTED_STEP_FROM_ZERO = 1e-9

# The next step aims a little below the tolerance, since a rejection wastes a whole step.
SAFETY = 0.9
# One estimate of the error is too rough to change the step by more than these factors.
LARGEST_FACTOR = 10.0
SMALLEST_FACTOR = 0.2

# A step has collapsed if it is below these fractions of the longest step so far, or of the span.
COLLAPSED_BESIDE_LONGEST = 1e-5
COLLAPSED_BESIDE_SPAN = 1e-12
# A close encounter is over within so many collapsed steps. After more, the member has failed.
MOST_COLLAPSED_STEPS = 2000
# It has diverged if it grew by this factor meanwhile, and otherwise it has stalled.
BLOW_UP_FACTOR = 1.2
# A step below this fraction of the time gone is within a few units of that time's last place.
SHORTEST_STEP = 2.0**-50

# A stage on the edge of a step is moved inwards by so many units in the last place of the time. A
# control that switches on the edge, or a table that ends there, is then read from the step's side.
EDGE_UNITS = 4.0
MOST_EDGE_SHARE = 1 / 8  # Of the step, which matters only once the dtype hardly resolves it.

# The tolerance of a step that crosses a kink, where the default is relaxed. Such steps err
# either way, so in an exponent their errors mostly cancel. A looser one would show beside the
# standard error of a long run.
KINK_RTOL = 1e-5
# A step of a wide network crosses many small kinks, whose errors cancel more. So that tolerance
# grows with their number beyond this many, by up to this factor.
FEW_KINKS = 48
MOST_KINK_FACTOR = 4.0
# A return across the same kink within so many steps is chatter on a sliding surface.
CHATTER_STEPS = 4.0
