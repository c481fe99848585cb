import json
from pathlib import Path

import numpy as np
import pytest

from experiments.benchmarks.__main__ import CONFIG, main
from experiments.benchmarks.cases import STUDIES, read
from experiments.benchmarks.checks import compare
from experiments.benchmarks.report import closest_races
from experiments.benchmarks.work import Work

SAMPLE = Path(__file__).parents[1] / "samples" / "benchmarks_config_v1.toml"


def test_the_suite_reports_two_tools_that_agree(tmp_path, device):
    where = ["--config", str(SAMPLE), "--out", str(tmp_path), "--device", str(device)]
    assert main([*where, "--tools", "torchcdm", "odeint", "--repeats", "1"]) == 0
    ours, theirs = json.loads((tmp_path / "benchmarks.json").read_text("utf-8"))["rows"]
    assert sum(ours["exponents"]) == pytest.approx(-41 / 3, abs=1e-3)  # The trace of A.
    assert theirs["exponents"] == pytest.approx(ours["exponents"], abs=1e-9)
    assert "| Lorenz, two orbits | odeint |" in (tmp_path / "benchmarks.md").read_text("utf-8")


@pytest.mark.parametrize("run", ["short", "exponents"])
@pytest.mark.parametrize("fault", [0.2, np.nan])
def test_a_wrong_answer_does_not_agree(run, fault):
    right, work = np.array([[0.9, 0, -14.6]]), Work("lorenz", 100_000)
    ours = {"short": right, "exponents": right, "stderr": np.full((1, 3), 0.005)}
    assert compare(ours, ours, work, work.steps, False)["agrees"]
    assert not compare(ours, ours | {run: right + fault}, work, work.steps, False)["agrees"]


def test_a_peer_is_reported_at_the_size_that_suits_it():
    race = {"study": "peers", "case": "peers.ring", "tool": "lyapax"}
    rows = [race | {"change": n, "ratio": ratio} for n, ratio in [(64, 8.0), (60, 3.0), (70, 4.0)]]
    (best,) = closest_races(rows)
    assert (best["change"], best["ratio"], best["most_ratio"]) == (60, 3.0, 8.0)


def test_the_config_has_every_study_and_a_newer_one_is_refused(tmp_path):
    assert {case.study for case in read(CONFIG)} == set(STUDIES)
    (tmp_path / "new.toml").write_text("version = 2")
    with pytest.raises(ValueError, match="version 2"):
        read(tmp_path / "new.toml")
