import importlib
import math
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torchdiffeq import odeint
from torchdiffeq._impl.odeint import SOLVERS

import torchcdm as cdm
from torchcdm.engines import Tangent, Task, select_engine
from torchcdm.fields import bind
from torchcdm.methods import METHODS, Solver, Tableau, catalogue, conditions, tableaus

GUIDE = Path(__file__).parents[2] / "docs" / "contributing.md"
TABLEAUS = [name for name, method in METHODS.items() if isinstance(method, Tableau)]
ENGINES = ["fused", "torchdiffeq"]


def riccati(t, x):
    """From x(0) = 1 its orbit is 1/(2 − cos t), and a tangent vector is the square of that."""
    return -t.sin() * x * x


def exact(t):
    return 1 / (2 - torch.as_tensor(t, dtype=torch.float64).cos())


@torch.no_grad()
def engine_with_steps(method, engine, step):
    """An adaptive method is held to the step by a tolerance that it always meets."""
    system, x = bind(riccati, [1.0])
    state = Tangent.start(x, torch.ones_like(x))
    state.control[:, 0] = step
    solver = Solver(method, dt=step, rtol=1e6 if METHODS[method].adaptive else None, engine=engine)
    return select_engine(system, Task(), solver, state, 0, 2), state


def measured_order(method, engine):
    """The slope of the error against the step, over steps for which round-off is far smaller."""
    counts = 4 * np.array([1, 2, 3, 4, 6]) * math.ceil(16 / METHODS[method].order ** 1.5)
    quarters, errors = [(t, 0.5) for t in (0, 0.5, 1, 1.5)], []
    expected = exact([0.5, 1, 1.5, 2])
    for count in counts:
        stepper, state = engine_with_steps(method, engine, 2 / count)
        path, growth = stepper.follow(state, quarters, keep=True)
        tangents = growth.logs.flatten().cumsum(0).exp()
        errors.append(((path.x.flatten() - expected).abs() + (tangents - expected**2).abs()).max())
    counts, errors = counts[np.array(errors) > 1e-13], [e for e in errors if e > 1e-13]
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", TABLEAUS)
def test_every_tableau_converges_at_its_order(method, engine):
    """Dormand and Prince made their leading error terms so small that the next ones still show."""
    order = METHODS[method].order
    assert order - 0.3 < measured_order(method, engine) < order + 0.8


@pytest.mark.parametrize("method", TABLEAUS)
def test_every_tableau_meets_butchers_conditions(method):
    tableau = METHODS[method]
    solutions = [(tableau.weights, tableau.order), (tableau.embedded, tableau.order - 1)]
    for weights, order in solutions[: 1 + tableau.adaptive]:
        for tree in (tree for size in range(1, order + 1) for tree in conditions.trees(size)):
            found = conditions.elementary_weights(tree, tableau.matrix)[: len(weights)] @ weights
            assert found == pytest.approx(1 / conditions.density(tree), abs=1e-13)


def test_there_are_as_many_rooted_trees_as_cayley_counted():
    assert [len(conditions.trees(size)) for size in range(1, 9)] == [1, 1, 2, 4, 9, 20, 48, 115]


def test_every_explicit_runge_kutta_method_of_torchdiffeq_is_a_tableau():
    assert set(SOLVERS) - set(TABLEAUS) == {
        *("explicit_adams", "implicit_adams", "fixed_adams", "scipy_solver")
    }


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("method", [name for name in TABLEAUS if name in SOLVERS])
def test_a_step_is_that_of_torchdiffeqs_own_method(method, engine):
    stepper, state = engine_with_steps(method, engine, 0.5)
    times = torch.tensor([0.25, 0.75], dtype=torch.float64)
    options = {"first_step": 0.5} if METHODS[method].adaptive else {}
    expected = odeint(riccati, state.x, times, method=method, rtol=1e6, options=options)[-1]
    torch.testing.assert_close(stepper.advance(state, 0.25, 0.5)[0].x, expected, rtol=1e-13, atol=0)


@pytest.mark.parametrize(("method", "order"), [("rk4", 4), ("dopri5", 5), ("dopri8", 8)])
def test_dense_output_converges_between_the_steps(method, order):
    times = torch.linspace(0.01, 2, 200, dtype=torch.float64)
    errors = []
    for step in (0.125, 0.0625):
        stepper, state = engine_with_steps(method, "fused", step)
        _, x = stepper.sample(state, 0, times)
        errors.append((x.flatten() - exact(times)).abs().max())
    assert math.log2(errors[0] / errors[1]) > order - 0.5


def test_the_method_of_the_guide_is_found_and_runs(tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", GUIDE.read_text(), re.S)
    (example,) = [block for block in blocks if "TABLEAU =" in block]
    (tmp_path / "toy.py").write_text(example)
    monkeypatch.setattr(tableaus, "__path__", [*tableaus.__path__, str(tmp_path)])
    importlib.invalidate_caches()
    monkeypatch.setitem(METHODS, "toy", catalogue._tableaus()["toy"])
    del sys.modules[f"{tableaus.__name__}.toy"]
    for engine in ENGINES:
        assert measured_order("toy", engine) == pytest.approx(2, abs=0.2)
        found = cdm.lyapunov_spectrum(
            lambda x: -x, [1.0], 1, method="toy", rtol=1e-4, engine=engine
        )
        assert found.exponents.item() == pytest.approx(-1, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"nodes": (0, 0.5)}, "must add up to 0.5"),
        ({"weights": (0.5, 0.6)}, "must add up to 1"),
        ({"stages": ((1,),)}, "rows of stages"),
        ({"embedded": (1,)}, "embedded weights"),
    ],
)
def test_a_tableau_that_is_not_consistent_is_refused(changes, words):
    heun = {"order": 2, "nodes": (0, 1), "stages": ((), (1,)), "weights": (0.5, 0.5)}
    with pytest.raises(ValueError, match=words):
        Tableau(**heun | changes)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ({}, "dopri5"),
        ({"rtol": 1e-8}, "dopri5"),
        ({"rtol": 1e-9}, "dopri8"),
        ({"dt": 0.1}, "rk4"),
        ({"rtol": 1e-12, "method": "bosh3"}, "bosh3"),
    ],
)
def test_a_tight_tolerance_picks_the_higher_order(options, method):
    assert cdm.FrameEvolution(riccati, **options).method == method
