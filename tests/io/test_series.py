import numpy as np
import pytest

import torchcdm as cdm
from torchcdm.io.series import read_series

T = np.arange(40) / 30
X = np.stack([np.sin(7 * T), np.cos(7 * T)], 1).round(4)


def table(tmp_path, columns, header="", fmt="%.4f"):
    path = tmp_path / "data.csv"
    np.savetxt(path, np.column_stack(columns), fmt, ",", header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("columns", "header"),
    [
        ([T, X], "t,x,y"),
        ([T, X], "t,0,1"),
        ([X, T], "x,y,Time (s)"),
        ([T[::-1], X[::-1]], "time,x,y"),
    ],
)
def test_a_column_of_times_gives_dt(tmp_path, columns, header):
    values, dt = read_series(table(tmp_path, columns, header), None, None)
    assert values.numpy() == pytest.approx(X) and dt == pytest.approx(1 / 30, rel=1e-4)


def test_times_may_be_rounded_or_unnamed(tmp_path):
    with pytest.warns(cdm.NumericalWarning, match="read as the time"):
        values, dt = read_series(table(tmp_path, [T.round(2) + 5, X]), None, None)
    assert values.shape == (40, 2) and dt == pytest.approx(1 / 30, rel=1e-2)


def test_an_archive_may_hold_its_times(tmp_path):
    np.savez(tmp_path / "one.npz", t=T, states=X)
    np.savez(tmp_path / "two.npz", time=T, x=X[:, 0], y=X[:, 1])
    np.savez(tmp_path / "scipy.npz", t=T, y=X.T)
    np.savez(tmp_path / "duration.npz", T=T[-1], t=T, x=X)
    files = {"one.npz": None, "two.npz": "x,y", "scipy.npz": None, "duration.npz": "x"}
    for name, entry in files.items():
        values, dt = read_series(tmp_path / name, entry, None)
        assert values.numpy() == pytest.approx(X) and dt == pytest.approx(1 / 30)


@pytest.mark.parametrize(
    ("times", "dt", "message"),
    [
        (T + (T > 0.51) / 10, None, "line 18: .* gap"),
        (T + T**2, None, "uneven"),
        (T % 1, None, "line 32: .* must rise"),
        (T, 0.05, "data_dt is 0.05"),
    ],
)
def test_times_that_are_not_even_are_refused(tmp_path, times, dt, message):
    with pytest.raises(ValueError, match=message):
        read_series(table(tmp_path, [times, X], "t,x,y"), None, dt)


@pytest.mark.parametrize(
    ("text", "line"), [('x\n1\n""\n3\n4\n', 3), ("x\n\n2\n3\n", 2), ("x,y\n1,2\n3,4\n,\n5,6\n", 4)]
)
def test_a_missing_sample_is_warned_of_where_no_time_shows_it(tmp_path, text, line):
    (tmp_path / "data.csv").write_text(text)
    with pytest.warns(cdm.NumericalWarning, match=f"line {line}: an empty row"):
        read_series(tmp_path / "data.csv", None, 0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("text", ["x\n\n1\n\n2\n\n3\n", "x\n1\n2\n# Later\n3\n\n\n"])
def test_double_spacing_and_comments_are_no_missing_samples(tmp_path, text):
    (tmp_path / "data.csv").write_text(text)
    assert read_series(tmp_path / "data.csv", None, 0.1).values.tolist() == [[1], [2], [3]]


def test_rows_that_pandas_dropped_are_warned_of(tmp_path):
    (tmp_path / "data.csv").write_text(",x\n0,0.5\n1,0.1\n2,0.7\n5,0.2\n6,0.3\n")
    with pytest.warns(cdm.NumericalWarning, match="line 5: the index skips"):
        read_series(tmp_path / "data.csv", None, 0.1)


def test_two_matrices_from_octave_are_not_joined(tmp_path):
    block = "# name: {}\n# type: matrix\n# rows: 2\n# columns: 2\n 0.5 2\n 3 0.4\n\n\n"
    (tmp_path / "data.txt").write_text(block.format("a") + block.format("b"))
    with pytest.raises(ValueError, match="line 9: a second variable"):
        read_series(tmp_path / "data.txt", None, 0.1)
