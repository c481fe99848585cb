"""Covariant Lyapunov vectors: a QR pass forwards, and a pass back through its factors."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, Unpack

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchcdm.aliases import ArrayLike, FieldLike, StateLike
from torchcdm.analysis.progress import progress_bar
from torchcdm.audit import RecordingEngine, audit_path, warn_if_stiff
from torchcdm.engines import Engine, Growth, Tangent, Task, select_engine
from torchcdm.engines.memory import require_memory
from torchcdm.engines.orthonormal import random_frame
from torchcdm.engines.tangent import Tick, part_of
from torchcdm.errors import checked_keywords, positive, warn
from torchcdm.fields import bind, own_modes
from torchcdm.fields.binding import recheck
from torchcdm.fields.layout import State, read_times
from torchcdm.methods import Solver, SolverOptions
from torchcdm.status import Status, warn_of_failures

# The last transient is long, so it is crossed in so many pieces, each with a factor of its own.
_FINAL_PIECES = 16
# By this factor a vector must outgrow the next, in each transient.
_SEPARATION = 100
# The rows of one factor R may span this share of the dtype's range of exponents, so that squares
# and quotients of its entries stay in range.
_SHARE_OF_RANGE = 0.4
# A piece that spans more is split into so many times the fewest that might do, as growth is uneven.
_SPLIT_MARGIN = 1.5
# A zero on the diagonal of R is raised to this power of the smallest number, which is below any
# true entry, while the square of its reciprocal is still finite.
_ZERO_PIVOT_POWER = 0.45
# The states, frames and factors at each time are held, stacked and multiplied.
_COPIES = 3
_MOST_PAIRS_NAMED = 4


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class CovariantVectors:
    """Unit vectors that the dynamics carries into themselves, by falling Lyapunov exponent.

    `covariant_vectors` returns them. With M the Jacobian of the flow from t to t′, each obeys
    M·vⱼ(t) ∝ vⱼ(t′), and grows at the rate λⱼ. For one state there is no batch axis B.

    Attributes:
        t: (T,), the output times.
        x: (T, B, n), the states.
        vectors: (T, B, n, k), as columns. NaN at all times for a member that failed.
        angles: (T, B, k, k), between their lines, in [0, π/2].
        status: (B,), each member's `Status`.

    Example:
        >>> A = torch.tensor([[1.0, 2.0], [0.0, -1.0]], dtype=torch.float64)
        >>> result = covariant_vectors(lambda x: A @ x, [0.0, 0.0], [0, 1, 2], transient=8)
        >>> result.vectors.shape
        torch.Size([3, 2, 2])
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


