import errno
import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchcdm as cdm
from torchcdm.analysis import sizing
from torchcdm.analysis.sweeps import plan
from torchcdm.io.formats.sweep import Folder

SAMPLE = Path(__file__).parents[2] / "samples" / "sweep_v1"
RESULTS = ("exponents", "stderr", "status", "kaplan_yorke")
GRID = {"rho": [10, 28, 45], "sigma": [8, 10, 12, 14]}
SHORT = {"dt": 0.05, "transient": 0}


def linear(x, a=0.0, b=0.0):
    return (a + b) * x


def lorenz(grid=GRID, x0=(1, 1, 20), duration=30, **options):
    return cdm.sweep(cdm.systems.Lorenz(), list(x0), duration, grid, **options)


def assert_identical(a, b):
    for name in RESULTS:
        np.testing.assert_array_equal(getattr(a, name).cpu(), getattr(b, name).cpu())


def contents(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


@pytest.fixture(scope="module")
def whole():
    return lorenz()


@pytest.mark.parametrize("engine", ["fused", "torchdiffeq"])
def test_the_axes_are_those_of_the_grid_and_then_the_starts(engine, device):
    a, b, x0 = [-1.0, 0.0, 1.0], [0.25, 0.5], torch.ones(4, 1, dtype=torch.float64, device=device)
    result = cdm.sweep(linear, x0, 0.2, {"a": a, "b": b}, chunk=13, engine=engine, **SHORT)
    expected = torch.tensor(a)[:, None, None, None] + torch.tensor(b)[:, None, None]
    assert result.exponents.shape == (3, 2, 4, 1) and result.status.shape == (3, 2, 4)
    assert torch.allclose(result.exponents, expected.to(x0), atol=1e-5)
    assert result.engine == engine and len(result.history) == 0


def test_a_member_is_bit_for_bit_a_run_of_its_own(whole):
    own = {"rho": 45, "sigma": 10}
    alone = cdm.lyapunov_spectrum(cdm.systems.Lorenz(), [1, 1, 20], 30, params=own, engine="fused")
    assert torch.equal(whole.exponents[2, 1], alone.exponents)
    assert torch.equal(whole.stderr[2, 1], alone.stderr)


@settings(max_examples=4)
@given(st.integers(1, 13))
def test_the_chunk_size_changes_nothing(whole, chunk):
    assert_identical(lorenz(chunk=chunk), whole)


def test_a_map_is_swept_with_each_start_keeping_its_own_inputs_and_params():
    def step(u, h, a=1.0, b=1.0):
        return a * b * u * h

    driven = cdm.Map(step, inputs=torch.tensor([1.0, 2.0]).expand(20, 2)[..., None])
    result = cdm.sweep(driven, [0.0], 10, {"a": [0.5, 2, 3]}, params={"b": [1, 5]}, chunk=3)
    assert torch.allclose(
        result.exponents[..., 0].exp(), torch.tensor([[0.5, 5], [2, 20], [3, 30]]).double()
    )


def test_a_weight_matrix_is_swept_and_the_model_is_left_as_it_was():
    model = torch.nn.Linear(2, 2, bias=False)
    before, rates = model.weight.clone(), torch.tensor([[1.0, -1], [-2, -3], [2, 0]])
    result = cdm.sweep(model, torch.zeros(2), 2, {"weight": rates.diag_embed()}, transient=20)
    assert torch.allclose(result.exponents, rates, atol=1e-3)
    assert torch.equal(model.weight, before)


def test_an_empty_grid_sweeps_the_starts():
    x0 = torch.tensor([[-1.0], [0.0], [1.0]])
    result = cdm.sweep(lambda x: x - x**3, x0, 1, {}, chunk=2)
    assert result.exponents[:, 0].tolist() == pytest.approx([-2, 1, -2], abs=1e-3)
    assert cdm.sweep(lambda x: x - x**3, x0[0], 1, {}).exponents.shape == (1,)


def test_a_field_that_takes_only_the_whole_batch_is_not_cut_up():
    rates = torch.tensor([[-1.0], [-2.0], [-3.0]])
    result = cdm.sweep(lambda x: rates * x, torch.ones(3, 1), 0.1, {}, chunk=2, **SHORT)
    assert torch.allclose(result.exponents, rates, atol=1e-3)


def test_one_warning_counts_the_failures_of_all_chunks():
    with pytest.warns(RuntimeWarning, match="3 of 5 diverged") as caught:
        result = cdm.sweep(lambda x, a=1: a * x**2, [1.0], 2, {"a": [1, -1, 2, -2, 3]}, chunk=2)
    assert len(caught) == 1
    assert result.status.tolist() == [1, 0, 1, 0, 1]
    assert result.exponents[:, 0].isnan().tolist() == [True, False, True, False, True]


@pytest.mark.parametrize("chunk", [2, 4, 6])
def test_a_warning_names_its_members_by_their_place_in_the_whole_grid(tmp_path, chunk):
    def rubbing(t, x, friction=0.0, drive=1.0):
        force = drive * torch.sin(1.3 * t) - x[0] - 0.2 * x[1]
        return torch.stack([x[1], force - friction * x[1].detach().sign()])

    grid = {"friction": [0, 0, 0.1], "drive": [1, 2]}
    for _ in "run", "reused":
        with pytest.warns(RuntimeWarning, match=r"2 of 6 members, first at index \(2, 0\)"):
            cdm.sweep(rubbing, [0.1, 0.0], 300, grid, dt=0.1, chunk=chunk, out=tmp_path)


def test_a_coarse_step_is_warned_of_once_and_again_when_the_folder_is_reused(tmp_path):
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="too long") as caught:
            cdm.sweep(linear, [1.0], 1, {"a": [-1, -20, -25]}, dt=0.1, chunk=1, out=tmp_path)
        assert len(caught) == 1


