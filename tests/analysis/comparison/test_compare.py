import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcdm as cdm
from experiments.neural_lorenz.model import NeuralLorenz

pytestmark = pytest.mark.filterwarnings("error")
ROOT = Path(__file__).parents[3]
LORENZ, HENON, START = cdm.systems.Lorenz(), cdm.systems.Henon(), [1, 1, 20]


def outcomes(result):
    return {name: score.agrees for name, score in result.scores.items()}


@pytest.fixture(scope="module")
def data():
    return cdm.trajectory(LORENZ, [3, 4, 20], 0.02 * np.arange(8000)).x[500:]


def test_the_neural_lorenz_has_the_right_distribution_and_the_wrong_contraction():
    model = NeuralLorenz()
    model.load_state_dict(torch.load(ROOT / "experiments/neural_lorenz/weights.pt"))
    scores = cdm.compare(model, LORENZ, START, 200, rtol=1e-6).scores
    spectrum = scores["spectrum"]
    assert scores["distribution"].agrees and not spectrum.agrees
    assert [name for name, errors in spectrum.details.items() if errors > spectrum.limit] == ["λ3"]


def test_a_faster_copy_has_the_same_distribution_and_nothing_else(tmp_path):
    result = cdm.compare(lambda t, x: 1.3 * LORENZ(t, x), LORENZ, START, 100)
    assert [name for name, agrees in outcomes(result).items() if agrees] == ["distribution"]
    assert result.scores["jacobian"].value == pytest.approx(0.3)

    result.save(tmp_path)
    page, saved = (tmp_path / "report.html").read_text(), (tmp_path / "report.json").read_text()
    assert "differs in spectrum, power, valid time and jacobian" in page
    assert page.count("<img") == 8 and "higher" in page
    sample = json.loads((ROOT / "tests/samples/comparison_v1.json").read_text())
    assert json.loads(saved).keys() >= sample.keys()
    assert json.loads(saved)["scores"]["power"].keys() >= sample["scores"]["power"].keys()


def test_independent_runs_of_one_system_agree():
    """The copy rounds differently, so its orbits soon have nothing in common with the others."""
    copy = cdm.Map(lambda x: HENON(3 * x / 3) * 3 / 3)
    for seed in range(5):
        start = torch.rand(2).double() / 10
        result = cdm.compare(copy, HENON, start, 3000, seed=seed, engine="fused")
        assert result.agrees and result.scores["distribution"].value > 0


def test_a_shift_has_the_cramer_distance_of_two_normal_distributions():
    """For a small shift δ, that is δ/(4π)^¼."""
    noise = torch.randn(2, 20_001, 1).double()
    shifted = cdm.Map(lambda u, x: u + 0.4 + x / 1e6, noise[0])
    score = cdm.compare(
        shifted, cdm.Series(noise[1], 1), [0.0], 20_000, transient=0, engine="fused"
    )
    distribution = score.scores["distribution"]
    assert distribution.value == pytest.approx(0.4 / (4 * math.pi) ** 0.25, rel=0.08)
    assert not distribution.agrees and "higher" in distribution.finding
    assert score.scores["power"].agrees


@pytest.mark.parametrize("unit", [1, 1e-8])
def test_data_support_three_scores_in_any_units(data, unit):
    noisy = unit * (data + 0.05 * torch.randn_like(data))
    start = [unit * value for value in START]
    result = cdm.compare(
        lambda x: LORENZ(0, x / unit), cdm.Series(noisy, 0.02 * unit), start, 150 * unit
    )
    assert outcomes(result) == {"distribution": True, "power": True, "valid_time": True}
    valid = result.scores["valid_time"]
    assert valid.details["lyapunov_times"] == pytest.approx(0.9 * valid.value / unit, rel=0.15)


def test_one_observed_variable_shows_a_wrong_parameter(data):
    series = cdm.Series(data[:, 2], 0.02)
    right, wrong = (
        cdm.compare(LORENZ, series, START, 150, observe=lambda x: x[2], params={"rho": rho})
        for rho in (28, 32)
    )
    assert outcomes(right) == {"distribution": True, "power": True}
    assert not wrong.scores["distribution"].agrees


def test_a_map_is_compared_with_a_flow_on_the_flows_clock():
    def midpoint(x):
        return x + 0.005 * LORENZ(0, x + 0.0025 * LORENZ(0, x))

    result = cdm.compare(cdm.Map(midpoint), LORENZ, START, 20_000, step=0.005)
    assert result.agrees and list(result.scores) == [
        "spectrum",
        "distribution",
        "power",
        "valid_time",
    ]


def test_a_reference_at_rest_has_no_power_and_no_forecasts():
    def resting(place):
        return cdm.Map(lambda x: place + x / 2)

    same, other = (cdm.compare(resting(place), resting(1), [0.0], 500) for place in (1, 1.1))
    assert outcomes(same) == {"spectrum": True, "distribution": True, "jacobian": True}
    assert outcomes(other) == {"spectrum": True, "distribution": False, "jacobian": True}


def test_a_model_that_blows_up_agrees_in_nothing(tmp_path):
    result = cdm.compare(cdm.systems.Henon(a=2), HENON, [0.1, 0.1], 500, engine="fused")
    assert not any(outcomes(result).values()) and "failed from 1 of 1" in repr(result)
    result.save(tmp_path)
    assert result.to_dict()["scores"]["distribution"]["value"] == "inf"


def test_bad_input_is_refused(data):
    for reference, options, message in [
        (cdm.Series(data[:40], 0.02), {}, "too short to judge"),
        (cdm.Series(data[:150], 0.02), {}, "too short to judge.*turns"),
        (cdm.Series(data[:, :2], 0.02), {}, "Pass observe"),
        (cdm.Series(data.T, 0.02), {}, "transpose"),
        (cdm.Map(lambda x: x / 2), {}, "pass step"),
        (LORENZ, {"step": 0.1}, "drop it"),
    ]:
        with pytest.raises(ValueError, match=message):
            cdm.compare(LORENZ, reference, START, 20, **options)
    with pytest.raises(TypeError, match="Series"):
        cdm.compare(LORENZ, data, START, 20)
    with pytest.raises(ValueError, match="first at index 1"):
        cdm.Series([0.0, math.nan, 1.0], 1)
