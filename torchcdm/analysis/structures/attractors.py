"""Attractors and their basins."""

from dataclasses import dataclass
from typing import Unpack

import torch
from torch import Tensor

from torchcdm.aliases import FieldLike, Params, StateLike
from torchcdm.analysis.diagnosis.formatting import format_estimate
from torchcdm.analysis.lyapunov import default_transient
from torchcdm.analysis.progress import progress_bar
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.analysis.structures.census import Census, LimitSet
from torchcdm.analysis.structures.clouds import QUARTERS
from torchcdm.analysis.structures.members import require_any_batch, with_lasting_inputs
from torchcdm.analysis.structures.printing import format_state, listed
from torchcdm.analysis.structures.stretches import Follower
from torchcdm.engines.tangent import part_of
from torchcdm.errors import (
    checked_keywords,
    integer,
    number,
    one_warning_for_each_cause,
    positive,
    warn,
)
from torchcdm.fields import System, bind, own_modes
from torchcdm.fields.layout import State
from torchcdm.fields.observable import Observable
from torchcdm.methods import Solver, SolverOptions
from torchcdm.status import Status

_ENTRIES_AT_ONCE = 2**23  # Of the samples of the orbits that run together.


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class Attractors:
    """What `attractors` returns: m attractors, by falling share of the B starts.

    Attributes:
        labels: (B,), the attractor that each start reached, or −1.
        fractions: (m,), the share of all the starts that reached each.
        verdicts: for each, the kind of motion, as in `diagnose`.
        reasons: for each, the evidence for its verdict.
        spectrum: a `Spectrum` with a row for each.
        x: a state on each, (m, n), or with the shape of each state in place of n.
        member: (m,), a start that reached each. It tells which `params` it belongs to.
        status: (B,), why a label is −1: `DIVERGED`, `STALLED` if the orbit stalled or did not
            settle, and `OK` if it ended on an unstable equilibrium.

    >>> attractors(lambda x: x - x**3, [[-2.0], [0.5], [3.0], [4.0]], 20).fractions.tolist()
    [0.75, 0.25]
    """

    labels: Tensor
    fractions: Tensor
    verdicts: list[str]
    reasons: list[str]
    spectrum: Spectrum
    x: State
    member: Tensor
    status: Tensor

    def __repr__(self) -> str:
        def row(i: int) -> list[str]:
            rate, error = self.spectrum.exponents[i, 0].item(), self.spectrum.stderr[i, 0].item()
            share = f"{self.fractions[i]:.1%}"
            return [
                str(i),
                share,
                self.verdicts[i],
                format_estimate(rate, error),
                format_state(self.x, i),
            ]

        count, lost = len(self.verdicts), int((self.labels < 0).sum())
        title = f"Attractors: {count} from {self.labels.numel()} starts, {lost} reached none"
        return "\n".join(
            [title, *listed(["", "share", "verdict", "λ1", "a state on it"], row, count)]
        )


