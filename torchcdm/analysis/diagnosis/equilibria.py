"""Motion that dies out more slowly than any exponential, at a degenerate equilibrium."""

import torch
from torch import Tensor

from torchcdm.analysis.diagnosis.survey import PARTS, Samples, Survey, leading_rate
from torchcdm.fields.scattered import Points

# A speed that falls faster than 1/t covers only a finite distance. That of ẋ = −x⁵ falls as the
# power 1.25.
_LEAST_POWER = 1.1
_NEWTON_STEPS = 40  # At a triple root each gains only a factor of 1.5.
_CONVERGED = 1e-3  # The last step, beside the distance that Newton's method went.
_NEUTRAL = 1e-3  # E-folds over the run, by which the equilibrium may seem to repel.
_APPROACH = 0.9  # Each half of the run must end this much nearer than it began.


def creeps_to_rest(survey: Survey, samples: Samples, k: int) -> Tensor:
    """Which members (B,) slow down as a power of time, towards a point that does not repel."""
    record, times = survey.record, survey.times
    found = torch.zeros_like(record.finished)
    if not (survey.autonomous and survey.can_form_matrix(k) and len(times) >= 2 * PARTS):
        return found
    early, late = (times[len(times) * part // PARTS] - record.began for part in (1, PARTS - 1))
    speed = (samples.speed / samples.speed.amax(0)).nan_to_num(0).amax(2)
    falls = speed[-1] < speed[1] * (early / late) ** _LEAST_POWER
    members = (falls & record.finished).nonzero()[:, 0]
    if not len(members):
        return found
    path = torch.stack([state.x[members] for state in survey.states])
    last = record.points(speed.new_tensor([times[-1]]), members, path[-1:])
    root, converged = _newton(survey, last)
    distance = (path - root.x).abs()
    distance = (distance / distance.amax(0)).nan_to_num(0).amax(2)
    quarters = torch.stack([part.amax(0) for part in distance.tensor_split(4)]).cpu()
    approaches = (quarters[2:] < _APPROACH * quarters[:2]).all(0)
    growth = leading_rate(record.field.stability(root), record.system.discrete).cpu()
    found[members] = converged & approaches & (growth * survey.duration < _NEUTRAL)
    return found


def _newton(survey: Survey, start: Points) -> tuple[Points, Tensor]:
    x = start.x
    identity = torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
    for _ in range(_NEWTON_STEPS):
        stability = survey.record.field.stability(start.moved(x))
        residual, matrix = stability.value, stability.matrix().nan_to_num(0, 0, 0)
        if survey.system.discrete:
            residual, matrix = residual - x, matrix - identity
        inverse = torch.linalg.pinv(matrix.cpu().double(), rtol=0).to(x)
        step = (inverse @ residual[..., None])[..., 0].nan_to_num(0, 0, 0)
        x = x - step
    slower = survey.record.field.value(start.moved(x)) - x * survey.system.discrete
    before = survey.record.field.value(start) - start.x * survey.system.discrete
    settled = step.abs().amax(1) <= _CONVERGED * (x - start.x).abs().amax(1)
    vanished = slower.abs().amax(1) <= _CONVERGED * before.abs().amax(1)
    return start.moved(x), (settled & vanished).cpu()
