"""The frame that a run starts with."""

import math

import torch
from torch import Tensor

from torchcdm.engines.orthonormal import factor
from torchcdm.problems import Delayed, Problem


def suited_to(problem: Problem, frame: Tensor) -> Tensor:
    """A random orthonormal frame (n, k) as it is, or as smooth histories if the state is one.

    A history of white noise has almost no effect on the future, and no step resolves it. So the
    frame's first rows are taken for the weights of a few cosines, which have room for k columns.
    """
    if not isinstance(problem, Delayed) or not frame.numel():
        return frame
    n, k = problem.variables(len(frame)), frame.shape[1]
    count = math.ceil(k / n) + 1
    angles = torch.linspace(0, math.pi, problem.rows, dtype=frame.dtype, device=frame.device)
    cosines = (angles[:, None] * torch.arange(count, device=frame.device)).cos()
    cosines[1:] *= problem.past_scale
    histories = cosines @ frame[: count * n].reshape(count, n * k)
    return factor(histories.reshape(1, -1, k))[0][0]
