"""Carry any set of vectors along orbits, as directions and logarithms of lengths.

The engines are real. A complex vector v is carried as the real vector (Re v, Im v), and its span
also holds iv, so each complex column is two columns of the engine's frame.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.audit import RecordedRun, RecordingEngine
from torchcdm.density.generator import SYMMETRIC, WHOLE, Generator
from torchcdm.density.rates import RATES, Rates
from torchcdm.engines import Growth, Tangent, Task, select_engine
from torchcdm.engines.orthonormal import factor, is_lost, random_frame
from torchcdm.engines.recompute import Recomputation
from torchcdm.engines.tangent import Tally
from torchcdm.fields import Stability, System
from torchcdm.fields.layout import widest
from torchcdm.methods import Solver
from torchcdm.status import warn_of_failures

# Shorter segments would store more states, and spend more on factoring the frame than on steps.
_ADJOINT = Recomputation(segment=8)


class Mixture(NamedTuple):
    """A weighted sum ξ of the pure states of the carried vectors."""

    shares: Tensor  # Of each vector in Tr ξ, (T, B, c).
    growth: Tensor  # ½ ln Tr ξ, (T, B).
    rate_integral: Tensor  # ∫ Tr(A₊ξ)/Tr ξ dt, (T, B).


@dataclass(frozen=True)
class Transport:
    """Vectors (B, n, c) under v̇ = Lv, for a generator L. Every tensor starts with (T, B).

    Attributes:
        x: the orbits.
        status: how each ended. It alone has no axis of time.
        directions: the vectors at unit length.
        growth: the logarithm of the factor by which each vector has grown.
        rate_integrals: ∫ r dt of each vector.
        log_volume: of the volume that the vectors span, had they started with unit lengths.
        basis: the vectors' Q, if they are independent.
        basis_rate_integrals: ∫ r dt of each column of Q.
        trace_integral: ∫ Tr A dt, which for a map is Σ ln|det A|, or NaN if it was not asked for.
    """

    system: System
    generator: Generator
    times: list[float]
    x: Tensor
    status: Tensor
    directions: Tensor
    growth: Tensor
    rate_integrals: Tensor
    log_volume: Tensor
    basis: Tensor
    basis_rate_integrals: Tensor
    trace_integral: Tensor

    @property
    def rates(self) -> Rates:
        return RATES[self.system.problem.name](self.system, self.times, self.x)

    def mean(self, integral: Tensor, rates: Tensor) -> Tensor:
        """∫ r dt/(t − t₀), which at t₀ is the rate."""
        elapsed = rates.new_tensor([t - self.times[0] for t in self.times[1:]])
        elapsed = elapsed.view(-1, *[1] * (rates.ndim - 1))
        return torch.cat([rates[:1], integral[1:] / elapsed])

    def mixture(self, weights: Tensor) -> Mixture:
        """What becomes of the mixture that starts with these weights (B, c), which sum to 1."""
        log_squares = 2 * self.growth
        largest = (log_squares + weights.abs().log()).amax(-1, keepdim=True).detach()
        # A vector of weight zero can outgrow the rest without limit, and 0·∞ would be NaN.
        overflow = math.log(torch.finfo(self.x.dtype).max) - 1
        terms = weights * (log_squares - largest).clamp(max=overflow).exp()
        total = terms.sum(-1, keepdim=True)
        shares = terms / total
        growth = (largest + total.log())[..., 0] / 2
        if self.generator.keeps_lengths:  # The shares are then constant.
            return Mixture(shares, growth, (shares * self.rate_integrals).sum(-1))
        return Mixture(shares, growth, growth / self.generator.stretch)


def transport(
    system: System,
    x: Tensor,
    units: Tensor,
    times: list[float],
    *,
    generator: Generator,
    with_trace: bool,
    solver: Solver,
    adjoint: bool,
) -> tuple[Transport, RecordedRun | None]:
    """Evolve the unit columns `units` (B, n, c), real or complex, from the states x.

    The record is None if there is only one time.
    """
    copies = 2 if units.is_complex() else 1
    fills_space = with_trace and not RATES[system.problem.name].trace_is_rate_of_volume
    start_frame, start_coefficients, start_log_volume = _factor_start(units, fills_space)
    start = Tangent.start(x, start_frame, start_coefficients)
    spans_whole_space = start_frame.shape[1] == start_frame.shape[2]
    task = Task(
        Stability.apply if generator == WHOLE else generator,
        observable=SYMMETRIC if generator.keeps_lengths else None,
        trace=with_trace and not spans_whole_space,
    )
    run = _integrate(system, task, solver, adjoint, start, times)

    # A failed member's NaN is put back at the end, so that it cannot reach any gradient.
    frames = run.frames.nan_to_num(1)
    coefficients = run.coefficients.nan_to_num(1)
    totals = Growth(run.sums.nan_to_num(0, torch.inf, -torch.inf), *start_coefficients.shape[1:])
    volume_growth = totals.logs[..., : copies * units.shape[2]].sum(-1) / copies

    if generator.keeps_lengths:  # The engine has integrated QᵀA₊Q, and v = Qc.
        rate_integrals = (coefficients * (totals.stretch @ coefficients)).sum(-2)
        basis_rate_integrals = totals.stretch.diagonal(0, -2, -1)
    else:
        rate_integrals = totals.scales / generator.stretch
        basis_rate_integrals = totals.logs / generator.stretch

    if with_trace:
        trace_integral = _trace_integral(generator, task, totals, copies)
    else:
        trace_integral = torch.full_like(volume_growth, torch.nan)

    vectors = frames @ coefficients
    lengths = vector_norm(vectors, dim=-2, keepdim=True)  # A jump or a step may flatten a vector.
    path = Transport(
        system=system,
        generator=generator,
        times=times,
        x=run.x,
        status=run.status,
        directions=_as_given(vectors / lengths.where(lengths > 0, 1), copies),
        growth=totals.scales,
        rate_integrals=rate_integrals,
        log_volume=start_log_volume + volume_growth,
        basis=_as_given(frames[..., ::copies], copies),
        basis_rate_integrals=basis_rate_integrals[..., ::copies],
        trace_integral=trace_integral,
    )
    return path, run.record


def _trace_integral(generator: Generator, task: Task, totals: Growth, copies: int) -> Tensor:
    """∫ Tr A dt, from the engine's own sum, or else from a frame that spans the whole space."""
    if task.trace:
        return totals.trace
    if generator.keeps_lengths:
        return totals.stretch.diagonal(0, -2, -1).sum(-1) / copies
    return totals.logs.sum(-1) / copies / generator.stretch  # Liouville's formula.