@checked_keywords
@torch.no_grad()
@own_modes()
def covariant_vectors(
    field: FieldLike,
    x0: StateLike,
    t: ArrayLike,
    *,
    transient: float,
    k: int | None = None,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> CovariantVectors:
    """The first k covariant Lyapunov vectors along each orbit, at the rising times `t`.

    Going forwards, an orthonormal frame obeys MQ = Q′R, where M is the Jacobian of the flow. The
    vectors are V = QC, for the upper triangular C to which C ← R⁻¹C′ converges on the way back.
    This is the method of Ginelli and co-workers (2007).

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        x0: one state (n,) or a batch (B, n), at the time t[0] − transient.
        t: the T output times. For a `Map` they count steps.
        transient: spent both before t[0] and after t[-1]. The error falls as exp(−transient·gap),
            for the gap between neighbouring exponents. A warning says if that is not enough.
        k: how many vectors; all by default.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, as in `SolverOptions`.

    Returns:
        `CovariantVectors`, with `x` (T, B, n), `vectors` (T, B, n, k), `angles` (T, B, k, k) and
        `status` (B,). For one state there is no axis B.

    Example:
        >>> A = torch.tensor([[1.0, 2.0], [0.0, -1.0]], dtype=torch.float64)
        >>> result = covariant_vectors(lambda x: A @ x, [0.0, 0.0], [0.0], transient=8)
        >>> round(result.angles[0, 0, 1].rad2deg().item(), 3)
        45.0
    """
    options = Solver.parse(solver)
    times = read_times(t)
    transient = positive("transient", transient)
    if times[-1] < times[0]:
        raise ValueError(f"t must rise, but goes from {times[0]:g} to {times[-1]:g}.")
    start, end = times[0] - transient, times[-1] + transient
    system, x = bind(field, x0, start)
    system.problem.require_times("t", times)
    k = system.columns(k)

    stops = len(times) + _FINAL_PIECES
    state = _first_state(x, k, stops)
    engine = select_engine(system, Task(), options, state, start, end - start, stops=stops)
    warn_if_stiff(engine, start, state, end - start)
    spans = [(before, after - before) for before, after in pairwise([start, *times, end])]
    recording = RecordingEngine(engine, state, spans)
    with progress_bar(progress, "Covariant vectors") as tick:
        forward = _forward_pass(recording, state, times, transient, k, tick)

    status = forward.last.status
    finished = status == Status.OK
    coefficients = _backward_pass(forward.factors, k).where(finished[:, None, None], torch.nan)

    warn_of_failures(status)
    if finished.any():
        recheck(system, system.problem.last_call(end), forward.last.x)
        audit_path(recording.record)
        _warn_of_ties(forward.tied()[finished])
    layout = system.layout
    return CovariantVectors(
        t=x.new_tensor(times),
        x=layout.restore(forward.x),
        vectors=layout.squeeze(forward.frames @ coefficients, 1),
        angles=layout.squeeze(_angles(coefficients), 1),
        status=layout.squeeze(status),
    )


class _Factor(NamedTuple):
    """A triangular factor R, as unit columns and the growth that scales them."""

    columns: Tensor
    growth: Growth


class _ForwardPass(NamedTuple):
    x: Tensor  # (T, B, n), at the output times.
    frames: Tensor  # (T, B, n, k)
    factors: list[list[_Factor]]  # From each output time to the next, or to the end of the run.
    first_transient: Growth
    last: Tangent

    def tied(self) -> Tensor:
        """Where either transient left a vector too close in growth to the next, (B, pairs)."""
        pieces = torch.stack([factor.growth.packed for factor in self.factors[-1]])
        last_transient = replace(self.first_transient, packed=pieces.sum(0))
        return _tied(self.first_transient) | _tied(last_transient)


def _first_state(x: Tensor, k: int, stops: int) -> Tangent:
    """With a random frame, once it is known that so many of them fit in memory."""
    n = x.shape[1]
    width = min(k + 1, n)  # One more column shows whether the k-th is well defined.
    bytes_per_stop = x.nbytes * (1 + width + width**2 / n)
    require_memory(_COPIES * stops * bytes_per_stop, x, k)
    identity = torch.eye(width, dtype=x.dtype, device=x.device)
    return Tangent.start(x, random_frame(n, width, 0, x), identity)


def _forward_pass(
    engine: Engine, state: Tangent, times: list[float], transient: float, k: int, tick: Tick
) -> _ForwardPass:
    start, end = times[0] - transient, times[-1] + transient
    tick_of_transient = part_of(tick, 0, transient / (end - start))
    state, first_transient = engine.advance(state, start, transient, tick_of_transient)

    states, frames, factors = [state.x], [state.frame[..., :k]], []
    for before, after in pairwise(times):
        state, crossed = _cross(engine, state, before, after - before, pieces=1)
        states.append(state.x)
        frames.append(state.frame[..., :k])
        factors.append(crossed)
        tick((after - start) / (end - start))

    state, crossed = _cross(engine, state, times[-1], transient, _FINAL_PIECES)
    factors.append(crossed)
    return _ForwardPass(torch.stack(states), torch.stack(frames), factors, first_transient, state)


def _cross(
    engine: Engine, state: Tangent, t: float, span: float, pieces: int
) -> tuple[Tangent, list[_Factor]]:
    """Advance in equal pieces. One whose R is too graded for the dtype is split again."""
    steps = engine.system.problem.steps(engine.solver, span)
    units = steps or pieces  # A piece takes a whole number of fixed steps.
    pieces = min(pieces, units)
    edges = [piece * units // pieces for piece in range(pieces + 1)]
    most_spread = _SHARE_OF_RANGE * math.log(torch.finfo(state.x.dtype).max)
    identity = torch.eye(state.frame.shape[-1], dtype=state.x.dtype, device=state.x.device)

    factors = []
    for first, last in pairwise(edges):
        start = t + first * span / units
        length = (last - first) * span / units
        before = replace(state, coefficients=identity.expand_as(state.coefficients))
        state, growth = engine.advance(before, start, length)

        spread = float((growth.scales - growth.logs).nan_to_num(0, 0, 0).max())
        can_split = steps is None or last - first > 1
        if spread > most_spread and can_split:
            parts = math.ceil(_SPLIT_MARGIN * spread / most_spread)
            state, finer = _cross(engine, before, start, length, parts)
            factors += finer
        else:
            factors.append(_Factor(state.coefficients, growth))
    return state, factors


def _backward_pass(factors: list[list[_Factor]], k: int) -> Tensor:
    """C at each output time, (T, B, k, k), from the identity at the end of the run."""
    like = factors[-1][-1].columns
    coefficients = torch.eye(k, dtype=like.dtype, device=like.device).expand(len(like), k, k)
    found = []
    for between_outputs in reversed(factors):
        for factor in reversed(between_outputs):
            coefficients = _pull_back(factor, coefficients)
        found.append(coefficients)
    return torch.stack(found[::-1])


def _pull_back(factor: _Factor, coefficients: Tensor) -> Tensor:
    """R⁻¹C at unit length. A zero in a singular R acts as a tiny number, which finds the kernel."""
    k = coefficients.shape[-1]
    limits = torch.finfo(coefficients.dtype)
    columns = factor.columns[:, :k, :k]
    pivots = columns.diagonal(0, 1, 2).clamp(min=limits.tiny**_ZERO_PIVOT_POWER)
    triangle = columns.triu(1) + pivots.diag_embed()
    solved = torch.linalg.solve_triangular(triangle, coefficients, upper=True)

    # Divide each row by its scale, in logarithms, so that nothing overflows.
    scales = factor.growth.scales[:, :k, None].nan_to_num(neginf=-1 / limits.eps)
    logs = solved.abs().log() - scales
    scaled = solved.sign() * (logs - logs.amax(1, keepdim=True)).exp()
    return scaled / vector_norm(scaled, dim=1, keepdim=True)


def _angles(unit_columns: Tensor) -> Tensor:
    """From chords, which keep the digits of a small angle that a cosine loses."""
    rows = unit_columns.mT
    to_same = torch.cdist(rows, rows, compute_mode="donot_use_mm_for_euclid_dist")
    to_opposite = torch.cdist(rows, -rows, compute_mode="donot_use_mm_for_euclid_dist")
    return 2 * torch.atan2(to_same.minimum(to_opposite), to_same.maximum(to_opposite))


def _tied(growth: Growth) -> Tensor:
    """Where a column did not outgrow the next by enough to tell their vectors apart."""
    lead = -growth.logs.diff()
    separated = lead > math.log(_SEPARATION)
    flattened = growth.lost[:, :-1] > 0
    return ~separated | flattened


def _warn_of_ties(tied: Tensor) -> None:
    pairs = [f"{j + 1} and {j + 2}" for j in tied.any(0).nonzero()[:, 0].tolist()]
    if not pairs:
        return
    if len(pairs) > _MOST_PAIRS_NAMED:
        pairs = [*pairs[:_MOST_PAIRS_NAMED], "..."]
    warn(
        f"The covariant vectors {', '.join(pairs)} have not converged for "
        f"{int(tied.any(1).sum())} of {len(tied)} members: one outgrew the other by less than "
        f"{_SEPARATION} times in a transient. Make transient longer. If their exponents are equal, "
        "only the space that they span is defined."
    )
