"""Carry any set of vectors along orbits, as directions and logarithms of lengths."""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.audit import RecordedRun, RecordingEngine
from torchcdm.dynamics import Dynamics, rotation, stretch
from torchcdm.engines import Growth, Tangent, Task, select_engine
from torchcdm.engines.orthonormal import factor, is_lost
from torchcdm.engines.recompute import Recomputation
from torchcdm.engines.tangent import Tally
from torchcdm.fields import System
from torchcdm.fields.layout import widest
from torchcdm.fields.pointwise import Sample
from torchcdm.methods import Solver
from torchcdm.status import warn_of_failures

# Shorter segments would store more states, and spend more on factoring the frame than on steps.
_ADJOINT = Recomputation(segment=8)


@dataclass(frozen=True)
class Transport:
    """Vectors (B, n, c) under the linear part of a generator. Every tensor starts with (T, B)."""

    system: System
    times: list[float]
    x: Tensor
    status: Tensor  # (B,)
    directions: Tensor  # The vectors at unit length.
    growth: Tensor  # The log of the factor by which each has grown.
    log_volume: Tensor  # Of the volume that they span, had they started with unit lengths.
    basis: Tensor  # Their Q, if they are independent,
    basis_growth: Tensor  # and the change in the log of R's diagonal.
    stretching: Tensor  # ∫ r dt for each vector.
    divergence: Tensor  # ∫ Tr A dt, if the dynamics needs it.

    def rates(self, columns: Tensor) -> Tensor:
        """r = Re u†Au for unit columns (T, B, n, c) along the orbits."""
        real = torch.cat([columns.real, columns.imag], -1) if columns.is_complex() else columns
        points = Sample.along(self.system, self.times, self.x, self.x.shape[:2])
        rates = points.map(lambda stability, u: (u * stability.apply(u)).sum(1), real)
        rates = rates.where(self.x.isfinite().all(-1, keepdim=True), 0)
        return rates.unflatten(-1, (-1, columns.shape[-1])).sum(-2)

    def mean(self, integral: Tensor, rates: Tensor) -> Tensor:
        """∫ r dt/(t − t₀), which at t₀ is the rate."""
        elapsed = rates.new_tensor([t - self.times[0] for t in self.times[1:]])
        return torch.cat([rates[:1], integral[1:] / elapsed.view(-1, *[1] * (rates.ndim - 1))])


def transport(
    system: System,
    dynamics: Dynamics,
    solver: Solver,
    adjoint: bool,
    x: Tensor,
    units: Tensor,
    times: list[float],
) -> tuple[Transport, RecordedRun | None]:
    """Evolve the unit columns `units` (B, n, c), real or complex, from the states x.

    The record is None if there is only one time.
    """
    copies = 2 if units.is_complex() else 1
    frame, coefficients, log_volume = _factor_start(units)
    complete = frame.shape[1] == frame.shape[2]
    observable = stretch if dynamics.generator is rotation else None
    task = Task(dynamics.generator, observable, trace=dynamics.shift == "trace" and not complete)
    start = Tangent.start(x, frame, coefficients)
    k, c = coefficients.shape[1:]
    parts = [part[None] for part in (start.x, start.frame, start.coefficients)]
    status, sums = start.status, x.new_zeros(1, len(x), 2 * k + c + task.sums(k))
    record = None
    if legs := [(before, after - before) for before, after in pairwise(times)]:
        span = times[-1] - times[0]
        plan = _ADJOINT if adjoint else None
        engine = select_engine(
            system, task, solver, start, times[0], span, stops=len(times), recomputation=plan
        )
        recorder = RecordingEngine(engine, start, legs)
        path, growth = recorder.follow(start, legs, keep=True)
        later = (path.x, path.frame, path.coefficients)
        parts = [torch.cat(pair) for pair in zip(parts, later, strict=True)]
        status, sums = path.status[-1], torch.cat([sums, _running_sum(growth.packed)])
        warn_of_failures(status)
        record = recorder.record

    # A failed member's NaN is put back at the end, so that it cannot reach any gradient.
    orbits, frames, carried = parts[0], parts[1].nan_to_num(1), parts[2].nan_to_num(1)
    totals = Growth(sums.nan_to_num(0), k, c)
    expansion = totals.logs.sum(-1) / copies  # By Liouville, it is ∫ Tr A dt for a complete frame.
    vectors = frames @ carried
    stretching = (carried * (totals.stretch @ carried)).sum(-2) if task.turns else totals.scales
    carried_along = Transport(
        system=system,
        times=times,
        x=orbits,
        status=status,
        directions=_as_given(vectors / vector_norm(vectors, dim=-2, keepdim=True), copies),
        growth=totals.scales,
        log_volume=log_volume + expansion,
        basis=_as_given(frames[..., ::copies], copies),
        basis_growth=totals.logs[..., ::copies],
        stretching=stretching,
        divergence=totals.trace if task.trace else expansion,
    )
    return carried_along, record


def _running_sum(terms: Tensor) -> Tensor:
    if widest(terms.device) == torch.float64:
        return terms.cumsum(0, dtype=torch.float64).to(terms.dtype)
    return torch.stack(list(map(Tally().add, terms)))


def _factor_start(units: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A real orthonormal Q whose span holds the vectors, their coefficients, and their log volume.

    A complex vector v is the real vector (Re v, Im v), and its span also holds iv.
    """
    real = spanning = units
    if units.is_complex():
        real, turned = (torch.cat([v.real, v.imag], 1) for v in (units, 1j * units))
        spanning = torch.stack([real, turned], -1).flatten(2)
    size, length, count = spanning.shape
    log_volume = real.new_full((size,), -torch.inf)
    if count <= length:
        frame, r = factor(spanning)
        independent = ~is_lost(spanning, r).any(1)
        logs = r.diagonal(0, 1, 2).where(independent[:, None], 1).log().sum(1)
        log_volume = (logs * units.shape[2] / count).where(independent, log_volume)
        if independent.all() or not units.requires_grad:
            return frame, r[..., :: count // units.shape[2]], log_volume
    # Too many vectors, or dependent ones whose gradient may point out of their span.
    identity = torch.eye(length, dtype=real.dtype, device=real.device)
    return identity.expand(size, -1, -1), real, log_volume


def _as_given(vectors: Tensor, copies: int) -> Tensor:
    return vectors if copies == 1 else torch.complex(*vectors.chunk(2, -2))
