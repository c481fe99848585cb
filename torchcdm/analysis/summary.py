"""From a run's sums of log growth to its spectrum."""

import math

import torch

from torchcdm.analysis.run import Run
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.statistics import alignment_error, kaplan_yorke, standard_error


def summarise(run: Run, engine: str) -> Spectrum:
    """The spectrum of a run so far."""
    x, status, whole = run.state.x, run.state.status, float(run.times[-1])
    history = run.sums[1:] / run.times[1:, None, None]
    # A column that is flattened more often than chance allows has a singular Jacobian behind it.
    flattened = run.lost > 1000 * torch.finfo(x.dtype).eps * whole
    members, columns = flattened.nonzero().unbind(1)
    history[:, members, columns] = -math.inf
    history[:, status.cpu().nonzero()[:, 0]] = math.nan
    stderr = standard_error(run.times, run.sums).where(history[-1] != -math.inf, 0)
    stderr = stderr.where(~history[-1].isnan(), math.nan)
    exponents, order = history[-1].sort(dim=-1, descending=True, stable=True)
    stderr, moved = stderr.gather(-1, order), (order.diff(dim=-1) < 0).any(-1)
    history[:, moved] = history[:, moved].gather(-1, order[moved].expand(len(history), -1, -1))
    if x.shape[1] > 1:
        stderr = stderr.hypot(alignment_error(exponents, stderr, x.shape[1], run.transient, whole))
    dimension = kaplan_yorke(exponents, stderr, x.shape[1])
    squeeze = run.layout.squeeze
    results = (squeeze(exponents).to(x), squeeze(stderr).to(x), squeeze(status))
    extras = (squeeze(dimension).to(x), squeeze(history, 1).to(x), run.times[1:].to(x))
    return Spectrum(*results, *extras, engine, _run=run)
