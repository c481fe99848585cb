"""Whatever the first release wrote still opens, and goes on as it would have then."""

import json
import pickle
import sys
import zipfile

import numpy as np
import pytest
import torch

import torchcdm as cdm
from tests.samples.first_release import ARCHIVE, ENGINES, FIELDS, JOBS, describe_sweep, explosive

SAMPLES = [(name, engine) for name, job in JOBS.items() for engine in job.engines]
long_euler_steps = pytest.mark.filterwarnings("ignore:dt=0.02 is too long for 'euler'")


@pytest.fixture
def unpack(tmp_path):
    def unpack(name):
        with zipfile.ZipFile(ARCHIVE) as archive:
            members = [member for member in archive.namelist() if member.startswith(name)]
            archive.extractall(tmp_path, members)
        return tmp_path / name

    return unpack


def header(path):
    with np.load(path) as file:
        return json.loads(str(file["header"]))


def stored_exponents(path):
    with np.load(path) as file:
        return torch.from_numpy(file["exponents"])


def resume(name, earlier, **options):
    job = JOBS[name]
    return cdm.lyapunov_spectrum(job.field(), None, job.duration, resume=earlier, **options)


def assert_close(found, expected, name):
    torch.testing.assert_close(found, expected, rtol=0, atol=JOBS[name].tolerance)


@long_euler_steps
@pytest.mark.parametrize(("name", "engine"), SAMPLES)
def test_a_run_resumes_to_the_result_of_an_uninterrupted_one(unpack, name, engine):
    folder = unpack(f"{name}-{engine}")
    half = cdm.Spectrum.load(folder / "half.npz")
    assert torch.equal(half.exponents, stored_exponents(folder / "half.npz"))
    whole = resume(name, half)
    assert whole.engine == half.engine
    assert_close(whole.exponents, stored_exponents(folder / "whole.npz"), name)


@pytest.mark.parametrize("name", ["fixed", "adaptive", "map"])
@pytest.mark.parametrize(("first", "second"), [ENGINES, ENGINES[::-1]])
def test_a_run_may_go_on_with_the_other_engine(unpack, name, first, second):
    folder = unpack(f"{name}-{first}")
    whole = resume(name, cdm.Spectrum.load(folder / "half.npz"), engine=second)
    assert whole.engine == second
    assert_close(whole.exponents, stored_exponents(folder / "whole.npz"), name)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_run_with_a_tight_tolerance_keeps_dopri5(unpack, engine):
    folder = unpack(f"tight-{engine}")
    half = cdm.Spectrum.load(folder / "half.npz")
    resume("tight", half, rtol=1e-12).save(folder / "resumed.npz")
    assert header(folder / "resumed.npz")["run"]["solver"]["method"] == "dopri5"
    with pytest.raises(ValueError, match="change method from 'dopri5' to 'dopri8'"):
        resume("tight", half, method="dopri8")


@pytest.mark.parametrize(("name", "engine"), [("adaptive", "fused"), ("map", "torchdiffeq")])
def test_a_run_refuses_another_field(unpack, name, engine):
    half = cdm.Spectrum.load(unpack(f"{name}-{engine}") / "half.npz")
    other = cdm.systems.Henon(a=1.39) if name == "map" else cdm.systems.Lorenz(rho=28.01)
    with pytest.raises(ValueError, match="have changed"):
        cdm.lyapunov_spectrum(other, None, 1, resume=half)


@pytest.mark.parametrize(("file", "status"), [("one-failed.npz", [0, 1]), ("all-failed.npz", 1)])
def test_failed_members_stay_failed(unpack, file, status):
    path = unpack(file)
    cdm.Spectrum.load(path).save(path)
    with pytest.warns(cdm.NumericalWarning, match="diverged"):
        longer = cdm.lyapunov_spectrum(explosive, None, 0.1, resume=cdm.Spectrum.load(path))
    assert longer.status.tolist() == status


@long_euler_steps
@pytest.mark.parametrize(("name", "engine"), SAMPLES)
def test_the_same_call_finishes_a_sweep(unpack, name, engine):
    folder = unpack(f"{name}-{engine}")
    (first,) = (folder / "sweep").glob("chunk-*")
    before = first.read_bytes()
    result = JOBS[name].sweep(folder / "sweep")
    assert_close(result.exponents, cdm.Spectrum.load(folder / "swept.npz").exponents, name)

    assert first.read_bytes() == before
    old, new = (header(path) for path in sorted((folder / "sweep").glob("chunk-*")))
    assert new.keys() == old.keys()
    assert new["job"] == old["job"]
    assert new["engine"] == old["engine"] == result.engine


def test_a_sweep_with_a_tight_tolerance_is_finished_by_dopri5(unpack):
    folder, job = unpack("tight-fused") / "sweep", JOBS["tight"]
    with pytest.raises(ValueError, match=r"method \('dopri5' there, 'dopri8' here\)"):
        job.sweep(folder, method="dopri8")
    (folder / "job.npz").write_bytes(b"")  # The chunk alone is enough to tell.
    finished = job.sweep(folder)
    assert torch.equal(finished.exponents[1], job.sweep(None, method="dopri5").exponents[1])


@pytest.mark.filterwarnings("ignore::torchcdm.NumericalWarning")  # The steps are long, for speed.
@pytest.mark.parametrize("kind", FIELDS)
def test_the_digests_of_a_sweep_have_not_changed(unpack, tmp_path, kind):
    released = json.loads(unpack("jobs.json").read_text())
    expected, found = released["jobs"][kind], describe_sweep(kind, tmp_path / "out")
    if released["python"] != sys.implementation.cache_tag:  # The reach includes bytecode.
        expected["reach"] = expected["reach"] and found["reach"]
    assert found == expected


def test_a_pickled_spectrum_resumes_with_its_own_method(unpack, tmp_path):
    half = pickle.loads(unpack("tight.pickle").read_bytes())
    whole = resume("tight", half)
    assert_close(whole.exponents, stored_exponents(unpack("tight-fused") / "whole.npz"), "tight")
    whole.save(tmp_path / "resumed.npz")
    assert header(tmp_path / "resumed.npz")["run"]["solver"]["method"] == "dopri5"


def test_a_spectrum_from_torch_save_resumes(unpack):
    half = torch.load(unpack("tuple.pt"), weights_only=False)
    expected = stored_exponents(unpack("tuple-torchdiffeq") / "whole.npz")
    assert_close(resume("tuple", half).exponents, expected, "tuple")


def test_a_pickled_report_prints_saves_and_resumes(unpack, tmp_path):
    report = pickle.loads(unpack("report.pickle").read_bytes())
    assert "map in 2 variables" in repr(report)
    report.save(tmp_path / "saved")
    saved = json.loads((tmp_path / "saved" / "report.json").read_text())
    assert list(saved.items()) == list(json.loads(unpack("report.json").read_text()).items())
    assert (tmp_path / "saved" / "report.html").read_text("utf-8").count("<img") >= 3
    assert resume("map", report.spectrum).history_t[-1] == 208


def test_pickled_covariant_vectors_load(unpack):
    result = pickle.loads(unpack("vectors.pickle").read_bytes())
    assert isinstance(result, cdm.CovariantVectors)
    assert "vectors (2, 2, 2)" in repr(result)
