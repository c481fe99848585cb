"""Which checks each kind of run gets."""

import torch
from torch import Tensor

from torchcdm.audit.doubt import Doubt
from torchcdm.audit.drift import find_coarse_angles, find_drift
from torchcdm.audit.jumps import find_jumps
from torchcdm.audit.record import RecordedRun, evenly
from torchcdm.audit.recorder import RecordingEngine
from torchcdm.audit.roundoff import (
    Estimates,
    warn_of_rounded_cycles,
    warn_of_unresolved_contraction,
)
from torchcdm.audit.signs import find_false_signs
from torchcdm.audit.steps import warn_of_coarse_steps
from torchcdm.audit.underflow import find_spent_digits, find_underflow
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.orthonormal import random_frame
from torchcdm.fields import System
from torchcdm.fields.operations import read_operations
from torchcdm.methods import Solver

# Of a larger batch, so many members are replayed. One warning covers a call, so that is enough
# unless each member needs a verdict of its own.
SAMPLED_MEMBERS = 32


@torch.no_grad()
def audit_path(record: RecordedRun) -> None:
    """Warn of what spoils tangent vectors over any span."""
    if record.finished.any():
        warn_of_coarse_steps(record)
        for doubt in find_jumps(record, record.spread(SAMPLED_MEMBERS)):
            doubt.announce()


@torch.no_grad()
def audit_trial(system: System, solver: Solver, t: float, x: Tensor, spans: list[float]) -> None:
    """`audit_path` for a run that is yet to be made, over these spans in turn, on a sample of x."""
    x, finite = x.detach(), x.isfinite().all(1).cpu().nonzero()[:, 0]
    if not len(finite):
        return
    x = x.where(x.isfinite(), x[finite[0]])
    if not (solver.fixed or read_operations(system, t, x, 0).may_jump):
        return
    if not system.plan.size:
        members = finite[evenly(len(finite), SAMPLED_MEMBERS)]
        system, x = system.select(members), x[members]
    legs = [(t + sum(spans[:index]), span) for index, span in enumerate(spans) if span]
    state = Tangent.start(x, random_frame(system.n, 1, 0, x))
    recorder = RecordingEngine(
        select_engine(system, Task(), solver, state, t, sum(spans)), state, legs
    )
    recorder.follow(state, legs)
    audit_path(recorder.record)


@torch.no_grad()
def audit_spectrum(
    record: RecordedRun, sums: Tensor, members: int = SAMPLED_MEMBERS
) -> list[Doubt]:
    """Warn of what spoils a long run's exponents. A member gets its first doubt only.

    `sums` (H, B, k) is the log growth up to the end of each block, by falling exponent.
    """
    if not record.finished.any():
        return []
    warn_of_coarse_steps(record)
    doubts: list[Doubt] = []

    def unexplained(candidates: Tensor) -> Tensor:
        for doubt in doubts:
            candidates = candidates[~doubt.members[candidates]]
        return candidates

    sample = record.spread(members)
    doubts += find_spent_digits(record, sample, sums[-1])
    for check in (find_jumps, find_underflow):
        if len(sample := unexplained(sample)):
            doubts += check(record, sample)
    doubts += find_coarse_angles(record)
    sound = torch.zeros_like(record.finished)
    sound[unexplained(record.finished.nonzero()[:, 0])] = True
    doubts += find_false_signs(record, sums, sound, column=0)
    if len(sample := unexplained(sample)):
        doubts += find_drift(record, sample)
    for doubt in doubts:
        doubt.announce()
    return doubts


def audit_estimates(system: System, estimates: Estimates, doubts: list[Doubt]) -> None:
    """Warn of exponents that the dtype cannot support. `doubts` are those of `audit_spectrum`."""
    if system.discrete:
        warn_of_rounded_cycles(system, estimates, doubts)
        warn_of_unresolved_contraction(estimates)
