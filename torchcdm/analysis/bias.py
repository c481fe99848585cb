"""The bias that the length of the steps gives the exponents of a stochastic equation.

The run is repeated on the same Wiener paths with steps twice as long. For a method of first order
that doubles the bias, so the gap between the two runs is the bias. For a better one it is more.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcdm.analysis.run import Run
from torchcdm.analysis.statistics import standard_error, step_bias
from torchcdm.audit import Doubt, RecordedRun
from torchcdm.engines import Engine, Growth
from torchcdm.engines.grid import NoisyEngine
from torchcdm.engines.tangent import Interval, Tick

# A bias draws a warning if it is above this share of the largest exponent in size, and also above
# so many standard errors. A smaller one only widens `stderr`.
_LARGE_SHARE = 0.1
_BEYOND_CHANCE = 2

_REPEAT_OVER_RUN = 0.5  # In steps.


def share_of_repeat(engine: Engine) -> float:
    """How long `measure_gap` takes, beside the run itself."""
    return _REPEAT_OVER_RUN if isinstance(engine, NoisyEngine) else 0.0


def measure_gap(
    record: RecordedRun, blocks: Sequence[Interval], growth: Growth, tick: Tick
) -> Tensor | None:
    """How much more each column grows with the longer steps, and the variance of that, (2, B, k).

    It is None for a system with no noise, and infinite where only the longer steps fail.
    """
    engine = record.engine
    if not isinstance(engine, NoisyEngine):
        return None
    fine = growth.logs.cpu().double()
    steps = torch.tensor(
        [engine.grid.steps(engine.solver, span) for _, span in blocks], device="cpu"
    )
    pairs = (steps.cumsum(0) // 2).diff(prepend=steps.new_zeros(1))
    if not pairs.all():  # So short a run has no error bar to speak of.
        return fine.new_zeros(2, *fine.shape[1:])
    start = record.settled
    _, repeated = engine.with_doubled_step().follow(start, blocks, tick)
    coarse = repeated.logs.cpu().double() * (steps.double() / (2 * pairs))[:, None, None]

    gaps = (coarse - fine).nan_to_num(math.inf).where(fine.isfinite(), 0)
    variance = len(gaps) * (gaps - gaps.mean(0)).square().sum(0) / max(len(gaps) - 1, 1)
    return torch.stack([gaps.sum(0), variance.nan_to_num(0, 0)])


def doubts_of_bias(run: Run) -> list[Doubt]:
    """Warn of the members whose exponents owe much to the length of the steps."""
    if run.step_gap is None:
        return []
    duration, size = float(run.times[-1]), len(run.lost)
    finished = run.state.status.cpu() == 0
    is_unstable = finished & run.step_gap[0].isinf().any(1)
    doubts = Doubt.about(
        is_unstable.nonzero()[:, 0],
        size,
        f"dt={run.solver.dt:g} is too long for this SDE: with steps twice as long its orbit "
        "diverges, so results may be far off. Use a smaller dt.",
    )

    bias = step_bias(run.step_gap, duration)
    largest = run.sums[-1].abs().amax(1, keepdim=True) / duration
    chance = _BEYOND_CHANCE * standard_error(run.times, run.sums)
    is_large = (bias > _LARGE_SHARE * largest) & (bias > chance) & finished[:, None]
    if is_large.any():
        member, column = is_large.nonzero()[0].tolist()
        doubts += Doubt.about(
            is_large.any(1).nonzero()[:, 0],
            size,
            f"dt={run.solver.dt:g} biases λ{column + 1} by up to about {bias[member, column]:.2g}: "
            "steps twice as long change it by so much, under the same noise. The bias falls in "
            "proportion to dt or faster, so use a smaller dt.",
        )
    for doubt in doubts:
        doubt.announce()
    return doubts
