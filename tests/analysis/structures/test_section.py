import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import torchcdm as cdm

pytestmark = pytest.mark.filterwarnings("error")
engines = pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])


def rotor(x, omega=1.0):
    return omega * torch.stack([-x[..., 1], x[..., 0]], -1)


def section(*arguments, **options):
    return cdm.poincare_section(*arguments, **{"transient": 0} | options)


@engines
def test_the_points_of_lorenz_are_those_of_scipy(engine):
    def f(t, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    def plane(t, s):
        return s[2] - 27

    plane.direction = 1
    exact = solve_ivp(f, (0, 3), [1, 1, 20], "DOP853", events=plane, rtol=1e-13, atol=1e-13)
    found = section(
        cdm.systems.Lorenz(), [1, 1, 20], 3, lambda x: x[2] - 27, rtol=1e-11, engine=engine
    )
    assert found.t.numpy() == pytest.approx(exact.t_events[0], abs=1e-9)
    assert found.x.numpy() == pytest.approx(exact.y_events[0], abs=1e-8)
    assert (found.x[:, 2] - 27).abs().max() < 1e-12


@engines
@pytest.mark.parametrize("options", [{}, {"dt": 0.05}])
@pytest.mark.parametrize(("direction", "turns"), [(1, [1]), (-1, [0.5]), (0, [0.5, 1])])
def test_the_direction_chooses_the_crossings(engine, options, direction, turns):
    found = section(
        rotor, [1.0, 0.0], 7, lambda x: x[1], direction=direction, engine=engine, **options
    )
    assert (found.t / math.tau).tolist() == pytest.approx(turns, abs=1e-7)


@engines
def test_members_have_their_own_points_and_the_surface_gets_their_parameters(engine):
    def surface(x, omega):
        return x[:, 0] - omega / 8

    omega = [1.0, 7.0, 0.01]
    found = section(rotor, [1.0, 0.0], 7, surface, params={"omega": omega}, engine=engine)
    assert found.member.tolist() == [0] + [1] * 7
    phases = [(1 + i) * math.tau - math.acos(7 / 8) for i in range(7)]
    assert (7 * found.t[1:]).tolist() == pytest.approx(phases, abs=1e-6)


@engines
def test_two_crossings_in_one_long_step_are_both_found(engine):
    found = section(
        rotor, [0.0, -1.0], 3, lambda x: x[0] - (1 - 1e-6), direction=0, rtol=1e-10, engine=engine
    )
    gap = math.acos(1 - 1e-6)
    assert found.t.tolist() == pytest.approx([math.pi / 2 - gap, math.pi / 2 + gap], abs=1e-6)


@engines
@pytest.mark.parametrize("options", [{}, {"dt": 0.125}])
def test_a_stroboscope_misses_no_flash_of_a_state_at_rest(engine, options):
    found = section(
        lambda x: 0 * x, [1.0], 8.5, lambda t, x: torch.sin(math.tau * t), engine=engine, **options
    )
    assert found.t.tolist() == pytest.approx(range(1, 9), abs=1e-12)


@engines
def test_an_angle_that_wraps_does_not_cross(engine):
    found = section(
        rotor, [0.0, -1.0], 6, lambda x: torch.atan2(x[1], x[0]), direction=0, engine=engine
    )
    assert found.t.tolist() == pytest.approx([math.pi / 2])


@engines
def test_a_map_gives_its_first_state_beyond_the_surface(engine):
    count = cdm.Map(lambda x: (x + 2) % 7)
    found = section(count, [0.0], 9, lambda x: x - 3.5, engine=engine)
    assert (found.t.tolist(), found.x.flatten().tolist()) == ([2, 6, 9], [4, 5, 4])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    found = section(rotor, [unit, 0.0], 2 * unit, lambda x: x[0], params={"omega": 3 / unit})
    assert (found.t / unit).tolist() == pytest.approx([math.pi / 2])


def test_a_member_is_the_same_in_any_batch_and_however_many_points_it_has():
    alone, among = (
        section(rotor, [1.0, 0.0], 2000, lambda x: x[1], params={"omega": omega}, engine="fused")
        for omega in ([2.0], [0.3, 2.0, 1.0, 5.0, 0.7])
    )
    assert len(alone.t) == int(4000 / math.tau)
    assert torch.equal(alone.x, among.x[among.member == 1])


def test_float32_finds_every_turn(device):
    x0 = torch.tensor([1.0, 0.0], device=device)
    found = cdm.poincare_section(rotor, x0, 1000, lambda x: x[1] - 0.5, engine="fused")
    assert found.t.diff().tolist() == pytest.approx([math.tau] * 158, abs=1e-3)
    assert found.t[0] > 100


def test_a_member_that_fails_keeps_its_earlier_points():
    with pytest.warns(cdm.NumericalWarning, match="diverged"):
        found = section(lambda x: x * x, [[1.0], [0.4]], 2.2, lambda x: x - 2, engine="fused")
    assert found.t.tolist() == pytest.approx([0.5, 2])
    assert found.status.tolist() == [cdm.Status.DIVERGED, cdm.Status.OK]


@pytest.mark.parametrize(
    "surface",
    [
        lambda x: x @ torch.tensor([0.0, 1.0]),
        lambda x: math.sin(x[1]),
        lambda x: x[1] if x[1] > 0 else 2 * x[1],
    ],
)
def test_a_surface_may_be_written_in_any_way(surface):
    found = section(rotor, [[1.0, -0.5]] * 2, 1, surface, rtol=1e-5)
    assert found.t.tolist() == pytest.approx([math.atan(0.5)] * 2, rel=1e-4)


def test_an_orbit_that_never_crosses_gives_no_points():
    found = section(rotor, [1.0, 0.0], 1, lambda x: x[0] - 2)
    assert (found.x.shape, repr(found)) == ((0, 2), "Section(0 points)")


@pytest.mark.parametrize(
    ("surface", "options", "message"),
    [
        (lambda x: x, {}, "one number for each state"),
        (lambda x: x[0] > 0, {}, "real numbers"),
        (lambda x: x[5], {}, "IndexError"),
        (lambda x: x[0] + torch.rand(()), {}, "two different values"),
        (lambda x: x[0], {"direction": 2}, "direction must be"),
        (lambda x: x[0], {"method": "scipy_solver"}, "cannot stop at a crossing"),
    ],
)
def test_bad_input_is_refused(surface, options, message):
    with pytest.raises(ValueError, match=message):
        section(rotor, np.array([1.0, 0.0]), 1, surface, **options)
