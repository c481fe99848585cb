"""Which checks each kind of problem gets."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

from torch import Tensor

from torchcdm.audit import resolution, roundoff
from torchcdm.audit.digits import find_spent_digits
from torchcdm.audit.doubt import Doubt
from torchcdm.audit.drift import find_drift
from torchcdm.audit.histories import warn_of_rough_histories
from torchcdm.audit.jumps import FlowJumps, JumpSearch
from torchcdm.audit.noisy import warn_of_noisy_steps
from torchcdm.audit.record import RecordedRun
from torchcdm.audit.resets import MapResets
from torchcdm.audit.roundoff import Estimates
from torchcdm.audit.signs import FlowSignTest, MapSignTest, SignTest
from torchcdm.audit.steps import warn_of_step_length
from torchcdm.audit.stiffness import warn_if_it_turned_stiff
from torchcdm.audit.underflow import find_underflow
from torchcdm.fields import System
from torchcdm.methods import Solver
from torchcdm.problems import Problem


class Findings:
    """The doubts about a run so far. A member that has one is not searched again."""

    def __init__(self, record: RecordedRun, sample: Tensor) -> None:
        """`sample` lists the members that the costly checks look at."""
        self.doubts: list[Doubt] = []
        self.sound = record.finished.clone()  # (B,), those that finished and have no doubt.
        self._record = record
        self._sample = sample

    def add(self, doubts: list[Doubt]) -> None:
        for doubt in doubts:
            self.doubts.append(doubt)
            self.sound = self.sound & ~doubt.members

    def search_sample(self, check: Callable[[RecordedRun, Tensor], list[Doubt]]) -> None:
        members = self._sample[self.sound[self._sample]]
        if len(members):
            self.add(check(self._record, members))


class Checklist(ABC):
    """The checks of one kind of problem."""

    jumps: JumpSearch
    signs: SignTest | None  # None if a run cannot be repeated more accurately.

    @abstractmethod
    def check_step_in_advance(
        self, system: System, solver: Solver, t: float, x: Tensor, span: float
    ) -> None:
        """Refuse a step with which the run could not work."""

    @abstractmethod
    def steps_to_check(self, solver: Solver, span: float) -> int:
        """How many steps in this span have a length that the user chose."""

    @abstractmethod
    def check_steps(self, record: RecordedRun) -> None:
        """Warn of steps or times that do not resolve the field's rates."""

    @abstractmethod
    def find_doubts(self, record: RecordedRun, sums: Tensor, findings: Findings) -> None:
        """Search a long run, the most specific cause first. `sums` is as in `audit_spectrum`."""

    @abstractmethod
    def check_estimates(self, system: System, estimates: Estimates, doubts: list[Doubt]) -> None:
        """Warn of exponents that the dtype cannot support."""


class FlowChecklist(Checklist):
    """A flow's errors come mostly from its solver."""

    jumps = FlowJumps(
        " Or write it with sign, floor, or a comparison and where, with no Python branch or "
        "detach, and use an explicit Runge–Kutta method."
    )
    signs = FlowSignTest()

    def check_step_in_advance(
        self, system: System, solver: Solver, t: float, x: Tensor, span: float
    ) -> None:
        resolution.refuse_lost_step(system, solver, t, x, span)

    def steps_to_check(self, solver: Solver, span: float) -> int:
        return solver.steps(span) or 0

    def check_steps(self, record: RecordedRun) -> None:
        if record.solver.fixed:
            warn_of_step_length(record)
        else:
            warn_if_it_turned_stiff(record)
        resolution.warn_of_blurred_time(record)

    def find_doubts(self, record: RecordedRun, sums: Tensor, findings: Findings) -> None:
        findings.search_sample(self.jumps.find)
        findings.search_sample(partial(find_underflow, cause="underflow"))
        findings.add(resolution.find_coarse_angles(record))
        findings.add(self.signs.find_false(record, sums, findings.sound, column=0))
        findings.search_sample(find_drift)

    def check_estimates(self, system: System, estimates: Estimates, doubts: list[Doubt]) -> None:
        """The solver shortens its steps for any contraction, and its errors break any cycle."""


class MapChecklist(Checklist):
    """A map's errors all come from round-off."""

    jumps = MapResets()
    signs = MapSignTest()

    def check_step_in_advance(
        self, system: System, solver: Solver, t: float, x: Tensor, span: float
    ) -> None:
        """Its steps are the system itself."""

    def steps_to_check(self, solver: Solver, span: float) -> int:
        return 0

    def check_steps(self, record: RecordedRun) -> None:
        """Its steps are the system itself."""

    def find_doubts(self, record: RecordedRun, sums: Tensor, findings: Findings) -> None:
        findings.search_sample(partial(find_spent_digits, growth=sums[-1]))
        findings.search_sample(self.jumps.find)
        findings.search_sample(partial(find_underflow, cause="underflow or rounding"))
        findings.add(resolution.find_coarse_angles(record))
        findings.add(self.signs.find_false(record, sums, findings.sound, column=0))

    def check_estimates(self, system: System, estimates: Estimates, doubts: list[Doubt]) -> None:
        roundoff.warn_of_rounded_cycles(system, estimates, doubts)
        roundoff.warn_of_unresolved_contraction(estimates)


class GridChecklist(Checklist):
    """Of an equation whose steps are fixed with its states. Their length is the main error."""

    jumps = FlowJumps()
    signs = None

    def __init__(self, warn_of_steps: Callable[[RecordedRun], None]) -> None:
        self._warn_of_steps = warn_of_steps

    def check_step_in_advance(
        self, system: System, solver: Solver, t: float, x: Tensor, span: float
    ) -> None:
        solver.steps(span)  # It refuses more than can be counted.

    def steps_to_check(self, solver: Solver, span: float) -> int:
        return solver.steps(span) or 0

    def check_steps(self, record: RecordedRun) -> None:
        self._warn_of_steps(record)
        resolution.warn_of_blurred_time(record)

    def find_doubts(self, record: RecordedRun, sums: Tensor, findings: Findings) -> None:
        findings.search_sample(self.jumps.find)
        findings.add(resolution.find_coarse_angles(record))

    def check_estimates(self, system: System, estimates: Estimates, doubts: list[Doubt]) -> None:
        """Its steps are short, so none of them loses a direction to round-off."""


_CHECKLISTS: dict[str, Checklist] = {
    "flow": FlowChecklist(),
    "hybrid": FlowChecklist(),
    "map": MapChecklist(),
    "SDE": GridChecklist(warn_of_noisy_steps),
    "delay equation": GridChecklist(warn_of_rough_histories),
}


def checklist(problem: Problem) -> Checklist:
    return _CHECKLISTS[problem.name]


def require_countable_step(
    system: System, solver: Solver, t: float, x: Tensor, span: float
) -> None:
    """Before a run from (t, x) over `span`, refuse a step that would change nothing."""
    checklist(system.problem).check_step_in_advance(system, solver, t, x, span)
