"""Periodic orbits, stable or not, with their Floquet multipliers."""

import math
from dataclasses import dataclass, replace
from typing import Unpack

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike, FieldLike, Params, StateLike
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.structures.cycles import CycleSearch, Outcome
from torchcdm.analysis.structures.members import precision, require_any_batch, with_lasting_inputs
from torchcdm.analysis.structures.printing import format_complex, listed
from torchcdm.errors import checked_keywords, number, warn
from torchcdm.fields import System, bind, own_modes
from torchcdm.fields.binding import widened
from torchcdm.fields.layout import State, as_tensor
from torchcdm.methods import Solver, SolverOptions
from torchcdm.status import Status

# One cycle costs little, so it gets nearly all the digits: the default rtol is so many units in the
# last place of the field's coarsest dtype.
_DEFAULT_TOLERANCE_UNITS = 256
_PRINTED_MULTIPLIERS = 3

_WARNINGS = {
    Outcome.SHORTER: "closed on a cycle whose period is a fraction of the guess's, which is given",
    Outcome.EQUILIBRIUM: "collapsed onto an equilibrium",
    Outcome.NOT_FOUND: "found no cycle: try a start and a period from a close return of an orbit",
    Outcome.DIVERGED: "left the domain of the field within the period",
}


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class PeriodicOrbit:
    """What `periodic_orbit` returns. For one guess there is no batch axis B, and no list.

    Attributes:
        x: a point on the cycle near the guess, (B, n), or the equilibrium that it collapsed onto.
        period: (B,), the shortest. This and the next two are NaN where there is no cycle.
        multipliers: (B, n), the eigenvalues μ of the Jacobian of one lap, by falling modulus.
        exponents: (B, n), ln|μ|/period. They stay right where μ is too small for the dtype.
        converged: (B,), whether a cycle was found.
        outcome: for each, `cycle`, `shorter period`, `equilibrium`, `not found` or `diverged`.
        status: (B,), `OK` for a cycle, and otherwise `STALLED` or `DIVERGED`.

    >>> import torchcdm as cdm
    >>> periodic_orbit(cdm.systems.Logistic(3.2), [0.5], 2)
    Periodic orbit
      outcome  period  multipliers
      cycle    2       0.16
    """

    x: State
    period: Tensor
    multipliers: Tensor
    exponents: Tensor
    converged: Tensor
    outcome: str | list[str]
    status: Tensor

    def __repr__(self) -> str:
        outcomes = [self.outcome] if isinstance(self.outcome, str) else self.outcome
        multipliers = self.multipliers.reshape(len(outcomes), -1)

        def row(i: int) -> list[str]:
            if not self.converged.flatten()[i]:
                return [outcomes[i], "-", "-"]
            values = [value for value in multipliers[i].tolist() if value.imag >= 0]
            shown = [format_complex(value) for value in values[:_PRINTED_MULTIPLIERS]]
            more = ", ..." if len(values) > _PRINTED_MULTIPLIERS else ""
            return [outcomes[i], f"{self.period.flatten()[i]:.10g}", ", ".join(shown) + more]

        title = "Periodic orbit"
        if not isinstance(self.outcome, str):
            title = f"Periodic orbits: {int(self.converged.sum())} from {len(outcomes)} guesses"
        return "\n".join([title, *listed(["outcome", "period", "multipliers"], row, len(outcomes))])


