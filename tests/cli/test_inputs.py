import numpy as np
import pytest
from scipy.io import savemat

MODELS = """
import torch

def clocked(x):
    return torch.stack([-x[0], -2 * x[1], torch.ones_like(x[2])])

def make_cell():
    return torch.nn.RNNCell(1, 2)
"""


@pytest.fixture(autouse=True)
def models(here):
    (here / "model.py").write_text(MODELS)


def diagnose(command, words, system="Lorenz"):
    done = command(f"diagnose {system} --duration 1 --json {words}")
    assert done.code == 0, done.err
    return done


@pytest.mark.parametrize(
    "typed", ["--x0=-1,2,0.5", "--x0 -1,2,.5", "--x0 [-1,2,5e-1]", "--x0 (-1,2,.5)", "--x0 x.mat"]
)
def test_a_start_may_be_typed_or_be_a_matlab_vector(command, here, typed):
    np.save(here / "x.npy", [-1, 2, 0.5])
    savemat(here / "x.mat", {"x": [[-1], [2], [0.5]]})
    found = diagnose(command, typed)
    assert found.data["exponents"] == diagnose(command, "--x0 x.npy").data["exponents"]
    assert not found.err


def test_several_starts_may_be_typed(command):
    assert len(diagnose(command, "--x0 1,1,1;2,2,2").data["verdict"]) == 2


def test_a_slip_in_typed_numbers_is_named(command):
    assert "a number is missing" in command("diagnose Lorenz --x0 1,,1 --duration 1").err


def test_a_column_of_time_is_kept_for_a_model_with_a_clock(command, here):
    (here / "x.csv").write_text("x,y,t\n1,2,0\n")
    found = diagnose(command, "--x0 x.csv", "model.py:clocked")
    assert found.data["n"] == 3 and "is read as a variable" in found.err


@pytest.mark.parametrize("name", ["t", "Time", "time (s)"])
def test_a_column_of_time_is_left_out_if_the_model_cannot_take_it(command, here, name):
    (here / "x.csv").write_text(f"{name},x,y,z\n0.5,1,2,3\n")
    found = diagnose(command, "--x0 x.csv")
    assert found.data["exponents"] == diagnose(command, "--x0 [[1,2,3]]").data["exponents"]
    assert "is left out" in found.err


def test_the_same_holds_for_inputs(command, here):
    (here / "u.csv").write_text("t,u\n0.0,0.3\n0.1,0.2\n")
    found = diagnose(command, "--x0 0,0 --inputs u.csv", "model.py:make_cell")
    assert "u.csv: the column that is headed as a time is left out" in found.err


def test_a_matlab_vector_of_inputs_has_one_for_each_step(command, here):
    savemat(here / "u.mat", {"u": [[0.3, 0.2, 0.1]]})
    (here / "u.csv").write_text("0.3\n0.2\n0.1\n")
    row, column = (
        diagnose(command, f"--x0 0,0 --inputs {name}", "model.py:make_cell")
        for name in ("u.mat", "u.csv")
    )
    assert row.data["exponents"] == column.data["exponents"]
