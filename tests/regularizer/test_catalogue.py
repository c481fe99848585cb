"""A penalty that is added as docs/contributing.md says, by one file, is found and is right."""

import re
import sys
from pathlib import Path

import pytest
import torch

import torchcdm as cdm
from torchcdm.regularizer import catalogue, penalties

pytestmark = pytest.mark.filterwarnings("error::torchcdm.NumericalWarning")
GUIDE = (Path(__file__).parents[2] / "docs" / "contributing.md").read_text("utf-8")
(SPIN,) = [code for code in re.findall(r"```python\n(.*?)```", GUIDE, re.S) if "PENALTY =" in code]
EXPANSION = """
from torchcdm.regularizer.penalty import HorizonPenalty, Measurement


class Expansion(HorizonPenalty):
    def measure(self, batch):
        size, n = batch.x.shape
        axes = batch.x.new_ones(size, n).diag_embed()
        exponents, _ = batch.window(self.span).exponents(batch.x, axes)
        return Measurement(exponents.sum(1))

    def cost(self, measured, target):
        return (measured.value - target).abs()


PENALTY = Expansion
"""
X = torch.tensor([[1.0, 2, 20], [-3, 1, 9]], dtype=torch.float64)


@pytest.fixture
def add_toy(tmp_path, monkeypatch):
    """Puts a file toy.py among the penalties."""
    monkeypatch.setattr(penalties, "__path__", [*penalties.__path__, str(tmp_path)])
    catalogue.penalty_names.cache_clear()
    yield lambda code: (tmp_path / "toy.py").write_text(code, "utf-8")
    catalogue.penalty_names.cache_clear()
    sys.modules.pop(f"{penalties.__name__}.toy", None)


def test_the_penalty_of_the_guide_has_its_closed_form_and_gradient(add_toy):
    """A₋ of the oscillator has the entries ±(1 + ω²)/2."""
    add_toy(SPIN)
    omega = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    oscillator = cdm.systems.HarmonicOscillator(omega, gamma=0.3)
    regularizer = cdm.StabilityRegularizer(oscillator, "toy", target=0.5)
    loss = regularizer(X[:, :2])
    loss.backward()
    assert regularizer.last.tolist() == pytest.approx([12.5, 12.5])
    assert loss.item() == pytest.approx(12)
    assert omega.grad.item() == pytest.approx(2 * 2 * (1 + 2**2))


@pytest.mark.parametrize("engine", ["torchdiffeq", "fused"])
def test_a_new_penalty_over_a_horizon_obeys_liouville(add_toy, engine):
    add_toy(EXPANSION)
    options = {"horizon": 0.1, "transient": 0.05, "target": -10, "engine": engine}
    regularizer = cdm.StabilityRegularizer(cdm.systems.Lorenz(), "toy", **options)
    assert regularizer(X).item() == pytest.approx(41 / 3 - 10, abs=1e-6)


def test_a_new_penalty_gets_the_checks_of_its_kind(add_toy):
    add_toy(SPIN)
    with pytest.raises(ValueError, match="'toy' is measured at one instant"):
        cdm.StabilityRegularizer(torch.sin, "toy", horizon=1)
    with pytest.raises(ValueError, match="'toy' is defined for flows"):
        cdm.StabilityRegularizer(cdm.systems.Henon(), "toy")([0.1, 0.1])
    regularizer = cdm.StabilityRegularizer(torch.log, "toy")
    with pytest.warns(cdm.NumericalWarning, match="1 of 2 states"):
        regularizer(X)
    assert regularizer.last.isnan().tolist() == [False, True]


@pytest.mark.parametrize(
    ("slip", "error", "words"),
    [
        (("def measure", "def measures"), TypeError, "abstract method.*measure"),
        ((".sum((1, 2))", ".sum(1)"), RuntimeError, r"Spin.measure must give shape \(2,\)"),
        ((".relu()", ".relu().sum()"), RuntimeError, r"Spin.cost must give shape \(2,\)"),
    ],
)
def test_a_slip_in_a_new_penalty_is_an_error(add_toy, slip, error, words):
    add_toy(SPIN.replace(*slip))
    with pytest.raises(error, match=words):
        cdm.StabilityRegularizer(cdm.systems.Lorenz(), "toy")(X)
