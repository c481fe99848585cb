"""A run that is stopped loses little, and ends as if it had not been."""

import itertools
import json
import math
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

import torchcdm as cdm
from torchcdm.analysis import checkpoint, pacing
from torchcdm.io.formats.spectrum import read_spectrum

pytestmark = pytest.mark.filterwarnings("error")

SAMPLES = Path(__file__).parents[1] / "samples"
LORENZ = {"field": cdm.systems.Lorenz(), "x0": [[1.0, 1, 20], [2, 1, 20]], "duration": 50}
DRIVEN = {
    "field": cdm.Map(lambda u, x: (1.5 * x + u).sin(), inputs=torch.arange(200.0).sin()[:, None]),
    "x0": [0.1, 0.2],
    "duration": 128,
    "engine": "torchdiffeq",
}
NOISY = {
    "field": cdm.SDE(lambda x: x.roll(1, -1).sin() - x, lambda x: x.cos() / 3),
    "x0": torch.linspace(0, 1, 9, dtype=torch.float64),
    "duration": 8,
    "dt": 0.01,
    "engine": "fused",
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture
def interrupt(monkeypatch):
    """Make the call, and press Ctrl-C after so many intervals."""

    def interrupt(call, intervals, **arguments):
        count, original = itertools.count(), pacing.Pacer.advance

        def advance(*args):
            if next(count) == intervals:
                raise KeyboardInterrupt
            return original(*args)

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(pacing.Pacer, "advance", advance)
            call(**arguments)

    return interrupt


@pytest.mark.parametrize("job", [LORENZ, DRIVEN])
def test_an_interrupted_run_ends_with_the_same_bits(interrupt, path, job):
    for intervals in (0, 1, 7, 20):
        interrupt(cdm.lyapunov_spectrum, intervals, **job, checkpoint=path)
    so_far = cdm.Spectrum.load(path)
    assert 0 < so_far.history_t[-1] < job["duration"] and so_far.exponents.isfinite().all()
    whole = cdm.lyapunov_spectrum(**job)
    for _ in range(2):  # The second finds nothing left to do.
        finished = cdm.lyapunov_spectrum(**job, checkpoint=path)
        assert finished.to_dict() == whole.to_dict() == cdm.Spectrum.load(path).to_dict()


def test_an_interrupted_run_goes_on_under_the_same_noise(interrupt, path):
    interrupt(cdm.lyapunov_spectrum, 7, **NOISY, checkpoint=path)
    finished, whole = (cdm.lyapunov_spectrum(**NOISY, checkpoint=each) for each in (path, None))
    torch.testing.assert_close(finished.exponents, whole.exponents, rtol=1e-12, atol=0)
    torch.testing.assert_close(finished.stderr, whole.stderr, rtol=1e-12, atol=0)


def test_a_diagnosis_that_is_stopped_at_its_very_end_has_all_its_evidence(interrupt, path):
    job = LORENZ | {"params": {"rho": [10, 28]}, "duration": 200}
    interrupt(cdm.diagnose, 63, **job, checkpoint=path)
    report = cdm.diagnose(**job, checkpoint=path)
    assert report.verdict == ["fixed point", "chaotic"]
    assert report.to_dict() == cdm.diagnose(**job).to_dict()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"duration": 60, "transient": 5}, "duration"),
        ({"x0": [[1.0, 1, 21], [2, 1, 20]]}, "x0"),
        ({"k": 2}, "k "),
        ({"rtol": 1e-6}, "rtol"),
        ({"field": cdm.systems.Lorenz(rho=29)}, "different field"),
    ],
)
@pytest.mark.parametrize("intervals", [0, 9])
def test_the_file_of_another_call_is_refused_and_kept(interrupt, path, change, named, intervals):
    interrupt(cdm.lyapunov_spectrum, intervals, **LORENZ, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=named):
        cdm.lyapunov_spectrum(**LORENZ | change, checkpoint=path)
    assert path.read_bytes() == before


def test_a_file_that_is_no_checkpoint_is_refused_and_kept(path):
    cdm.lyapunov_spectrum(**DRIVEN).save(path)
    for content in (path.read_bytes(), b"my notes"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="left as it is"):
            cdm.lyapunov_spectrum(**DRIVEN, checkpoint=path)
        assert path.read_bytes() == content


@pytest.mark.parametrize("options", [{"dt": 0.01}, {"dt": 0.01, "method": "dopri5"}])
def test_slow_stretches_are_cut_and_saved(interrupt, monkeypatch, path, options):
    """The rate is −1 − cos t, and every look at the clock takes a second."""
    clock = itertools.count()
    for module in (pacing, checkpoint):
        monkeypatch.setattr(module, "time", type("Clock", (), {"monotonic": clock.__next__}))
    job = {"field": lambda t, x: -(1 + t.cos()) * x, "x0": [1.0], "duration": 3, "transient": 2}
    job |= options | {"engine": "torchdiffeq", "checkpoint": path}
    interrupt(cdm.lyapunov_spectrum, 2, **job)
    assert 0 < read_spectrum(path).checkpoint.place.covered < 2
    interrupt(cdm.lyapunov_spectrum, 20, **job)
    expected = -1 - (math.sin(5) - math.sin(2)) / 3
    assert cdm.lyapunov_spectrum(**job).exponents.item() == pytest.approx(expected, abs=1e-7)


def test_a_stored_checkpoint_is_finished(path):
    """It was stopped after four of its six steps. The exponent is ln(1/2)."""
    path.write_bytes((SAMPLES / "checkpoint_v2.npz").read_bytes())
    assert cdm.Spectrum.load(path).history_t[-1] == 4
    found = cdm.lyapunov_spectrum(cdm.Map(lambda x: x / 2), [1.0], 6, checkpoint=path)
    assert found.history_t[-1] == 6 and found.exponents.item() == pytest.approx(-math.log(2))


def test_the_command_survives_a_kill(path):
    words = f"diagnose Lorenz --x0 1,1,20 --duration 1e9 --transient 0 --checkpoint {path}"
    process = subprocess.Popen([sys.executable, "-m", "torchcdm", *words.split()])
    try:
        while not (path.exists() and len(cdm.Spectrum.load(path).history)):
            assert process.poll() is None
            time.sleep(0.2)
    finally:
        process.kill()
        process.wait()
    so_far = cdm.Spectrum.load(path)
    assert so_far.exponents[0].item() == pytest.approx(0.9056, abs=0.05)
    assert json.dumps(cdm.lyapunov_spectrum(LORENZ["field"], None, 1, resume=so_far).to_dict())