@checked_keywords
@torch.no_grad()
@own_modes()
def periodic_orbit(
    field: FieldLike,
    x0: StateLike,
    period: ArrayLike,
    *,
    params: Params | None = None,
    t0: float = 0.0,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> PeriodicOrbit:
    """The cycle near each guess, stable or not, and its Floquet multipliers.

    The orbit is cut into segments, and a damped Newton method joins their ends. The period of an
    autonomous flow is an unknown too, and the first point then moves only across the flow. The
    multipliers come from QR steps round the cycle, so that the smallest keep their digits. The
    search runs in float64 where the model allows it. It warns if a guess does not end as asked.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        x0: a state near the cycle (n,), or a batch of guesses (B, n).
        period: a guess, or for an autonomous flow one for each member. A map's counts steps. That
            of a driven system is held fixed, and must be a multiple of the drive's.
        params: a value for each member, of a module's attribute or of a function's keyword.
        t0: the time of `x0`, which sets the phase of a drive.
        progress: whether to show a bar. By default, only a long search does.
        **solver: as in `SolverOptions`, but `rtol` is 6·10⁻¹⁴ by default, in float64.

    Returns:
        A `PeriodicOrbit`, with `x` (B, n), `period`, `multipliers` (B, n) and `converged` (B,).

    Example:
        >>> import torchcdm as cdm
        >>> cycle = periodic_orbit(cdm.systems.Henon(), [1.0, -0.1], 2)
        >>> [round(value, 4) for value in cycle.x.tolist()]
        [0.9758, -0.1427]
    """
    options, t0 = Solver.parse(solver), number("t0", t0)
    system, given = bind(field, x0, t0, params=params)
    require_any_batch(system, "periodic_orbit")
    if system.resets is not None:
        raise ValueError(
            "periodic_orbit does not close orbits that have resets. For a stable cycle of a "
            "Hybrid, use diagnose or poincare_section."
        )
    system, given, periods = _with_periods(system, given, period)
    wide = with_lasting_inputs(widened(system, t0, given))
    x = given.detach().to(wide.model.dtype)
    eps = precision(wide, t0, x)
    if wide.problem.method(options).uses_tolerance and options.rtol is None:
        options = replace(options, rtol=_DEFAULT_TOLERANCE_UNITS * eps)

    with progress_bar(progress, "Periodic orbit") as tick:
        cycles = CycleSearch(wide, options, t0, x, eps).run(periods.to(x), tick)
    outcomes = [Outcome(code) for code in cycles.outcome.tolist()]
    _warn_of(outcomes)

    squeeze, device = system.layout.squeeze, given.device
    words = [outcome.words for outcome in outcomes]
    converged = cycles.period.isfinite()
    failure = torch.where(cycles.outcome == Outcome.DIVERGED, Status.DIVERGED, Status.STALLED)
    logs = cycles.log_multipliers
    return PeriodicOrbit(
        x=system.layout.restore(cycles.x.to(given)),
        period=squeeze(cycles.period).to(given),
        multipliers=squeeze(_exp(logs)).to(device, given.dtype.to_complex()),
        exponents=squeeze(logs.real / cycles.period.cpu()[:, None]).to(given),
        converged=squeeze(converged),
        outcome=words if system.layout.batched else words[0],
        status=squeeze(failure.to(device).where(~converged, Status.OK)),
    )


def _with_periods(system: System, x: Tensor, period: ArrayLike) -> tuple[System, Tensor, Tensor]:
    """A period for each member. Several periods make a batch of one start."""
    given = as_tensor("period", period, x.device)
    if given.ndim > 1 or not given.numel() or (len(x) > 1 and given.numel() not in (1, len(x))):
        raise ValueError(
            f"period must be one number, or one for each of the {len(x)} members, but has shape "
            f"{tuple(given.shape)}."
        )
    periods = [system.span("period", value) for value in given.flatten().tolist()]
    if len(periods) > len(x):
        rows = torch.zeros(len(periods), dtype=torch.int64, device=x.device)
        system = replace(system.select(rows), layout=replace(system.layout, batched=True))
        x = x[rows]
    return system, x, torch.tensor(periods, dtype=torch.float64, device="cpu").expand(len(x))


def _exp(logs: Tensor) -> Tensor:
    """A negative multiplier stays real."""
    modulus, angle = logs.real.exp(), logs.imag
    is_real = (angle == 0) | (angle.abs() == math.pi)
    return torch.complex(modulus * angle.cos(), (modulus * angle.sin()).masked_fill(is_real, 0))


def _warn_of(outcomes: list[Outcome]) -> None:
    def subject(outcome: Outcome) -> str:
        count = outcomes.count(outcome)
        return "The guess" if len(outcomes) == 1 else f"{count} of {len(outcomes)} guesses"

    found = [f"{subject(kind)} {words}." for kind, words in _WARNINGS.items() if kind in outcomes]
    if found:
        warn(f"{' '.join(found)} See `.outcome`.")
