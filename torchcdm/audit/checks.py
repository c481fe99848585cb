"""The audit of each kind of run: a short path, a trial of one, and a spectrum."""

import torch
from torch import Tensor

from torchcdm.audit.checklists import Findings, checklist
from torchcdm.audit.doubt import Doubt
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.recorder import RecordingEngine
from torchcdm.audit.replay import evenly
from torchcdm.audit.roundoff import Estimates
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.frames import suited_to
from torchcdm.engines.orthonormal import random_frame
from torchcdm.fields import System
from torchcdm.fields.operations import read_operations
from torchcdm.methods import Solver

# Of a larger batch, so many members are replayed. One warning covers a call, so that is enough
# unless each member needs a verdict of its own.
SAMPLED_MEMBERS = 32


@torch.no_grad()
def audit_steps(record: RecordedRun) -> None:
    """Warn of what spoils the orbits themselves."""
    if record.finished.any():
        checklist(record.problem).check_steps(record)


@torch.no_grad()
def audit_path(record: RecordedRun) -> None:
    """Warn of what spoils tangent vectors over any span."""
    if not record.finished.any():
        return
    checks = checklist(record.problem)
    checks.check_steps(record)
    for doubt in checks.jumps.find(record, record.spread(SAMPLED_MEMBERS)):
        doubt.announce()


@torch.no_grad()
def audit_trial(system: System, solver: Solver, t: float, x: Tensor, spans: list[float]) -> None:
    """`audit_path` for a run that is yet to be made, over these spans in turn, on a sample of x."""
    finite = x.isfinite().all(1).cpu().nonzero()[:, 0]
    if not len(finite):
        return
    x = x.detach()
    x = x.where(x.isfinite(), x[finite[0]])
    if not (solver.fixed or read_operations(system, t, x, 0).may_jump):
        return
    if not system.plan.size:
        members = finite[evenly(len(finite), SAMPLED_MEMBERS)]
        system, x = system.select(members), x[members]
    intervals = [(t + sum(spans[:index]), span) for index, span in enumerate(spans) if span]
    state = Tangent.start(x, suited_to(system.problem, random_frame(system.n, 1, 0, x)))
    engine = select_engine(system, Task(), solver, state, t, sum(spans))
    recorder = RecordingEngine(engine, state, intervals)
    recorder.follow(state, intervals)
    audit_path(recorder.record)


@torch.no_grad()
def audit_spectrum(
    record: RecordedRun, sums: Tensor, members: int = SAMPLED_MEMBERS
) -> list[Doubt]:
    """Warn of what spoils a long run's exponents, with the costly checks on so many members.

    `sums` (H, B, k) is the log growth up to the end of each block, by falling exponent.
    """
    if not record.finished.any():
        return []
    checks = checklist(record.problem)
    checks.check_steps(record)
    findings = Findings(record, record.spread(members))
    checks.find_doubts(record, sums, findings)
    for doubt in findings.doubts:
        doubt.announce()
    return findings.doubts


@torch.no_grad()
def audit_sign(record: RecordedRun, sums: Tensor, members: Tensor, column: int) -> list[Doubt]:
    """Warn if, for the members in a mask, the exponent in this column is positive by error."""
    signs = checklist(record.problem).signs
    doubts = [] if signs is None else signs.find_false(record, sums, members, column)
    for doubt in doubts:
        doubt.announce()
    return doubts


def audit_estimates(system: System, estimates: Estimates, doubts: list[Doubt]) -> None:
    """Warn of exponents that the dtype cannot support. `doubts` are those of `audit_spectrum`."""
    checklist(system.problem).check_estimates(system, estimates, doubts)