def test_the_default_chunk_shrinks_with_the_memory(tmp_path, monkeypatch, whole):
    monkeypatch.setattr(sizing, "available_bytes", lambda _: 4 * 80_000)
    assert_identical(lorenz(out=tmp_path), whole)
    assert 2 <= len(list(tmp_path.glob("chunk-*"))) < 12


def test_finished_chunks_are_reused_under_another_chunk_size(tmp_path, whole):
    lorenz(out=tmp_path, chunk=4)
    (tmp_path / "chunk-0000000004-0000000008.npz").unlink()
    (tmp_path / "notes.txt").write_text("mine")
    kept = contents(tmp_path)
    (tmp_path / ".chunk-0000000004-0000000008.npz.0a1b2c3d.partial").write_bytes(b"PK")
    assert_identical(lorenz(out=tmp_path, chunk=3), whole)
    added = dict(contents(tmp_path).items() - kept.items())
    assert sorted(added) == ["chunk-0000000004-0000000007.npz", "chunk-0000000007-0000000008.npz"]


@settings(max_examples=8)
@given(st.sampled_from(["job.npz", "chunk-0000000000-0000000006.npz"]), st.randoms(), st.booleans())
def test_a_damaged_file_is_made_again(tmp_path, whole, name, random, cut):
    lorenz(out=tmp_path, chunk=6)
    data = bytearray((tmp_path / name).read_bytes())
    at = random.randrange(len(data))
    data[at] ^= 1 << random.randrange(8)
    (tmp_path / name).write_bytes(data[:at] if cut else data)
    assert_identical(lorenz(out=tmp_path, chunk=6), whole)
    assert len(list(tmp_path.iterdir())) == 3


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": GRID | {"rho": [10, 28, 45 + 1e-12]}}, "differs in grid"),
        ({"grid": dict(reversed(GRID.items()))}, "grid"),
        ({"x0": [1, 1, 20 + 1e-12]}, "differs in x0"),
        ({"params": {"beta": 2.0}}, "params"),
        ({"duration": 31}, r"duration \(30.0 there, 31.0 here\)"),
        ({"transient": 1}, "transient"),
        ({"k": 1}, r"k \(3 there, 1 here\)"),
        ({"seed": 1}, "seed"),
        ({"t0": 1}, "t0"),
        ({"dt": 0.01}, "dt"),
        ({"rtol": 1e-6}, "rtol"),
        ({"engine": "torchdiffeq"}, "on the fused engine"),
    ],
)
def test_the_folder_of_another_job_is_refused_untouched(tmp_path, change, message):
    lorenz(out=tmp_path)
    (tmp_path / "job.npz").write_bytes(b"")  # The chunks alone are enough to tell.
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=message):
        lorenz(out=tmp_path, **change)
    assert contents(tmp_path) == before


def test_the_engine_that_began_a_folder_finishes_it(tmp_path, monkeypatch):
    def run(name):
        return cdm.sweep(linear, [1.0], 0.2, {"a": [1, 2]}, chunk=1, out=tmp_path / name, **SHORT)

    def interrupt(name):
        next((tmp_path / name).glob("chunk-*")).unlink()

    assert run("fast").engine == "fused"
    with monkeypatch.context() as patch:
        patch.setenv("CC", "no-such-compiler")
        assert run("fast").engine == "fused" and run("slow").engine == "torchdiffeq"
        interrupt("fast")
        with pytest.raises(ValueError, match=r"from the fused engine.*no C compiler"):
            run("fast")
    interrupt("slow")
    assert run("slow").engine == "torchdiffeq"


