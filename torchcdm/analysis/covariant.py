"""Covariant Lyapunov vectors, by the method of Ginelli and co-workers.

Going forwards, an orthonormal frame obeys MQ = Q′R. The covariant vectors are V = QC, for the
upper triangular C to which C ← R⁻¹C′ converges on the way back.
"""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.analysis.progress import progress_bar
from torchcdm.audit import RecordingEngine, audit_path
from torchcdm.engines import Engine, Growth, Tangent, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.orthonormal import random_frame
from torchcdm.errors import positive, warn
from torchcdm.fields import bind, own_modes
from torchcdm.fields.binding import recheck
from torchcdm.fields.layout import State, read_times
from torchcdm.methods import Solver
from torchcdm.status import warn_of_failures

_PIECES = 16  # Of the last transient.
_SEPARATION = 100  # By this factor a vector must outgrow the next, in each transient.


@dataclass(frozen=True, eq=False, repr=False)
class CovariantVectors:
    """Unit vectors that the dynamics carries into themselves, by falling Lyapunov exponent.

    Attributes:
        t: (T,), the output times.
        x: (T, B, n), the states.
        vectors: (T, B, n, k), as columns. NaN at all times for a member that failed.
        angles: (T, B, k, k), between their lines, in [0, π/2].
        status: (B,), each member's `Status`.
    """

    t: Tensor
    x: State
    vectors: Tensor
    angles: Tensor
    status: Tensor

    def __repr__(self) -> str:
        return (
            f"CovariantVectors({len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}; "
            f"vectors {tuple(self.vectors.shape)}, angles {tuple(self.angles.shape)}; "
            f"{int(self.status.bool().sum())} of {self.status.numel()} members failed)"
        )


@torch.no_grad()
@own_modes()
def covariant_vectors(
    field: Any,
    x0: Any,
    t: Any,
    *,
    transient: float,
    k: int | None = None,
    progress: bool | None = None,
    **solver: Any,
) -> CovariantVectors:
    """The first k covariant Lyapunov vectors along each orbit, at the rising times `t`.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        x0: one state or a batch, at the time t[0] − transient.
        transient: spent both before t[0] and after t[-1]. The error falls as exp(−transient·gap),
            for the gap between neighbouring exponents. A warning says if that is not enough.
        k: how many vectors; all by default.
        progress: whether to show a bar. By default, only a long run does.
        solver: `method`, `dt`, `rtol`, `atol` and `engine`.

    >>> A = torch.tensor([[1.0, 2.0], [0.0, -1.0]], dtype=torch.float64)
    >>> result = covariant_vectors(lambda x: A @ x, [0.0, 0.0], [0.0], transient=8)
    >>> round(result.angles[0, 0, 1].rad2deg().item(), 3)
    45.0
    """
    options, times, transient = (
        Solver.parse(solver),
        read_times(t),
        positive("transient", transient),
    )
    if times[-1] < times[0]:
        raise ValueError(f"t must rise, but goes from {times[0]:g} to {times[-1]:g}.")
    start, end = times[0] - transient, times[-1] + transient
    system, x = bind(field, x0, start)
    system.problem.require_times("t", times)
    k = system.columns(k)
    width = min(k + 1, system.n)  # One more column shows whether the k-th is well defined.
    require_memory(3 * (len(times) + _PIECES) * x.nbytes * (width + 1 + width**2 / system.n), x, k)
    identity = torch.eye(width, dtype=x.dtype, device=x.device)
    state = Tangent.start(x, random_frame(system.n, width, 0, x), identity)
    stops = len(times) + _PIECES
    engine = select_engine(system, Task(), options, state, start, end - start, stops=stops)
    spans = [(before, after - before) for before, after in pairwise([start, *times, end])]
    engine = recorder = RecordingEngine(engine, state, spans)
    walk = _Walk(engine, options, identity)

    with progress_bar(progress, "Covariant vectors") as show:
        state, warm_up = engine.advance(
            state, start, transient, lambda part: show(part * transient / (end - start))
        )
        states, frames, legs = [state.x], [state.frame[..., :k]], []
        for before, after in pairwise(times):
            state, leg = walk.cross(state, before, after - before)
            states.append(state.x)
            frames.append(state.frame[..., :k])
            legs.append(leg)
            show((after - start) / (end - start))
        state, tail = walk.cross(state, times[-1], transient, _PIECES)
        show(1)

    coefficients = [identity[:k, :k].expand(len(x), k, k)]
    for leg in reversed([*legs, tail]):
        coefficients.append(_pull_back(leg, coefficients[-1]))
    alive = state.status == 0
    found = torch.stack(coefficients[:0:-1]).where(alive[:, None, None], torch.nan)

    warn_of_failures(state.status)
    if alive.any():
        recheck(system, system.problem.last_call(end), state.x)
        audit_path(recorder.record)
        cool_down = replace(warm_up, packed=torch.stack([g.packed for _, g in tail]).sum(0))
        _warn_of_ties((_tied(warm_up) | _tied(cool_down))[alive])
    layout = system.layout
    return CovariantVectors(
        t=x.new_tensor(times),
        x=layout.restore(torch.stack(states)),
        vectors=layout.squeeze(torch.stack(frames) @ found, 1),
        angles=layout.squeeze(_angles(found), 1),
        status=layout.squeeze(state.status),
    )


