"""The names in a spectrum's file are fixed, whatever the library calls things inside."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcdm as cdm

SAMPLE = Path(__file__).parents[2] / "samples" / "spectrum_v2.npz"
NOISY_SAMPLE = SAMPLE.with_name("spectrum_v2_noise.npz")


def linear(x, a=-1.0):
    return a * x


def run(field=linear, **options):
    return cdm.lyapunov_spectrum(field, [1.0], 1, engine="torchdiffeq", **options)


def read(path):
    with np.load(path) as file:
        arrays = dict(file)
    return json.loads(str(arrays.pop("header"))), arrays


def write(path, header, arrays):
    np.savez(path, header=json.dumps(header), **arrays)
    return path


def test_a_new_file_has_the_header_and_the_arrays_of_the_sample(tmp_path):
    run(params={"a": [-1, -2]}, dt=0.02).save(tmp_path / "run.npz")
    header, arrays = read(tmp_path / "run.npz")
    sample_header, sample_arrays = read(SAMPLE)
    assert header.pop("provenance")["model"] == "linear"
    assert header == sample_header | {"grid": [], "checkpoint": None}
    assert arrays.keys() == sample_arrays.keys()
    for name, array in arrays.items():
        assert (array.dtype, array.ndim) == (sample_arrays[name].dtype, sample_arrays[name].ndim)


@pytest.mark.parametrize(
    ("field", "options", "problem", "method"),
    [
        (linear, {}, "flow", "dopri5"),
        (linear, {"dt": 0.1}, "flow", "rk4"),
        (linear, {"rtol": 1e-10}, "flow", "dopri8"),
        (cdm.Map(linear), {}, "map", None),
    ],
)
def test_a_file_names_the_problem_and_the_method_in_effect(
    tmp_path, field, options, problem, method
):
    run(field, **options).save(tmp_path / "run.npz")
    settings = read(tmp_path / "run.npz")[0]["run"]
    assert (settings["problem"], settings["solver"]["method"]) == (problem, method)


def test_additions_of_a_later_release_are_passed_over(tmp_path):
    header, arrays = read(SAMPLE)
    header["model"] = header["run"]["note"] = "added later"
    arrays["axis0"] = arrays["run_more"] = np.zeros(3)
    stored = cdm.Spectrum.load(write(tmp_path / "later.npz", header, arrays))
    assert cdm.lyapunov_spectrum(linear, None, 1, resume=stored).history_t[-1] == 2


def test_a_missing_array_and_a_wrong_key_are_named(tmp_path):
    header, arrays = read(SAMPLE)
    fewer = {name: array for name, array in arrays.items() if name != "run_frame"}
    with pytest.raises(ValueError, match=r"bad\.npz is damaged: it lacks 'frame'"):
        cdm.Spectrum.load(write(tmp_path / "bad.npz", header, fewer))
    header["run"]["solver"]["dt"] = "small"
    with pytest.raises(ValueError, match=r"bad\.npz is damaged.*'run\.solver\.dt'"):
        cdm.Spectrum.load(write(tmp_path / "bad.npz", header, arrays))


def test_a_pickle_resumes_and_names_no_class_of_the_layers_below():
    first = run(dt=0.1)
    pickled = pickle.dumps(first)
    assert pickled.count(b"torchcdm.") == pickled.count(b"torchcdm.analysis.") == 2
    direct, unpickled = (
        cdm.lyapunov_spectrum(linear, None, 1, resume=earlier)
        for earlier in (first, pickle.loads(pickled))
    )
    assert torch.equal(direct.history, unpickled.history)


def test_a_stored_run_under_noise_resumes_and_adds_to_the_gap_of_its_steps(tmp_path):
    """The sample is `run(growth, dt=0.01)`."""
    growth = cdm.SDE(lambda x: -4 * x, lambda x: x)

    def resumed(path):
        later = cdm.lyapunov_spectrum(growth, None, 1, resume=cdm.Spectrum.load(path))
        later.save(tmp_path / "later.npz")
        return read(tmp_path / "later.npz")[1]

    run(growth, dt=0.01).save(tmp_path / "new.npz")
    stored, new = resumed(NOISY_SAMPLE), resumed(tmp_path / "new.npz")
    assert stored["history_t"][-1] == 2
    for name in ("history", "stderr", "run_step_gap"):
        assert stored[name] == pytest.approx(new[name])

    header, arrays = read(NOISY_SAMPLE)
    earlier_gap = arrays.pop("run_step_gap")
    later_gap = resumed(write(tmp_path / "no_gap.npz", header, arrays))["run_step_gap"]
    assert earlier_gap.all() and stored["run_step_gap"] == pytest.approx(earlier_gap + later_gap)
