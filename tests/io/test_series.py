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
    [([T, X], "t,x,y"), ([X, T], "x,y,Time (s)"), ([T[::-1], X[::-1]], "time,x,y")],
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
    for name, entry in [("one.npz", None), ("two.npz", "x,y")]:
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
