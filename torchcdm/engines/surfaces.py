"""Which of a system's surfaces a job must stop at."""

from torchcdm.engines.tangent import Tangent, Task
from torchcdm.fields import Stability, System
from torchcdm.fields.facts import Switches
from torchcdm.fields.jumps import Jumps, Resets, SwitchedField, find_switches
from torchcdm.fields.jumps.search import maps_members
from torchcdm.methods import Solver, Tableau
from torchcdm.problems import Flow, HybridFlow


def find_jumps(
    system: System, task: Task, solver: Solver, state: Tangent, t: float, span: float
) -> Jumps | None:
    """None if there are none, or if the job cannot stop at switches. The audit then looks for them.

    A job that cannot stop at the resets of a Hybrid is refused.
    """
    if type(system.problem) not in (Flow, HybridFlow):
        return None
    obstacle = _obstacle(system, task, solver, state)
    if system.resets is None:
        switches = Switches() if obstacle else find_switches(system, t, state.x)
        return Jumps(SwitchedField(system, switches), None) if switches.sites else None

    system.problem.require_direction(span)
    if obstacle:
        raise ValueError(obstacle)
    switches = find_switches(system, t, state.x)
    if not switches.sites:
        switches = Switches(at_once=maps_members(system, t, state.x))
    return Jumps(SwitchedField(system, switches), Resets(system, system.resets))


def _obstacle(system: System, task: Task, solver: Solver, state: Tangent) -> str | None:
    _, length, k = state.frame.shape
    if not isinstance(system.problem.method(solver), Tableau):
        return (
            f"method={solver.name!r} cannot stop at the events of a Hybrid. Use an explicit "
            "Runge–Kutta method, such as 'dopri5' or 'rk4'."
        )
    if task.generator is not Stability.apply:
        return (
            "a reset has no symmetric or antisymmetric part, so this dynamics has no meaning for a "
            "Hybrid. Use 'linear', 'normalized', 'volume' or 'qr'."
        )
    if task.trace and system.resets is not None and not k == length == system.n:
        return "a reset changes volume by a determinant, so a Hybrid needs a whole real frame here."
    return None
