"""The numbers in a diagnosis, its checks, and the report."""

import json
import math
import os
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcdm as cdm

SAMPLE = Path(__file__).parents[2] / "samples" / "report_v1.json"


@pytest.fixture(scope="module")
def lorenz():
    return cdm.diagnose(cdm.systems.Lorenz(), [1.0, 1, 20], 2000)


@pytest.fixture(scope="module")
def mixed():
    """A map's members that are superstable, chaotic and lost."""
    with pytest.warns(RuntimeWarning):
        return cdm.diagnose(cdm.systems.Logistic(), 0.5, 4096, params={"r": [2, 3.9, 5]})


def results(report):
    return {name: check["result"] for name, check in report.to_dict()["checks"].items()}


def test_lorenz_has_its_known_numbers_and_passes_every_check(lorenz):
    assert lorenz.verdict == "chaotic"
    assert lorenz.positive_sum.item() == pytest.approx(0.9056, abs=0.02)
    assert lorenz.entropy_flow.item() == pytest.approx(-41 / 3)
    assert lorenz.bounds.tolist() == pytest.approx([4.28, 2.01, -41 / 3], abs=0.6)
    assert set(results(lorenz).values()) == {"passed"}


def test_a_damped_oscillator_has_the_bounds_of_the_closed_form(device):
    x0 = torch.tensor([1.0, 0], dtype=torch.float64, device=device)
    report = cdm.diagnose(cdm.systems.HarmonicOscillator(0.5, 0.3), x0, 100)
    top = (math.hypot(0.3, 0.75) - 0.3) / 2
    assert report.bounds.tolist() == pytest.approx([top, -0.3])
    assert report.bounds.device == report.entropy_flow.device == x0.device


def test_a_map_has_its_log_determinant_and_no_bounds():
    report = cdm.diagnose(cdm.systems.Henon(), [0.0, 0], 5000, k=1)
    assert report.entropy_flow.item() == pytest.approx(math.log(0.3))
    assert report.bounds.isnan().all() and results(report)["sum"] == "skipped"
    assert report.verdict == "chaotic" and "k=2" in report.reason


@pytest.mark.filterwarnings("ignore:dt=")
def test_a_coarse_step_fails_the_sum_check_and_gets_no_verdict():
    report = cdm.diagnose(lambda x: -x, [1.0], 40, dt=2)
    assert results(report)["sum"] == "failed"
    assert report.verdict == "undecided" and "smaller dt" in report.reason
    assert "FAILED" in str(report)


def test_a_jump_in_the_field_fails_the_zero_check():
    def clock(x):  # Kicked by its own velocity's sign. Detached, it cannot be located.
        return torch.stack([x[1], x[1].detach().sign() - x[0] - 0.5 * x[1]])

    with pytest.warns(RuntimeWarning, match="jumps"):
        report = cdm.diagnose(clock, [1.0, 1.0], 200, dt=0.01)
    assert results(report)["zero"] == "failed" and report.verdict == "undecided"


def test_a_large_state_with_few_exponents_forms_no_matrix():
    class Largest(TorchDispatchMode):
        entries = 0

        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            result = func(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor):
                self.entries = max(self.entries, result.numel())
            return result

    x0 = torch.rand(1, 2, 40, 40, dtype=torch.float64)
    with Largest() as largest:
        report = cdm.diagnose(lambda x: -2 * x + x.roll(1, -1) / 4, x0, 3.2, k=1, dt=0.2)
    assert largest.entries < 3200**2 / 10
    assert report.verdict == ["fixed point"]
    assert report.entropy_flow.item() == pytest.approx(-6400, rel=1e-2)


def test_a_run_can_be_continued(lorenz):
    more = cdm.diagnose(cdm.systems.Lorenz(), None, 500, resume=lorenz.spectrum)
    assert more.verdict == "chaotic" and more.to_dict()["duration"] == 2500
    assert set(results(more).values()) == {"passed"}


@pytest.mark.parametrize("steps", [1, 2, 9])
def test_a_few_steps_give_numbers_but_no_verdict(steps):
    network = cdm.Map(lambda u, h: 0.5 * h + u, inputs=torch.randn(steps, 1))
    report = cdm.diagnose(network, [0.0], steps)
    assert report.verdict == "undecided"
    assert report.entropy_flow.item() == pytest.approx(math.log(0.5))
    assert "too few steps" in report._repr_html_()


