"""The equilibrium that an orbit rests at or approaches, and whether it repels."""

import torch
from torch import Tensor

from torchcdm import eigen
from torchcdm.analysis.diagnosis.evaluation import can_form_matrix, evaluate
from torchcdm.analysis.diagnosis.exponents import BOUNDED_GROWTH, FEWEST_BLOCKS
from torchcdm.analysis.diagnosis.replays import Replays
from torchcdm.analysis.diagnosis.samples import EIGHTHS, Samples
from torchcdm.audit import RecordedRun
from torchcdm.fields import Stability
from torchcdm.fields.scattered import Points

# A speed that falls faster than 1/t covers only a finite distance. That of ẋ = −x⁵ falls as the
# power 1.25.
_LEAST_POWER = 1.1
# Each half of the run must end this much nearer than it began. ẋ = −x⁵ gives about 0.8.
_APPROACH = 0.9
# E-folds over the run by which a degenerate equilibrium may seem to repel, being found inexactly.
_NEUTRAL_GROWTH = 1e-3

# At a triple root each of Newton's steps gains only a factor of 1.5, so these gain 10⁷.
_NEWTON_STEPS = 40
# Its last step and its residual must then be below this share of the whole way and of the first.
_CONVERGED = 1e-3


def last_state_repels(replays: Replays) -> Tensor:
    """Whether an equilibrium at each member's last state would. False where that is not known."""
    record = replays.record
    if not (replays.autonomous and replays.kind.rests_at_equilibria and can_form_matrix(record)):
        return torch.zeros_like(record.finished)

    def local(stability: Stability, *_: Tensor) -> tuple[Tensor]:
        return (_leading_rate(record, stability),)

    (rates,) = evaluate(record, [(replays.times[-1], replays.states[-1])], local, record.system.n)
    # A double eigenvalue has only half of the dtype's digits.
    rounding = torch.finfo(record.dtype).eps ** 0.5 * replays.frequency
    return rates[0] > BOUNDED_GROWTH / replays.duration + rounding


def approaches_as_a_power(replays: Replays, samples: Samples) -> Tensor:
    """Which members slow down as a power of time, towards an equilibrium that does not repel.

    That happens at a degenerate one, where λ₁ is zero.
    """
    record = replays.record
    found = torch.zeros_like(record.finished)
    if not (replays.autonomous and can_form_matrix(record) and len(replays.times) >= FEWEST_BLOCKS):
        return found
    members = (_slows_as_a_power(replays, samples) & record.finished).nonzero()[:, 0]
    if not len(members):
        return found
    path = torch.stack([state.x[members] for state in replays.states])
    last = record.points(samples.speed.new_tensor(replays.times[-1:]), members, path[-1:])
    root, converged = _newton(record, last)
    growth = _leading_rate(record, record.field.stability(root)).cpu() * replays.duration
    found[members] = converged & _keeps_approaching(path, root.x) & (growth < _NEUTRAL_GROWTH)
    return found


def _slows_as_a_power(replays: Replays, samples: Samples) -> Tensor:
    """From the second eighth of the run to the last."""

    def age(eighth: int) -> float:
        return replays.times[len(replays.times) * eighth // EIGHTHS] - replays.record.began

    early, late = 1, EIGHTHS - 1
    speed = (samples.speed / samples.speed.amax(0)).nan_to_num(0).amax(2)
    return speed[late] < speed[early] * (age(early) / age(late)) ** _LEAST_POWER


def _keeps_approaching(path: Tensor, root: Tensor) -> Tensor:
    """Whether each quarter of the path (T, B, n) is nearer than the one half a run before it."""
    distance = (path - root).abs()
    distance = (distance / distance.amax(0)).nan_to_num(0).amax(2)
    quarters = torch.stack([part.amax(0) for part in distance.tensor_split(4)]).cpu()
    return (quarters[2:] < _APPROACH * quarters[:2]).all(0)


def _leading_rate(record: RecordedRun, stability: Stability) -> Tensor:
    """The rate (B,) at which neighbours would leave an equilibrium that has this A."""
    eigenvalues = eigen.eigvals(stability.matrix().nan_to_num(0, 0, 0).cpu().double())
    return record.problem.growth_rates(eigenvalues).amax(1).to(stability.value)


def _newton(record: RecordedRun, start: Points) -> tuple[Points, Tensor]:
    """Points at which the displacement vanishes, and which of them were found."""
    displacement = record.problem.displacement
    x = start.x
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    for _ in range(_NEWTON_STEPS):
        stability = record.field.stability(start.moved(x))
        residual = displacement(stability.value, x)
        jacobian = displacement(stability.matrix().nan_to_num(0, 0, 0), identity)
        inverse = torch.linalg.pinv(jacobian.cpu().double(), rtol=0).to(x)
        step = (inverse @ residual[..., None])[..., 0].nan_to_num(0, 0, 0)
        x = x - step
    root = start.moved(x)

    def speed(points: Points) -> Tensor:
        return displacement(record.field.value(points), points.x).abs().amax(1)

    has_settled = step.abs().amax(1) <= _CONVERGED * (x - start.x).abs().amax(1)
    has_vanished = speed(root) <= _CONVERGED * speed(start)
    return root, (has_settled & has_vanished).cpu()
