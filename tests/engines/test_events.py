"""Several events at once, beside a frame and dense output."""

import math

import pytest
import torch

from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.engines.events import Events
from torchcdm.fields import bind
from torchcdm.fields.observable import Observable
from torchcdm.methods import Solver


def spiral(x):
    return torch.stack([-x[1], x[0]]) - x / 10


def lines(x):
    """The second is met just after the first, within the same step."""
    return torch.stack([x[0], x[0] + x[1] / 1000, x[1]])


@pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])
@pytest.mark.parametrize("dt", [None, 0.05])
@torch.no_grad()
def test_each_event_ends_a_step_and_leaves_the_frame_and_the_samples_right(engine, dt):
    system, x = bind(spiral, [1.0, 0.0])
    task = Task(events=Events(Observable("g", lines, system, 0, x), (0, -1, -1)))
    start = Tangent.start(x, torch.eye(2).double())
    solver = Solver(dt=dt, engine=engine)
    runner = select_engine(system, task, solver, start, 0, 5, dense_output=True)

    _, found = runner.cross(start, 0, 5)
    assert found.event.tolist() == [0, 1, 2, 0]
    expected = [math.pi / 2, math.pi / 2 + math.atan(1e-3), math.pi, 3 * math.pi / 2]
    assert found.t.tolist() == pytest.approx(expected, abs=1e-6)

    _, growth = runner.advance(start, 0, 5)
    assert growth.logs[0].tolist() == pytest.approx([-0.5, -0.5], abs=1e-6)

    t = torch.linspace(1.5, 1.7, 401).double()
    _, samples = runner.sample(start, 0, t)
    torch.testing.assert_close(samples[:, 0, 0], t.cos() * (-t / 10).exp(), rtol=0, atol=1e-6)
