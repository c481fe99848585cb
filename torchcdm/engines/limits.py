"""The numbers that govern step sizes and orthonormalisation, for both engines.

None has a unit of time or of state.
"""

import math

import torch

# The error allowed in a component x is atol + rtol·(|x| + SHARE·‖x‖∞) + ROUNDOFF·eps·(peak ‖x‖∞).
SHARE = 1e-4
ROUNDOFF = 16.0

FIRST_STEP = 1e-6  # As a fraction of the span.
LEAP = 1e-9  # A state that has been exactly zero has no scale: trust so short a step off it.

# A step crawls if it is below these fractions of the longest step, or of the span. A member
# fails after PATIENCE such steps in a row. It diverged if it grew by SURGE meanwhile.
CRAWL = 1e-5
CRAWL_SPAN = 1e-12
PATIENCE = 2000
SURGE = 1.2

LOST = 8.0  # A column is lost when this many eps of its length are all that is independent.
LONGEST_INTERVAL = 1024  # Steps between factorings.
POLISH_INTERVAL = 8


def strain(dtype: torch.dtype, adaptive: bool) -> tuple[float, float]:
    """The distortion of the frame to aim for between factorings, and the most to accept.

    Distortion costs digits. An adaptive step also stops seeing a direction that has shrunk.
    """
    precise = dtype == torch.float64 and not adaptive
    return (math.exp(13), math.exp(19)) if precise else (math.exp(3), math.exp(7))