def test_a_long_sweep_says_why_it_is_on_the_slower_engine():
    with warnings.catch_warnings(action="error"), pytest.raises(RuntimeWarning, match="Runge"):
        lorenz(duration=1e5, method="explicit_adams", dt=0.001)


def test_a_full_disk_is_explained_and_keeps_the_finished_chunks(tmp_path, monkeypatch, whole):
    def fsync(_):
        if list(tmp_path.glob("chunk-*")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        with pytest.raises(OSError, match=r"No space left.*finished chunks are kept"):
            lorenz(out=tmp_path, chunk=6)
    kept = contents(tmp_path)
    assert sorted(kept) == ["chunk-0000000000-0000000006.npz", "job.npz"]
    assert_identical(lorenz(out=tmp_path, chunk=6), whole)
    assert kept.items() <= contents(tmp_path).items()


def test_plain_numpy_reads_the_folder(tmp_path, whole):
    lorenz(out=tmp_path, chunk=5)
    with np.load(tmp_path / "job.npz") as job:
        header = json.loads(str(job["header"]))
        assert job["axis1"].tolist() == GRID["sigma"] and job["x0"].tolist() == [[1, 1, 20]]
    assert (header["version"], header["engine"]) == (1, "fused")
    parts = [np.load(path)["exponents"] for path in sorted(tmp_path.glob("chunk-*.npz"))]
    assert np.array_equal(
        np.concatenate(parts).reshape(*header["job"]["shape"], 3), whole.exponents
    )


def test_a_result_is_saved_and_loaded(tmp_path, whole):
    whole.save(tmp_path / "all.npz")
    assert_identical(cdm.Spectrum.load(tmp_path / "all.npz"), whole)


def sample(out):
    return cdm.sweep(lambda x, a=0.0: a * x, [1.0], 1, {"a": [-1, 0, 1]}, out=out)


def test_a_folder_of_version_1_is_read(tmp_path, monkeypatch):
    monkeypatch.delattr(plan, "measure")
    result = sample(shutil.copytree(SAMPLE, tmp_path / "copy"))
    assert result.exponents[:, 0].tolist() == pytest.approx([-1, 0, 1], abs=1e-6)


def test_a_folder_names_the_default_method_and_refuses_one_that_never_was(tmp_path):
    def run(name, **options):
        options |= {"out": tmp_path / name, "rtol": 1e-10, "engine": "torchdiffeq"}
        return cdm.sweep(linear, [1.0], 0.01, {"a": [-1]}, **options)

    assert_identical(run("default"), run("default", method="dopri8"))
    run("named", method="bosh3")
    with pytest.raises(ValueError, match=r"method \('bosh3' there, 'dopri8' here\)"):
        run("named")


def test_a_newer_format_is_refused(tmp_path):
    header = json.dumps({"format": "torchcdm sweep", "version": 2})
    np.savez(tmp_path / "job.npz", header=header)
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        sample(tmp_path)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"grid": [1, 2]}, TypeError, "grid must be a dict"),
        ({"grid": {"rho": []}}, ValueError, r"grid\['rho'\] must be a list"),
        ({"grid": {"rho": 28}}, ValueError, r"grid\['rho'\] must be a list"),
        ({"grid": {"rho": [float("nan"), 1]}}, ValueError, "finite"),
        ({"grid": {"roh": [1]}}, ValueError, "Did you mean 'rho'"),
        ({"grid": dict.fromkeys(["rho", "sigma", "beta"], range(10**5))}, ValueError, "coarser"),
        ({"params": {"rho": 1}}, ValueError, "both grid and params"),
        ({"chunk": 0}, ValueError, "chunk must be at least 1"),
        ({"out": 3}, TypeError, "out must be the path"),
        ({"out": __file__}, NotADirectoryError, "out must be a folder"),
        ({"chunks": 3}, TypeError, r"'chunks'.*Did you mean 'chunk'"),
    ],
)
def test_bad_arguments_are_explained(options, error, message):
    with pytest.raises(error, match=message):
        lorenz(**options)


def test_of_two_sweeps_that_both_find_a_folder_empty_the_second_is_refused(tmp_path, monkeypatch):
    write = Folder._write

    def write_after_the_other(*args):
        monkeypatch.setattr(Folder, "_write", write)
        lorenz(out=tmp_path, seed=1)
        kept.update(contents(tmp_path))
        write(*args)

    kept = {}
    monkeypatch.setattr(Folder, "_write", write_after_the_other)
    with pytest.raises(ValueError, match="a different sweep"):
        lorenz(out=tmp_path)
    assert contents(tmp_path) == kept
