"""The neural ODE of Lorenz: its shipped weights, and a very small training run."""

import json
from pathlib import Path

import pytest
import torch

from experiments.neural_lorenz.__main__ import main
from experiments.neural_lorenz.model import NeuralLorenz
from torchcdm import cli

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "samples" / "neural_lorenz_config_v1.toml"


def test_the_shipped_network_has_lorenzs_chaos(tmp_path):
    cli.main(["run", str(ROOT / "configs/neural_lorenz/diagnose.toml"), "--out", str(tmp_path)])
    report = json.loads((tmp_path / "report.json").read_text())
    assert report["verdict"] == ["chaotic"] * 2
    for exponents in report["exponents"]:
        assert exponents[:2] == pytest.approx([0.9056, 0], abs=0.08)


def test_training_saves_weights_and_both_diagnoses(tmp_path):
    main([str(SAMPLE), "--out", str(tmp_path)])
    NeuralLorenz(8).load_state_dict(torch.load(tmp_path / "weights.pt", weights_only=True))
    true, learned = (
        json.loads((tmp_path / name / "report.json").read_text()) for name in ("true", "learned")
    )
    assert true["entropy_flow"] == pytest.approx([-41 / 3] * 2)
    assert learned["status"] == ["ok"] * 2


@pytest.mark.parametrize(
    ("old", "new", "message"), [("version = 1", "version = 2", "version 2"), ("rate", "lr", "lr")]
)
def test_a_wrong_config_is_refused(old, new, message, tmp_path, capsys):
    (tmp_path / "train.toml").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(SystemExit):
        main([str(tmp_path / "train.toml"), "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
