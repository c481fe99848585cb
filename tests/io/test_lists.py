import json
import random

import numpy as np
import pytest
import torch
from scipy.io import savemat

from torchcdm.io.arrays import read_array

STATES = [[0.5, -1.25, 20.0], [3.0, 0.002, 1200.5]]


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "starts.txt").write_text(text, encoding="utf-8")
        return read_array(tmp_path / "starts.txt").values.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        str(STATES),
        json.dumps(STATES, indent=2),
        str(np.array(STATES)),
        repr(np.array(STATES, dtype="f")).replace("float32", "'f8'"),
        repr(torch.tensor(STATES, dtype=torch.float64)),
        f"# Two starts\nx0 = np.array({STATES})\n",
        "x0 = [0.5 -1.25 20; 3 2e-3 1200.5];",
        "x0 = [0.5 -1.25 20\n      3 2e-3 1200.5];",
        "[0.5, -1.25, 20\n3, 2e-3, 1200.5\n]",
        str([tuple(row) for row in STATES]),
        "(0.5, -1.25, 20)\n(3, 2e-3, 1200.5)\n",
        str([list(row) for row in np.array(STATES)]),
        json.dumps({"note": "two starts", "x0": STATES}, indent=2),
        "[0.5, -1.25, 20]\n[3, 2e-3, 1200.5,]\n",
        "[1],[m],[s]\n0.5,-1.25,20\n3,2e-3,1200.5\n",
    ],
)
def test_lists_as_they_are_typed_and_printed(read, text):
    assert read(text) == STATES


def test_a_long_vector_may_run_over_several_lines(read):
    vector = np.arange(1, 61) / 8
    for text in str(vector), repr(vector), json.dumps(vector.tolist(), indent=1):
        assert "\n" in text and read(text) == vector.tolist()


@pytest.mark.parametrize("seed", range(20))
def test_a_printed_vector_is_one_row_whatever_its_numbers(read, seed):
    rng = np.random.default_rng(seed)
    vector = (rng.normal(size=rng.integers(30, 90)) * 10.0 ** rng.integers(-2, 7)).round(seed % 5)
    for values in vector, vector.astype(int):
        assert read(f"x0 = {values}") == pytest.approx(values.tolist(), rel=1e-7)


@pytest.mark.parametrize("cell", ["{:.4f}", "{:9.4f}"])
def test_long_indented_rows_of_a_matlab_matrix_stay_rows(read, cell):
    matrix = (10 * np.random.default_rng(0).normal(size=(3, 9))).round(4)
    rows = [" ".join(map(cell.format, row)) for row in matrix]
    assert read("x0 = [" + "\n      ".join(rows) + "];") == matrix.tolist()


def test_the_brackets_give_the_shape(read):
    assert [read(text) for text in ("[1, 2]", "[[1, 2]]", "[3]")] == [[1, 2], [[1, 2]], [3]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[1, 2],\n [3, x]]", "line 2: 'x'"),
        ("[[1, 2],\n [3,, 4]]", "line 2: a number is missing"),
        ("[[1, 2],\n [3, 4]", "not closed"),
        ("[[1, 2], [3]]", "equal length"),
        ("[[1, 2]]]", "line 1"),
        ('{"x0": [1, 2}', "not valid JSON.*line 1"),
        ('{"x0": [[1, 2], [3]]}', "equal length"),
        ("[[1, nan]]", "finite"),
        (str(np.ones((2000, 2))), "not printed"),
        ("[" * 5000, "line 1"),
    ],
)
def test_a_damaged_list_is_refused(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_files(tmp_path, options):
    path = tmp_path / "starts.mat"
    savemat(path, {"note": "from the rig", "x0": np.array(STATES)}, **options)
    assert read_array(path).values.tolist() == STATES
    savemat(path, {"x0": np.array(STATES), "dt": 0.1}, **options)
    assert read_array(path, "x0").values.tolist() == STATES
    with pytest.raises(ValueError, match="x0, dt"):
        read_array(path)


def test_a_matlab_file_that_is_cut_short_or_too_new_is_explained(tmp_path):
    path = tmp_path / "starts.mat"
    savemat(path, {"x0": np.array(STATES)})
    whole = path.read_bytes()
    for length in random.Random(0).sample(range(8, len(whole)), 30):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"starts\.mat"):
            read_array(path)
    path.write_bytes(b"MATLAB 7.3 MAT-file" + bytes(600))
    with pytest.raises(ValueError, match="-v7"):
        read_array(path)
