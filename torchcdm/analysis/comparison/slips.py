"""Slips in preparing data, which a finding would otherwise describe as a fault of the model."""

import math
from dataclasses import replace
from itertools import islice, permutations

from torchcdm.analysis.comparison.long_run import distribution_score
from torchcdm.analysis.comparison.samples import Samples, Yardstick
from torchcdm.analysis.comparison.subjects import Subject
from torchcdm.fields.scattered import Points

_MOST_PERMUTED = 4  # Variables, which have 23 other orders.
_RESOLVED_CYCLE = 12  # Samples. Data with a shorter cycle may be aliased themselves.


def other_order(model: Samples, yardstick: Yardstick, seed: int) -> str | None:
    """Of a model whose distribution differs: an order of its variables in which it would not."""
    size = model.values.shape[-1]
    if size > _MOST_PERMUTED:
        return None
    for order in islice(permutations(range(size)), 1, None):
        permuted = replace(model, values=model.values[..., list(order)])
        if distribution_score(permuted, yardstick, seed).agrees:
            numbers = ", ".join(str(index + 1) for index in order)
            return f"It agrees with its variables in the order {numbers}: check the data's columns."
    return None


def aliased_rhythm(model: Subject, states: Points, yardstick: Yardstick) -> str | None:
    """The finding for a flow that turns faster than the samples can show."""
    if model.counts_steps or model.observe is not None or yardstick.cycle < _RESOLVED_CYCLE:
        return None
    radians_per_sample = model.turning_rate(states) * yardstick.samples.interval
    if not radians_per_sample > math.pi:
        return None
    factor = radians_per_sample * yardstick.cycle / math.tau
    return (
        f"The model turns roughly {float(f'{factor:.1g}'):g} times as fast as the data, which is "
        "too fast for their samples to show. Check that both have the same unit of time."
    )
