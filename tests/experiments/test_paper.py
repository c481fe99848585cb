import csv
from pathlib import Path

import numpy as np
import pytest

from experiments.paper import averages
from experiments.paper.__main__ import EXPERIMENTS, main
from experiments.runner import CONFIGS, read

SAMPLE = Path(__file__).parents[1] / "samples" / "paper_config_v1.toml"


def test_the_averaged_lorenz_rates_match_an_independent_computation():
    _, table = averages.run([1, 1, 20], 256, 0, 10, 30, 301, {"dt": 0.01, "engine": "auto"})
    known = {
        "qr": [0.905, 0, -14.572],
        "rotation": [-4.53, -4.58, -4.56],
        "symmetric": [4.28, -2.27, -15.68],
        "eigen": [1.64, -0.61, -14.70],
        "cartesian": [-10, -1, -2.667],
        "antisymmetric": [-0.96, -1.31, -11.39],
        "antisymmetric, by mode": [-1.31, -1.31, -11.04],
    }
    rates, stderr = (np.c_[*(table[f"{c}_{i}"] for i in "123")] for c in ("rate", "stderr"))
    assert table["frame or basis"] == list(known)
    # The known values have two decimals, and those of the rotation frame a scatter of 0.03.
    scatter = np.array([0.005, 0.03, 0.005, 0.005, 0.001, 0.005, 0.005])[:, None]
    assert (abs(rates - list(known.values())) < 3 * np.hypot(stderr, scatter)).all()
    assert np.allclose(table["sum"], -41 / 3)
    assert (rates[0].cumsum() < rates[2].cumsum())[:2].all()  # The symmetric bound.


@pytest.mark.parametrize(
    "config", [SAMPLE, CONFIGS / "paper" / "table1.toml"], ids=lambda path: path.stem
)
def test_a_table_is_saved_beside_its_closed_forms(config, tmp_path):
    main([str(config), "--out", str(tmp_path)])
    text = (tmp_path / f"{config.stem}.csv").read_text(encoding="utf-8")
    rows = list(csv.DictReader(text.splitlines()))
    assert len(rows) >= 18
    for row in rows:
        assert float(row["rate"]) == pytest.approx(float(row["its value"]), abs=1e-12)
        assert float(row.get("its error", 0)) < 1e-12


@pytest.mark.parametrize(
    "config", sorted(CONFIGS.glob("paper/f*.toml")), ids=lambda path: path.stem
)
def test_a_short_run_of_each_figure_gives_finite_data(config):
    run, settings = read(config, EXPERIMENTS)
    short = {"duration": 0.05, "transient": 0.05, "samples": 6, "solver": {"dt": 0.01}}
    figure, data = run(**{key: short.get(key, value) for key, value in settings.items()})
    assert any(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    assert all(column.shape == (6,) and column.isfinite().all() for column in data.values())


def test_a_figure_is_saved_with_its_data_and_config(tmp_path):
    config = tmp_path / "mine.toml"
    text = (CONFIGS / "paper" / "figure4.toml").read_text(encoding="utf-8")
    config.write_text(text.replace("duration = 30", "duration = 1").replace("601", "5"))
    main([str(config), "--out", str(tmp_path / "out"), "--dpi", "30"])
    made = sorted(path.name for path in (tmp_path / "out").iterdir())
    assert made == ["mine.csv", "mine.pdf", "mine.png", "mine.toml"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "version = 2", "has version 2"),
        ("omega", "omga", "Unknown or missing: omega, omga"),
        ("oscillator_table", "os", "experiment must be one of"),
    ],
)
def test_a_bad_config_is_explained(old, new, message, tmp_path, capsys):
    config = tmp_path / "bad.toml"
    config.write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(SystemExit):
        main([str(config), "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
