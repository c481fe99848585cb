import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error")
engines = pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])


def pendulum(t, x):
    return torch.stack([x[..., 1], torch.cos(t) - torch.sin(x[..., 0])], -1)


def by_scipy(x0, t):
    def f(t, x):
        return [x[1], math.cos(t) - math.sin(x[0])]

    solution = solve_ivp(f, (t[0], t[-1]), x0, "DOP853", t, rtol=1e-13, atol=1e-14, max_step=0.02)
    return torch.from_numpy(solution.y.T)


@engines
@pytest.mark.parametrize(
    ("options", "tolerance"), [({}, 2e-7), ({"rtol": 1e-12}, 2e-11), ({"dt": 0.03}, 2e-7)]
)
def test_states_between_the_steps_are_as_accurate_as_the_steps(engine, options, tolerance):
    t, starts = np.linspace(1, 4, 301), [[1.0, 0.0], [0.0, 2.0]]
    path = cdm.trajectory(pendulum, starts, t, engine=engine, **options)
    expected = torch.stack([by_scipy(x0, t) for x0 in starts], 1)
    torch.testing.assert_close(path.x, expected, rtol=0, atol=tolerance)
    assert path.x[0].tolist() == starts


@engines
def test_time_may_run_backwards(engine):
    t = np.linspace(3, 0, 7)
    path = cdm.trajectory(pendulum, [1.0, 0.0], t, engine=engine)
    torch.testing.assert_close(path.x, by_scipy([1.0, 0.0], t), rtol=0, atol=2e-7)


@engines
def test_the_times_asked_for_do_not_change_the_orbit(engine):
    few, many = (
        cdm.trajectory(pendulum, [1.0, 0.0], np.linspace(0, 2, count), engine=engine)
        for count in (3, 2001)
    )
    assert torch.equal(few.x, many.x[::1000])


@engines
def test_a_map_gives_its_iterates(engine):
    driven = cdm.Map(lambda u, x: x / 2 + u, inputs=[[1.0], [2.0], [3.0], [4.0]])
    path = cdm.trajectory(driven, [8.0], [0, 1, 2, 4], engine=engine)
    assert path.x.flatten().tolist() == [8, 5, 4.5, 6.625]


@engines
def test_a_member_that_blows_up_is_nan_from_then_on(engine):
    with pytest.warns(cdm.NumericalWarning, match="1 of 2 diverged"):
        path = cdm.trajectory(
            lambda x: x * x, [[1.0], [-1.0]], [0, 0.5, 2], rtol=1e-4, engine=engine
        )
    assert path.status.tolist() == [cdm.Status.DIVERGED, cdm.Status.OK]
    expected = torch.tensor([[1, -1], [2, -2 / 3], [math.nan, -1 / 3]]).double()
    torch.testing.assert_close(path.x[..., 0], expected, rtol=1e-3, atol=0, equal_nan=True)


@pytest.mark.parametrize("options", [{}, {"method": "implicit_adams", "dt": 0.02}])
def test_each_member_has_its_parameters_and_its_form(options, device):
    def decay(state, rate=1.0):
        return -rate * state[0], 0 * state[1]

    x0 = (torch.ones(2, device=device), torch.ones(1, device=device))
    path = cdm.trajectory(decay, x0, [0, 1], params={"rate": [1, 2]}, **options)
    assert [part.shape for part in path.x] == [(2, 2, 2), (2, 2, 1)]
    assert path.x[0].dtype == torch.float32
    assert path.x[0][1, :, 0].tolist() == pytest.approx([math.exp(-1), math.exp(-2)], rel=1e-4)


def test_a_wide_network_runs_alike_on_both_engines():
    net = torch.nn.Sequential(torch.nn.Linear(40, 200), torch.nn.Tanh(), torch.nn.Linear(200, 40))
    x0, t = torch.randn(2, 40).double(), np.linspace(0, 1, 5)
    fused, eager = (cdm.trajectory(net, x0, t, engine=e).x for e in ("fused", "torchdiffeq"))
    torch.testing.assert_close(fused, eager, rtol=0, atol=1e-7)
    assert not eager.requires_grad


def test_one_time_gives_the_start():
    assert cdm.trajectory(pendulum, [1.0, 2.0], [5]).x.tolist() == [[1, 2]]


@engines
def test_a_step_that_is_too_long_draws_a_warning(engine):
    with pytest.warns(cdm.NumericalWarning, match="too long"):
        cdm.trajectory(pendulum, [0.1, 0.0], [0, 40], dt=2, engine=engine)


@pytest.mark.parametrize(
    ("field", "t", "message"),
    [
        (pendulum, [0, 2, 1], "rise or fall strictly"),
        (pendulum, 5, "1-D list"),
        (pendulum, [0, math.inf], "finite"),
        (cdm.Map(lambda x: x), [0, 0.5], "whole"),
        (cdm.Map(lambda x: x), [2, 0], "backwards"),
    ],
)
def test_bad_times_are_refused(field, t, message):
    with pytest.raises(ValueError, match=message):
        cdm.trajectory(field, [1.0, 0.0], t)
