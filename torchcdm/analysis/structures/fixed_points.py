"""Equilibria, from many guesses at once."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, Params, StateLike
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.structures.balance import LARGEST_DENSE
from torchcdm.analysis.structures.eigenvalues import leading_eigenvalues, lie_on_jumps, rate_errors
from torchcdm.analysis.structures.members import is_driven, settings
from torchcdm.analysis.structures.printing import format_complex, format_state, listed
from torchcdm.analysis.structures.roots import LONG_STEP, RootSearch
from torchcdm.errors import checked_keywords, number, warn
from torchcdm.fields import bind, own_modes
from torchcdm.fields.binding import widened
from torchcdm.fields.layout import State
from torchcdm.status import Status

_EIGENVALUES_OF_LARGE_SYSTEM = 8
# Two roots are one if they are within so many of their errors. An error is only a rough estimate.
_ERRORS_APART = 16


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class FixedPoints:
    """What `fixed_points` returns: m equilibria and s slow points, in the order of the guesses.

    Attributes:
        x: the equilibria, (m, n), or with the shape of each state in place of n.
        eigenvalues: those of A, (m, k), by falling real part, or by falling modulus for a map.
            They are NaN on a jump of a flow.
        stable: (m,), whether every eigenvalue clearly contracts.
        neutral: (m,), how many neither clearly contract nor clearly grow. There is one along a
            line of equilibria, of which each guess gives the nearest point.
        member: (m,), the first guess that reached each. It tells which `params` it belongs to.
        labels: (B,), the equilibrium that each guess reached, or −1.
        status: (B,), `STALLED` for a guess that reached none, or `DIVERGED` if it is outside the
            field's domain.
        slow_x: (s, n), the minima of the speed at which it is not zero.
        slow_speeds: (s,), ‖f‖ there, or ‖f(x) − x‖ for a map.

    >>> found = fixed_points(lambda x: x * x + 0.01, [[1.0], [-2.0]])
    >>> len(found.x), found.labels.tolist(), round(found.slow_speeds.item(), 6)
    (0, [-1, -1], 0.01)
    """

    x: State
    eigenvalues: Tensor
    stable: Tensor
    neutral: Tensor
    member: Tensor
    labels: Tensor
    status: Tensor
    slow_x: State
    slow_speeds: Tensor

    def __repr__(self) -> str:
        def row(i: int) -> list[str]:
            kind = "stable" if self.stable[i] else "unstable"
            if neutral := int(self.neutral[i]):
                kind = f"not stable, {neutral} neutral"
            if self.eigenvalues[i].isnan().any():
                kind = "unknown"
            guesses = str(int((self.labels == i).sum()))
            leading = format_complex(complex(self.eigenvalues[i, 0]))
            return [str(i), format_state(self.x, i), kind, leading, guesses]

        count, lost = len(self.stable), int((self.labels < 0).sum())
        lines = [f"Fixed points: {count} from {self.labels.numel()} guesses, {lost} found none"]
        lines += listed(["", "x", "kind", "leading eigenvalue", "guesses"], row, count)
        if len(self.slow_speeds):
            slowest = float(self.slow_speeds.min())
            lines.append(f"  Slow points: {len(self.slow_speeds)}, with speeds from {slowest:.3g}")
        return "\n".join(lines)


@checked_keywords
@torch.no_grad()
@own_modes()
def fixed_points(
    field: FieldLike,
    x0: StateLike,
    *,
    k: int | None = None,
    params: Params | None = None,
    t: float | None = None,
    progress: bool | None = None,
) -> FixedPoints:
    """The distinct equilibria, stable or not, that Newton's method reaches from the guesses.

    They solve f(x) = 0, or f(x) = x for a map. The steps are damped as Levenberg and Marquardt do,
    so a guess may be far off, and the Jacobian singular. Above 64 variables they come from products
    with it. A guess that finds no root ends at a slow point, as in Sussillo and Barak (2013). The
    search runs in float64 where the model allows it.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`, whose `inputs` must be constant.
        x0: the guesses (B, n), or one of them. States along orbits make good ones.
        k: how many eigenvalues. All by default, but the leading 8 above 2048 variables.
        params: a value for each guess, of a module's attribute or of a function's keyword. Only
            guesses with equal values share an equilibrium.
        t: the time, or the step, at which to freeze a field that changes with time.
        progress: whether to show a bar. By default, only a long search does.

    Returns:
        `FixedPoints`, with `x` (m, n), `eigenvalues` (m, k), `stable` (m,) and `labels` (B,).

    Example:
        >>> found = fixed_points(lambda x: x - x**3, [[-2.0], [0.1], [0.8], [3.0]])
        >>> [round(value) for value in found.x.flatten().tolist()], found.stable.tolist()
        ([-1, 0, 1], [True, False, True])
    """
    time = 0.0 if t is None else number("t", t)
    system, given = bind(field, x0, time, params=params)
    if system.resets is not None:
        raise ValueError(
            "fixed_points cannot tell which equilibria of a Hybrid lie beyond a reset, where no "
            "orbit goes. Pass its flow alone, or use attractors."
        )
    if k is None and system.n > LARGEST_DENSE:
        k = _EIGENVALUES_OF_LARGE_SYSTEM
    k = system.columns(k)
    if t is None and is_driven(system, time, given):
        raise ValueError(
            "the field changes with time, so it has no equilibria. Pass t to freeze it at that "
            "time or step, or give a Map inputs that are constant. For a periodic drive, see "
            "periodic_orbit."
        )
    wide = widened(system, time, given)
    search = RootSearch(wide, time, given.detach().to(wide.model.dtype))
    with progress_bar(progress, "Fixed points") as tick:
        roots = search.run(tick)

    groups = settings(system, len(given))
    sizes = search.scales + roots.x.abs()
    radii = (_ERRORS_APART * roots.error).minimum(LONG_STEP * sizes)
    labels, first = merge(roots.x, radii, groups, roots.is_root)
    _, first_slow = merge(roots.x, LONG_STEP * sizes, groups, roots.is_slow)

    eigenvalues = torch.zeros(0, k, dtype=torch.complex128, device="cpu")
    errors = torch.zeros(0, device="cpu")
    if len(first):
        eigenvalues = leading_eigenvalues(search, first, roots.x[first], k)
        reach = search.eps**0.5 * sizes[first]  # Newton's method ends at least this near a jump.
        on_jumps = lie_on_jumps(wide, time, first, roots.x[first], reach)
        eigenvalues[on_jumps] = torch.nan
        _warn_of_jumps(on_jumps)
        errors = rate_errors(search, first, roots[first], eigenvalues)
    rates, device = system.problem.growth_rates(eigenvalues), given.device
    failure = torch.where(roots.speed.isfinite(), Status.STALLED, Status.DIVERGED)
    return FixedPoints(
        x=system.layout.unflatten(roots.x[first].to(given)),
        eigenvalues=eigenvalues.to(device, given.dtype.to_complex()),
        stable=(rates < -errors[:, None]).all(1).to(device),
        neutral=(rates.abs() <= errors[:, None]).sum(1).to(device),
        member=first.to(device),
        labels=system.layout.squeeze(labels).to(device),
        status=system.layout.squeeze(failure.where(~roots.is_root, Status.OK)),
        slow_x=system.layout.unflatten(roots.x[first_slow].to(given)),
        slow_speeds=roots.speed[first_slow].to(given),
    )


def _warn_of_jumps(on_jumps: Tensor) -> None:
    if on_jumps.any():
        warn(
            f"{int(on_jumps.sum())} of {len(on_jumps)} equilibria lie on a surface where the field "
            "jumps. It has no Jacobian there, so their eigenvalues are NaN and they are not called "
            "stable. To see whether an orbit sticks there, use diagnose."
        )


def merge(x: Tensor, radii: Tensor, groups: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
    """Label the wanted points (B, n) that overlap within a group alike, and the others −1.

    Also returns the first point with each label. Both are on the CPU.
    """
    x, radii = x.cpu(), radii.cpu()
    labels = torch.full_like(groups, -1)
    first: list[int] = []
    left = wanted.cpu().nonzero()[:, 0]
    while len(left):
        leader = left[0]
        peers = left[groups[left] == groups[leader]]
        overlaps = ((x[peers] - x[leader]).abs() <= radii[peers] + radii[leader]).all(1)
        labels[peers[overlaps]] = labels[leader] = len(first)
        first.append(int(leader))
        left = left[labels[left] < 0]
    return labels, labels.new_tensor(first)