@checked_keywords
@torch.no_grad()
@own_modes()
def attractors(
    field: FieldLike,
    x0: StateLike,
    duration: float,
    *,
    observe: FieldLike | None = None,
    transient: float | None = None,
    k: int | None = None,
    params: Params | None = None,
    t0: float = 0.0,
    seed: int = 0,
    progress: bool | None = None,
    **solver: Unpack[SolverOptions],
) -> Attractors:
    """Group the starts by the set that they reach, and give each set a verdict and a spectrum.

    Two orbits share a set if each passes as near the other as it passes an earlier stretch of
    itself. So mirror images are two sets, and a chaotic attractor is one. Only one orbit on each is
    diagnosed. An orbit that has not settled goes on, for up to eight times the duration.

    Args:
        field: a function or module f(t, x) or f(x), or a `Map`.
        x0: the starts (B, n), such as a grid that is reshaped so.
        duration: the time, or the number of steps, in which an orbit covers its attractor.
        observe: a function of the state through which orbits are compared. For an angle θ, it
            should give cos θ and sin θ.
        transient: the time that comes first and is not used. A tenth of `duration` by default.
        k: how many exponents; all by default.
        params: a value for each start, of a module's attribute or of a function's keyword. Only
            starts with equal values share an attractor.
        t0: the time of `x0`.
        seed: of the times of the samples, and of the first frame.
        progress: whether to show a bar. By default, only a long run does.
        **solver: `method`, `dt`, `rtol`, `atol` and `engine`, as in `SolverOptions`.

    Returns:
        `Attractors`, with `labels` (B,), and `fractions`, `verdicts` and `spectrum` for each.

    Example:
        >>> import torchcdm as cdm
        >>> found = attractors(cdm.Map(lambda x: (3 * x).tanh()), [[-1.0], [0.1], [2.0]], 100)
        >>> found.labels.tolist(), found.verdicts
        ([1, 0, 0], ['fixed point', 'fixed point'])
    """
    options, duration = Solver.parse(solver), positive("duration", duration)
    t0, seed = number("t0", t0), integer("seed", seed, 0)
    system, x = bind(field, x0, t0, params=params)
    require_any_batch(system, "attractors")
    system, x, k = with_lasting_inputs(system), x.detach(), system.columns(k)
    duration = system.span("duration", duration)
    transient = default_transient(system, transient, duration)
    g = None if observe is None else Observable("observe", observe, system, t0, x)

    at_once = max(1, _ENTRIES_AT_ONCE // (sum(QUARTERS) * system.n))
    with one_warning_for_each_cause(), progress_bar(progress, "Attractors") as tick:
        follower = Follower(system, options, t0, x, transient + duration, g, seed)
        census = Census(follower, len(x), duration, k)
        for members in torch.arange(len(x), device="cpu").split(at_once):
            part = part_of(tick, int(members[0]) / len(x), len(members) / len(x))
            census.sort(members, t0, x[members], transient, part)
            part(1)
    _warn_of_unsettled(census.status)
    return _published(census, system, x, k)


def _warn_of_unsettled(status: Tensor) -> None:
    if unsettled := int((status == Status.STALLED).sum()):
        warn(
            f"{unsettled} of {len(status)} starts stalled, or had not settled in the end, so their "
            "label is -1. Try a longer duration. If a variable is an angle, pass an `observe` that "
            "gives its cosine and sine."
        )


def _published(census: Census, system: System, x: Tensor, k: int) -> Attractors:
    counts = (census.labels + 1).bincount(minlength=len(census.sets) + 1)[1:]
    order = [
        i
        for i in counts.argsort(descending=True, stable=True).tolist()
        if not census.sets[i].repels
    ]
    sets = [census.sets[index] for index in order]
    ranks = torch.full((len(census.sets) + 1,), -1, device="cpu")  # The last serves −1 itself.
    ranks[order] = torch.arange(len(order), device="cpu")
    return Attractors(
        labels=system.layout.squeeze(ranks[census.labels]).to(x.device),
        fractions=counts[order].to(x) / len(x),
        verdicts=[found.report.verdict[found.row] for found in sets],
        reasons=[found.report.reason[found.row] for found in sets],
        spectrum=_spectrum_of(sets, x, k),
        x=system.layout.unflatten(torch.cat([x[:0], *(found.x[None] for found in sets)])),
        member=ranks.new_tensor([found.member for found in sets]).to(x.device),
        status=system.layout.squeeze(census.status).to(x.device),
    )


def _spectrum_of(sets: list[LimitSet], x: Tensor, k: int) -> Spectrum:
    """Their runs may differ in length, so there is no history."""

    def rows(name: str, empty: Tensor) -> Tensor:
        parts = (getattr(found.report.spectrum, name)[found.row, None] for found in sets)
        return torch.cat([empty, *parts])

    return Spectrum(
        exponents=rows("exponents", x.new_zeros(0, k)),
        stderr=rows("stderr", x.new_zeros(0, k)),
        status=rows("status", x.new_zeros(0, dtype=torch.int64)),
        kaplan_yorke=rows("kaplan_yorke", x.new_zeros(0)),
        history=x.new_zeros(0, len(sets), k),
        history_t=x.new_zeros(0),
        engine=sets[0].report.spectrum.engine if sets else "none",
    )
