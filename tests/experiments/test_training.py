import csv
import math
from pathlib import Path

import pytest
import torch

from experiments.benchmarks import instant
from experiments.benchmarks import training as benchmark
from experiments.runner import CONFIGS, read
from experiments.training import cycle, moons
from experiments.training.__main__ import EXPERIMENTS, main
from experiments.training.study import compare, summary

SAMPLE = Path(__file__).parents[1] / "samples" / "training_config_v1.toml"


def test_a_weight_is_chosen_on_the_tuning_seeds_and_tested_on_the_others():
    def trial(method, weight):
        return {
            "error": math.nan if weight == 1 else abs(weight - 2),
            "draw": torch.rand(()).item(),
        }

    methods = {"plain": False, "tuned": True}
    rows = compare(trial, lambda row: row["error"], methods, {"tuned": [1, 5, 2]}, [9], [0, 1])
    tests = [row for row in rows if row["stage"] == "test"]
    assert [(row["weight"], row["seed"]) for row in tests] == [(0, 0), (0, 1), (2, 0), (2, 1)]
    assert tests[0]["draw"] == tests[2]["draw"] != tests[1]["draw"]
    assert [row["error"] for row in summary(rows)] == ["2 (2 to 2)", "0 (0 to 0)"]


@pytest.mark.parametrize(
    ("weights", "seeds", "message"),
    [({"a": [1], "b": [1, 2]}, [0], "equally many"), ({"a": [1], "b": [1]}, [9], "share none")],
)
def test_an_unfair_comparison_is_refused(weights, seeds, message):
    with pytest.raises(ValueError, match=message):
        compare(None, None, {"a": True, "b": True}, weights, [9], seeds)


def test_the_training_orbit_is_the_closed_van_der_pol_cycle():
    path = cycle.orbit()
    assert path[:, 0].max().item() == pytest.approx(2.00862, abs=1e-4)
    assert cycle.distance(path[-1:], path[:3]).item() < 1e-4
    assert cycle.distance(torch.tensor([[3.0, 0]]), path).item() == pytest.approx(0.9914, abs=1e-3)


def test_a_straight_boundary_is_robust_up_to_each_point_s_margin():
    x, labels = torch.tensor([[0.1, 0], [0.5, 3], [-1, 0], [-1, 1]]), torch.tensor([1, 1, 0, 1])
    assert moons.accuracies(lambda x: x[..., 0], x, labels, [0, 0.2, 0.7]) == [0.75, 0.5, 0.25]


@pytest.mark.parametrize("name", ["cycle", "lorenz", "moons", "recall"])
def test_a_short_run_of_each_study_gives_finite_numbers(name):
    run, settings = read(CONFIGS / "training" / f"{name}.toml", EXPERIMENTS)
    assert len(settings["seeds"]) >= 5
    weights = {method: values[:1] for method, values in settings["weights"].items()}
    short = {"seeds": [0], "tuning_seeds": [1], "weights": weights, "steps": 2, "duration": 0.1}
    short |= {"width": 8, "radii": [0], "fitting_steps": 2, "orbits": 4, "transient": 0.02}
    _, rows = run(**{key: short.get(key, value) for key, value in settings.items()})
    assert {row["method"] for row in rows} == set(run.__globals__["METHODS"]) >= set(weights)
    assert all(math.isfinite(v) for row in rows for v in row.values() if not isinstance(v, str))


def test_a_short_delay_is_learnt_and_saved(tmp_path):
    main([str(SAMPLE), "--out", str(tmp_path), "--dpi", "30"])
    rows = list(csv.DictReader((tmp_path / "runs" / f"{SAMPLE.stem}.csv").read_text().splitlines()))
    assert len(rows) == 7 and all(float(row["accuracy"]) > 3 / 8 for row in rows)
    assert "| spectrum | 0.01 |" in (tmp_path / f"{SAMPLE.stem}.md").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("version = 1", "version = 2", "has version 2"), ("width", "size", "missing: size, width")],
)
def test_a_bad_config_is_explained(old, new, message, tmp_path, capsys):
    config = tmp_path / "bad.toml"
    config.write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(SystemExit):
        main([str(config), "--out", str(tmp_path)])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize("penalty", instant.PENALTIES)
def test_the_losses_that_are_timed_together_are_the_same(penalty):
    _, losses = instant.losses((3, 8, 3), torch.nn.Tanh, penalty)
    x = torch.randn(9, 3)
    own, *by_hand = (loss(x) for loss in losses)
    torch.testing.assert_close(by_hand, [own, own])


def test_the_benchmark_times_a_penalty_beside_odeint():
    ticks = iter(range(100))
    found = benchmark.measure(1, lambda: next(ticks), [("volume", {"probes": 2})])
    assert found == {"odeint": 1, "volume probes=2": 1}
