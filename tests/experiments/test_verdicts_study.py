import csv
from pathlib import Path

import pytest

from experiments.verdicts import study
from experiments.verdicts.__main__ import main
from experiments.verdicts.families import FAMILIES

SAMPLE = Path(__file__).parents[1] / "samples" / "verdicts_config_v1.toml"


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "eccentric_orbit"])
def test_each_family_gets_its_true_verdict_in_float32_and_odd_units(name):
    outcome = study.diagnose(name, seed=0, draw=3)
    assert (outcome.report.verdict, outcome.warnings) == (outcome.truth, [])


def test_a_config_of_version_1_saves_the_scores(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "FAMILIES", {"lorenz": FAMILIES["lorenz"]})
    main([str(SAMPLE), "--out", str(tmp_path)])
    with (tmp_path / f"{SAMPLE.stem}.csv").open() as file:
        total = list(csv.DictReader(file))[-1]
    assert (total["kind"], total["cases"], total["right"]) == ("all", "2", "2")