def test_it_leaves_the_random_state_and_works_in_inference_mode():
    before = torch.get_rng_state()
    with torch.inference_mode():
        assert cdm.diagnose(cdm.Map(lambda x: x / 2), [1.0], 20).verdict == "fixed point"
    assert torch.equal(torch.get_rng_state(), before)


def test_a_misspelt_option_is_refused():
    with pytest.raises(TypeError, match="rtol"):
        cdm.diagnose(lambda x: -x, [1.0], 1, rtoll=1e-3)


def test_a_misspelt_keyword_names_the_nearest():
    with pytest.raises(TypeError, match="Did you mean 'transient'"):
        cdm.diagnose(lambda x: -x, [1.0], 1, transeint=1)


def test_the_table_is_short_and_narrow_for_any_batch():
    lines = str(cdm.diagnose(cdm.systems.Henon(), torch.zeros(50, 2), 1000)).splitlines()
    assert len(lines) < 45 and max(map(len, lines)) <= 100
    assert lines[1] == "50 members: all chaotic."


def test_the_json_is_strict(mixed, tmp_path):
    mixed.save(tmp_path / "new")
    saved = json.loads((tmp_path / "new" / "report.json").read_text(), parse_constant=pytest.fail)
    assert saved == mixed.to_dict()
    assert saved["verdict"] == ["fixed point", "chaotic", "diverged"]
    assert saved["status"] == ["ok", "ok", "diverged"]
    assert saved["exponents"][::2] == [["-inf"], [None]]


def test_the_first_format_is_still_written(lorenz):
    def outline(value):
        if isinstance(value, dict):
            return {key: outline(item) for key, item in value.items()}
        return list(map(outline, value)) if isinstance(value, list) else type(value)

    sample, found = json.loads(SAMPLE.read_text()), lorenz.to_dict()
    assert (found["format"], found["version"]) == (sample["format"], sample["version"])
    assert outline(sample).items() <= outline(found).items()


PROBE = """<script>onload = () => { document.title = JSON.stringify([
    [...document.images].filter(image => image.naturalWidth > 0 && image.width > 200).length,
    performance.getEntriesByType("resource").length,
    document.documentElement.scrollWidth <= innerWidth,
    document.body.innerText.includes("λ1")]) }</script>"""


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_the_page_with_no_other_file(mixed, tmp_path):
    mixed.save(tmp_path)
    page = tmp_path / "report.html"
    assert "://" not in page.read_text(encoding="utf-8")
    page.write_bytes(page.read_bytes() + PROBE.encode())
    flags = ["--headless", "--no-first-run", "--window-size=500,900", "--dump-dom"]
    off = ("gpu", "quic", "background-networking", "component-update", "sync")
    flags += [f"--disable-{feature}" for feature in off]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *flags, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    shown = subprocess.run(command, capture_output=True, timeout=120, check=True).stdout
    assert b"<title>[4,0,true,true]</title>" in shown  # Two plots, and two orbits.


def load(folder, name, weights):
    model = runpy.run_path(str(folder / "model.py"))[name]()
    model.load_state_dict(torch.load(folder / weights, weights_only=True, map_location="cpu"))
    return model


def test_the_trained_recurrent_network_is_chaotic(models):
    network = cdm.Map(load(models / "lorenz_rnn", "LorenzRNN", "weights.pt"))
    starts = np.loadtxt(models / "lorenz_rnn" / "starts.csv", delimiter=",")
    report = cdm.diagnose(network, starts, 100_000, k=4)
    assert report.verdict == ["chaotic"] * 4
    expected = pytest.approx([0.0093, -0.0007, -0.0198, -0.0410], abs=8e-4)
    assert report.spectrum.exponents.mean(0).tolist() == expected


def test_the_trained_pendulums_exponents_add_up_to_its_mean_trace(models):
    pendulum = load(models / "pendulum", "Pendulum", "weights.tar")
    starts = np.loadtxt(models / "pendulum" / "starts.csv", delimiter=",", skiprows=1)
    report = cdm.diagnose(pendulum, starts, 0.1, transient=0, dt=0.025)
    assert torch.allclose(report.spectrum.exponents.sum(1), report.entropy_flow, atol=1e-4)
    assert results(report)["sum"] == ["passed"] * 3
    assert report.bounds[:2, 0].tolist() == pytest.approx([4.58231, 6.00003], abs=1e-3)
