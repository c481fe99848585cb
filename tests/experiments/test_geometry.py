import math
from pathlib import Path

import numpy as np
import pytest
import torch

from experiments.geometry.__main__ import EXPERIMENTS, main
from experiments.geometry.double_gyre import double_gyre
from experiments.runner import CONFIGS, read

SAMPLE = Path(__file__).parents[1] / "samples" / "geometry_config_v1.toml"


def short_run(name, **changes):
    run, settings = read(CONFIGS / "geometry" / f"{name}.toml", EXPERIMENTS)
    return run(**settings | changes)[1]


def test_the_double_gyre_is_the_curl_of_its_stream_function():
    points = torch.rand(5, 2, dtype=torch.float64, requires_grad=True)
    (x, y), sway = points.T, 0.25 * math.sin(2 * math.pi * 0.3)
    stream = 0.1 * torch.sin(math.pi * (sway * x**2 + (1 - 2 * sway) * x)) * torch.sin(math.pi * y)
    by_x, by_y = torch.autograd.grad(stream.sum(), points)[0].T
    flow = double_gyre(0.1, 0.25, 10)(torch.tensor(3.0).double(), points)
    assert torch.allclose(flow, torch.stack([-by_y, by_x], 1))


def test_the_gyres_two_fields_are_the_same_turned_half_round():
    data = short_run("double_gyre", columns=8, duration=2)
    assert torch.allclose(data["forward"], data["backward"].flip(0))
    assert (data["forward"] > 0).all()  # The flow keeps areas.


def test_the_classifier_stretches_most_near_its_boundary():
    data = short_run("moons", points=100, steps=60, learning_rate=0.1, dt=0.125, columns=40)
    by_margin = data["ftle"][data["logit"].abs().argsort()]
    assert by_margin[:120].mean() > by_margin.mean() > by_margin[-120:].mean()


def test_the_henon_heiles_section_is_regular_at_low_energy_and_mixed_at_an_eighth():
    def chaotic_share(energy):
        data = short_run("alignment", energy=energy, columns=16, samples=3, chaotic=[-0.1, 0])
        return (data["gali"] < 1e-8).double().mean()

    assert chaotic_share(1 / 24) == 0 and 0.25 < chaotic_share(1 / 8) < 0.6


def test_a_config_of_version_1_saves_a_figure_with_its_data(tmp_path):
    main([str(SAMPLE), "--out", str(tmp_path), "--dpi", "30"])
    assert sorted(path.suffix for path in tmp_path.iterdir()) == [".csv", ".pdf", ".png", ".toml"]
    angles = np.loadtxt(tmp_path / f"{SAMPLE.stem}.csv", delimiter=",", skiprows=1)
    assert angles.shape == (40, 4) and ((angles > 0) & (angles <= math.pi / 2)).all()


def test_a_newer_config_is_refused(tmp_path, capsys):
    (tmp_path / "new.toml").write_text('version = 2\nexperiment = "moons"')
    with pytest.raises(SystemExit):
        main([str(tmp_path / "new.toml")])
    assert "has version 2" in capsys.readouterr().err