class _Run(NamedTuple):
    """What the engine holds at each time, the first included, and how the run ended."""

    x: Tensor
    frames: Tensor
    coefficients: Tensor
    sums: Tensor  # A packed `Growth`, since the first time.
    status: Tensor
    record: RecordedRun | None


def _integrate(
    system: System, task: Task, solver: Solver, adjoint: bool, start: Tangent, times: list[float]
) -> _Run:
    size, k, c = start.coefficients.shape
    no_growth = start.x.new_zeros(1, size, 2 * k + c + task.sums(k))
    first = _Run(
        start.x[None], start.frame[None], start.coefficients[None], no_growth, start.status, None
    )
    if len(times) == 1:
        return first

    engine = select_engine(
        system,
        task,
        solver,
        start,
        times[0],
        times[-1] - times[0],
        stops=len(times),
        recomputation=_ADJOINT if adjoint else None,
    )
    intervals = [(before, after - before) for before, after in pairwise(times)]
    recorder = RecordingEngine(engine, start, intervals)
    later, growth = recorder.follow(start, intervals, keep=True)
    warn_of_failures(later.status[-1], later.stalls[-1])
    return _Run(
        x=torch.cat([first.x, later.x]),
        frames=torch.cat([first.frames, later.frame]),
        coefficients=torch.cat([first.coefficients, later.coefficients]),
        sums=torch.cat([first.sums, _running_sum(growth.packed)]),
        status=later.status[-1],
        record=recorder.record,
    )


def _running_sum(terms: Tensor) -> Tensor:
    """A cumulative sum that does not drift in float32."""
    if widest(terms.device) == torch.float64:
        return terms.cumsum(0, dtype=torch.float64).to(terms.dtype)
    tally = Tally()
    return torch.stack([tally.add(term) for term in terms])


def _factor_start(units: Tensor, fills_space: bool) -> tuple[Tensor, Tensor, Tensor]:
    """A real orthonormal Q, the vectors' coefficients in it, and their log volume.

    Q's first columns span the vectors. With `fills_space`, it is square.
    """
    real = spanning = _as_real(units)
    if units.is_complex():
        spanning = torch.stack([real, _as_real(1j * units)], -1).flatten(2)
    size, length, count = spanning.shape
    copies = count // units.shape[2]
    if count > length:  # So many vectors are dependent, and span no volume.
        identity = torch.eye(length, dtype=real.dtype, device=real.device)
        return identity.expand(size, -1, -1), real, real.new_full((size,), -torch.inf)

    frame, r = factor(spanning)
    independent = ~is_lost(spanning, r).any(1)
    diagonal = r.diagonal(0, 1, 2).where(independent[:, None], 1)
    log_volume = (diagonal.log().sum(1) / copies).where(independent, -torch.inf)
    # The gradient of dependent vectors may point out of their span.
    if (units.requires_grad and not independent.all()) or (fills_space and count < length):
        frame = _completed(frame)
        return frame, frame.mT @ real, log_volume
    return frame, r[..., ::copies], log_volume


def _completed(frame: Tensor) -> Tensor:
    """A square orthonormal frame that begins with these columns."""
    size, length, count = frame.shape
    if count == length:
        return frame
    others = random_frame(length, length - count, 0, frame).expand(size, -1, -1)
    square, _ = factor(torch.cat([frame, others], 2))
    return square


def _as_real(vectors: Tensor) -> Tensor:
    return torch.cat([vectors.real, vectors.imag], -2) if vectors.is_complex() else vectors


def _as_given(vectors: Tensor, copies: int) -> Tensor:
    return vectors if copies == 1 else torch.complex(*vectors.chunk(2, -2))
