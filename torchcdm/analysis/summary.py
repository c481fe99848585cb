"""From a run's sums of log growth to its spectrum."""

import math

import torch
from torch import Tensor

from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.statistics import alignment_error, kaplan_yorke, standard_error, step_bias

# By chance, about one step in 1/eps flattens a column to round-off. If that happens so many times
# more often, the Jacobian is singular.
_MOST_CHANCE_COLLAPSES = 1000


def summarise(run: Run, engine: str) -> Spectrum:
    """The spectrum of a run so far."""
    if not run.has_begun:
        return _before_any_growth(run, engine)
    x = run.state.x
    n, duration = x.shape[1], float(run.times[-1])

    history = _running_estimates(run)
    stderr = standard_error(run.times, run.sums)
    if run.step_gap is not None:
        stderr = _in_quadrature(stderr, step_bias(run.step_gap, duration))
    stderr = stderr.masked_fill(history[-1].isneginf(), 0)
    stderr = stderr.masked_fill(history[-1].isnan(), math.nan)

    exponents, order = history[-1].sort(dim=-1, descending=True, stable=True)
    stderr = stderr.gather(-1, order)
    _reorder_in_place(history, order)
    if n > 1:
        misaligned = alignment_error(exponents, stderr, n, run.transient, duration)
        stderr = _in_quadrature(stderr, misaligned)

    squeeze = run.layout.squeeze
    return Spectrum(
        exponents=squeeze(exponents).to(x),
        stderr=squeeze(stderr).to(x),
        status=squeeze(run.state.status),
        kaplan_yorke=squeeze(kaplan_yorke(exponents, stderr, n)).to(x),
        history=squeeze(history, 1).to(x),
        history_t=run.times[1:].to(x),
        engine=engine,
        _run=run,
    )


def _in_quadrature(first: Tensor, second: Tensor) -> Tensor:
    """The last bit of torch's `hypot` depends on a member's place in its batch."""
    return (first * first + second * second).sqrt()


def _before_any_growth(run: Run, engine: str) -> Spectrum:
    unknown = run.layout.squeeze(run.state.x.new_full(run.lost.shape, math.nan))
    return Spectrum(
        exponents=unknown,
        stderr=unknown,
        status=run.layout.squeeze(run.state.status),
        kaplan_yorke=unknown[..., 0],
        history=unknown.new_zeros(0, *unknown.shape),
        history_t=unknown.new_zeros(0),
        engine=engine,
        _run=run,
    )


def _running_estimates(run: Run) -> Tensor:
    """(H, B, k), with -inf for a column that is flattened or unresolved, and NaN for failures."""
    history = run.sums[1:] / run.times[1:, None, None]
    eps, duration = torch.finfo(run.state.x.dtype).eps, float(run.times[-1])
    by_chance = 0 if run.is_implicit else _MOST_CHANCE_COLLAPSES * eps * duration
    singular = run.lost > by_chance
    members, columns = singular.nonzero().unbind(1)
    history[:, members, columns] = -math.inf
    failed = run.state.status.cpu().nonzero()[:, 0]
    history[:, failed] = math.nan
    return history


def _reorder_in_place(history: Tensor, order: Tensor) -> None:
    """Most members are in order already, so only the others are copied."""
    moved = (order.diff(dim=-1) < 0).any(-1)
    columns = order[moved].expand(len(history), -1, -1)
    history[:, moved] = history[:, moved].gather(-1, columns)