Leg = list[tuple[Tensor, Growth]]
"""Triangular factors R in order of time, each as unit columns with their growth."""


@dataclass(frozen=True)
class _Walk:
    engine: Engine
    solver: Solver
    identity: Tensor

    def cross(self, state: Tangent, t: float, span: float, pieces: int = 1) -> tuple[Tangent, Leg]:
        """Advance in equal pieces. One whose R is too graded for the dtype is split again."""
        steps = self.engine.system.problem.steps(self.solver, span)
        units = steps or pieces
        pieces, leg = min(pieces, units), []
        most = 0.4 * math.log(torch.finfo(state.x.dtype).max)
        for first, last in pairwise(piece * units // pieces for piece in range(pieces + 1)):
            at, length = t + first * span / units, (last - first) * span / units
            fresh = replace(state, coefficients=self.identity.expand_as(state.coefficients))
            state, growth = self.engine.advance(fresh, at, length)
            spread = float((growth.scales - growth.logs).nan_to_num(0, 0, 0).max())
            factors = [(state.coefficients, growth)]
            if spread > most and (steps is None or last - first > 1):
                state, factors = self.cross(fresh, at, length, math.ceil(1.5 * spread / most))
            leg += factors
        return state, leg


def _pull_back(leg: Leg, coefficients: Tensor) -> Tensor:
    """R⁻¹C at unit length. A zero in a singular R acts as a tiny number, which finds the kernel."""
    k, info = coefficients.shape[-1], torch.finfo(coefficients.dtype)
    for columns, growth in reversed(leg):
        r = columns[:, :k, :k]
        r = r.triu(1) + r.diagonal(0, 1, 2).clamp(min=info.tiny**0.45).diag_embed()
        solved = torch.linalg.solve_triangular(r, coefficients, upper=True)
        logs = solved.abs().log() - growth.scales[:, :k, None].nan_to_num(neginf=-1 / info.eps)
        scaled = solved.sign() * (logs - logs.amax(1, keepdim=True)).exp()
        coefficients = scaled / vector_norm(scaled, dim=1, keepdim=True)
    return coefficients


def _angles(units: Tensor) -> Tensor:
    """From chords, which keep the digits of a small angle that a cosine loses."""
    rows, exact = units.mT, "donot_use_mm_for_euclid_dist"
    near, far = (torch.cdist(rows, other, compute_mode=exact) for other in (rows, -rows))
    return 2 * torch.atan2(torch.minimum(near, far), torch.maximum(near, far))


def _tied(growth: Growth) -> Tensor:
    """Where a column did not outgrow the next by enough to tell their vectors apart."""
    return ~(-growth.logs.diff() > math.log(_SEPARATION)) | (growth.lost[:, :-1] > 0)


def _warn_of_ties(tied: Tensor) -> None:
    pairs = [f"{j + 1} and {j + 2}" for j in tied.any(0).nonzero()[:, 0].tolist()]
    if pairs:
        warn(
            f"The covariant vectors {', '.join(pairs[:4])}{', ...' * (len(pairs) > 4)} have not "
            f"converged for {int(tied.any(1).sum())} of {len(tied)} members: one outgrew the other "
            f"by less than {_SEPARATION} times in a transient. Make transient longer. If their "
            "exponents are equal, only the space that they span is defined."
        )
