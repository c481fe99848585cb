"""What each kind of problem says of itself, against runs of linear systems."""

import math

import pytest
import torch

import torchcdm as cdm
from torchcdm.analysis.diagnosis import kinds, verdicts
from torchcdm.audit.checklists import checklist
from torchcdm.methods import Solver
from torchcdm.problems import PROBLEMS, Flow, IteratedMap

MATRIX = torch.tensor([[-0.9, 0.5], [0.0, -0.3]], dtype=torch.float64)


def linear(x):
    return x @ MATRIX.T


@pytest.mark.parametrize(
    ("problem", "field", "exponents"),
    [
        (Flow(), linear, [-0.3, -0.9]),
        (IteratedMap(), cdm.Map(linear), [math.log(0.9), math.log(0.3)]),
    ],
)
def test_the_rates_of_a_constant_jacobian_are_those_that_a_run_finds(problem, field, exponents):
    found = cdm.lyapunov_spectrum(field, [1.0, 1.0], 10, transient=30).exponents
    rates = problem.growth_rates(torch.linalg.eigvals(MATRIX)).sort(descending=True).values
    assert found.tolist() == pytest.approx(exponents, abs=1e-6)
    assert rates.tolist() == pytest.approx(exponents)
    assert problem.volume_rate(MATRIX[None]).item() == pytest.approx(sum(exponents))


def test_the_displacement_vanishes_at_an_equilibrium():
    x = torch.tensor([0.6], dtype=torch.float64)
    assert Flow().displacement(x * (0.6 - x), x).item() == 0
    assert IteratedMap().displacement(2.5 * x * (1 - x), x).item() == pytest.approx(0)


@pytest.mark.parametrize("method", ["euler", "midpoint", "rk4"])
def test_the_truncation_error_bounds_that_of_an_exponent(method):
    found = cdm.lyapunov_spectrum(lambda x: -2 * x, [1.0], 0.2, method=method, dt=0.01)
    bound = Flow().truncation_error(Solver(method, dt=0.01), torch.float64, 2.0)
    assert bound / 10 < abs(found.exponents.item() / -2 - 1) < bound


@pytest.mark.parametrize("solver", [Solver(), Solver(dt=0.1), Solver("bosh3", rtol=1e-4)])
def test_a_refined_solver_has_the_same_method_and_less_error(solver):
    refined = Flow().refined(solver, torch.float64, 1e-3)
    before, after = (Flow().truncation_error(s, torch.float64, 1.0) for s in (solver, refined))
    assert refined.name == solver.name
    assert 1e-4 < after / before < 1.001e-3


def test_a_map_is_called_only_at_the_whole_steps_of_its_run():
    times = torch.tensor([-2.0, -0.5, 3.7, 10.0])
    assert IteratedMap().call_times(times, end=10).tolist() == [-2, -1, 3, 9]
    assert IteratedMap().time_within(5, 10, 1.0) == 14
    with pytest.raises(ValueError, match=r"duration counts the steps.*2\.5"):
        cdm.lyapunov_spectrum(cdm.Map(linear), [1.0, 1.0], 2.5)


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_has_checks_and_verdicts(name):
    problem = PROBLEMS[name]()
    assert checklist(problem) and kinds.kind_of(problem) and verdicts._RULES[name]
