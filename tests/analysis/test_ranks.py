"""Sweeps in processes of their own: under torchrun on the loopback interface, and killed."""

import json
import multiprocessing
import os
import random
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcdm as cdm
from torchcdm.analysis.ranks import own_device

RESULTS = ("exponents", "stderr", "status", "kaplan_yorke")
GRID = {"rho": list(range(20, 50)), "sigma": [8, 10, 12]}
SCRIPT = f"""
import json, os, sys
import torchcdm as cdm
from torchcdm.io.formats import sweep as folders

rank, errors = int(os.environ["RANK"]), {{}}

def run(beta=8 / 3, duration=30, **options):
    return cdm.sweep(cdm.systems.Lorenz(beta=beta), [1, 1, 20], duration, {GRID}, **options)

def fail(name, **options):
    try:
        run(**options)
    except Exception as error:
        errors[name] = str(error)

def full(*_):
    raise OSError(28, "No space left on device")

run().save(f"plain{{rank}}.npz")
fail("argument", duration=-1 if rank else 30)
fail("field", beta=2 + rank)
write = folders.write_archive
folders.write_archive = full if rank else write
fail("disk", out="out", chunk=20)
folders.write_archive = write
run(out="out", chunk=24).save(f"resumed{{rank}}.npz")
if rank:
    os.environ["CC"] = "no-such-compiler"
errors["engine"] = run(duration=0.02, dt=0.01).engine
json.dump(errors, open(f"errors{{rank}}.json", "w"))
"""


def run(**options):
    return cdm.sweep(cdm.systems.Lorenz(), [1, 1, 20], 30, GRID, **options)


def assert_identical(a, b):
    for name in RESULTS:
        np.testing.assert_array_equal(getattr(a, name), getattr(b, name))


@pytest.mark.skipif(sys.platform != "linux", reason="it names Linux's loopback interface")
def test_two_ranks_match_one_process_and_share_their_errors(tmp_path):
    (tmp_path / "job.py").write_text(SCRIPT)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}", "job.py"]
    root = str(Path(cdm.__file__).parents[1])
    with subprocess.Popen(
        [sys.executable, "-m", "torch.distributed.run", *launch],
        cwd=tmp_path,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1", "PYTHONPATH": root},
    ) as torchrun:
        try:
            assert torchrun.wait(300) == 0
        finally:
            torchrun.terminate()

    alone = run()
    for name in ("plain0", "plain1", "resumed0", "resumed1"):
        assert_identical(cdm.Spectrum.load(tmp_path / f"{name}.npz"), alone)
    assert (tmp_path / "out" / "chunk-0000000000-0000000020.npz").exists()
    assert_identical(run(out=tmp_path / "out"), alone)
    for rank in (0, 1):
        errors = json.loads((tmp_path / f"errors{rank}.json").read_text())
        assert "duration must be positive" in errors["argument"]
        assert f"rank {1 - rank} differs from rank {rank} in the field" in errors["field"]
        assert "No space left" in errors["disk"]
        assert errors["disk"].startswith("rank 1 stopped") == (rank == 0)
        assert errors["engine"] == "torchdiffeq"


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_run_killed_at_random_moments_ends_the_same(tmp_path):
    alone, dice, seen = run(), random.Random(0), set()
    for _ in range(5):
        options = {"out": tmp_path, "chunk": dice.randint(1, 3)}
        child = multiprocessing.get_context("fork").Process(target=run, kwargs=options)
        child.start()
        while child.is_alive() and set(tmp_path.glob("chunk-*")) <= seen:
            time.sleep(0.01)
        time.sleep(dice.uniform(0, 0.1))
        child.kill()
        child.join()
        before, seen = seen, set(tmp_path.glob("chunk-*"))
        assert before < seen
    assert_identical(run(out=tmp_path), alone)


@pytest.mark.parametrize(
    ("given", "count", "expected"),
    [("cuda:0", 4, "cuda:3"), ("cuda:0", 1, "cuda:0"), ("cuda:2", 4, "cuda:2"), ("cpu", 4, "cpu")],
)
def test_each_rank_takes_its_own_gpu_unless_one_was_chosen(given, count, expected, monkeypatch):
    monkeypatch.setenv("LOCAL_RANK", "3")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: count)
    assert own_device(torch.device(given)) == torch.device(expected)
