import json
import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcdm as cdm
from torchcdm.cli import output
from torchcdm.io.formats.config import read_config

ROOT = Path(__file__).parents[2]
SAMPLE = ROOT / "tests" / "samples" / "config_v1.toml"
PNG = b"\x89PNG"

MODEL = """
import atexit, os, torch
from torch import nn

def decay(t, x, rate=1.0):
    return -rate * x

def square(t, x):
    return x * x

def leak(u, h):
    return 0.5 * h + u

def forget(x):
    return 0 * x

def chatty():
    print("building")
    os.write(1, b"from below Python")
    atexit.register(print, "leaving")
    return lambda t, x: print("called") or -x

def broken(t, x):
    return torch.tensor([x[0], x[1]])

def lstm():
    cell = nn.LSTMCell(1, 2)
    for parameter in cell.parameters():
        nn.init.zeros_(parameter)
    return cell
"""
DECAY = 'system = "model.py:decay"\nx0 = "x0.csv"\nduration = 2\ndt = 0.1\n'
DIAGNOSE = "diagnose model.py:decay --x0 x0.csv --duration 2 --dt 0.1"


@pytest.fixture(autouse=True)
def files(here):
    (here / "model.py").write_text(MODEL)
    (here / "x0.csv").write_text("x,y\n1,2\n")
    (here / "job.toml").write_text(DECAY)


def launch(*words):
    environment = os.environ | {"PYTHONPATH": str(ROOT), "PYTHONIOENCODING": "ascii"}
    line = [sys.executable, "-m", *map(str, words)]
    return subprocess.run(line, env=environment, capture_output=True, text=True, timeout=300)


@pytest.mark.skipif(not shutil.which("cc"), reason="the fused engine needs a compiler")
def test_the_lorenz_config_gives_the_published_spectrum(command, here):
    done = command("run --json", ROOT / "configs" / "lorenz.toml")
    assert done.data["exponents"] == pytest.approx([0.9056, 0, -14.5723], abs=0.01)
    assert (done.data["status"], done.data["engine"]) == ("ok", "fused")
    folder = here / "results" / "lorenz"
    assert json.loads((folder / "spectrum.json").read_text()) == done.data
    assert cdm.Spectrum.load(folder / "spectrum.npz").exponents.tolist() == done.data["exponents"]
    assert (folder / "convergence.png").read_bytes().startswith(PNG)


def test_the_lorenz_sweep_covers_the_rho_sigma_plane():
    assert list(read_config(ROOT / "configs" / "lorenz_sweep.toml").axes()) == ["rho", "sigma"]


def test_a_version_1_config_sweeps_the_damping(command, here, device):
    done = command(f"run --json --out out --device {device}", SAMPLE)
    gamma = done.data["grid"]["gamma"]
    assert gamma == pytest.approx([0.1, 0.3, 0.5])
    assert -np.sum(done.data["exponents"], 1) == pytest.approx(gamma, abs=5e-3)
    assert (here / "out" / "sweep.png").read_bytes().startswith(PNG)


def test_a_sweep_returns_to_its_folder_and_refuses_another_job(command, here):
    sweep = DECAY + 'job = "sweep"\n[grid]\nrate = [1, 2]\n'
    (here / "job.toml").write_text(sweep)
    assert command("run job.toml --json").data == command("run job.toml --json").data
    saved = (here / "results" / "job" / "spectrum.json").read_text()
    (here / "job.toml").write_text(sweep.replace("[1, 2]", "[1, 3]"))
    assert command("run job.toml").code
    assert os.listdir(here / "results") == ["job"]
    assert (here / "results" / "job" / "spectrum.json").read_text() == saved


def test_under_torchrun_one_rank_prints_and_saves(command, here):
    (here / "job.toml").write_text(DECAY + 'job = "sweep"\nchunk = 1\n[grid]\nrate = [1, 2, 3]\n')
    ranks = [
        "--nnodes=1",
        "--nproc-per-node=2",
        "--rdzv-backend=c10d",
        "--rdzv-endpoint=127.0.0.1:0",
    ]
    local = "--local-addr=127.0.0.1"
    done = launch(
        "torch.distributed.run", *ranks, local, "-m", "torchcdm", "run", "job.toml", "--json"
    )
    assert done.returncode == 0, done.stderr
    exponents = np.array(json.loads(done.stdout)["exponents"])
    assert exponents[:, 0, 0] == pytest.approx([-1, -2, -3], abs=1e-3)
    assert done.stderr.count("Saved") == 1


def test_flags_and_a_config_elsewhere_describe_the_same_diagnosis(command, here, monkeypatch):
    by_flags = command(f"{DIAGNOSE} --arg rate=3 -k 1 --json --out report").data
    assert by_flags["exponents"] == [[pytest.approx(-3, abs=1e-3)]]
    assert {"stderr", "status", "verdict"} <= by_flags.keys()
    assert {path.suffix for path in (here / "report").iterdir()} >= {".json", ".html"}
    (here / "job.toml").write_text(DECAY + 'job = "diagnose"\nk = 1\nargs = {rate = 3}')
    monkeypatch.chdir(here / "report")
    assert command("run ../job.toml --json").data == by_flags


def test_a_map_is_not_taken_for_a_flow(command):
    done = command("diagnose model.py:decay --arg rate=0.9 --x0 x0.csv --duration 20 --map --json")
    assert done.data["exponents"] == [pytest.approx([math.log(0.9)] * 2)]


def test_inputs_drive_a_map(command):
    np.savetxt("u.txt", np.sin(np.arange(30)))
    done = command("diagnose model.py:leak --x0 x0.csv --inputs u.txt --duration 20 --json")
    assert done.data["exponents"] == [pytest.approx([math.log(0.5)] * 2)]


def test_an_lstm_starts_from_a_pair_and_forgets_half_of_its_cell(command):
    np.savetxt("u.txt", np.sin(np.arange(60)))
    torch.save((torch.ones(1, 2), torch.ones(1, 2)), "x0.pt")
    done = command("diagnose model.py:lstm --x0 x0.pt --inputs u.txt --duration 50 -k 1 --json")
    assert done.data["exponents"] == [[pytest.approx(math.log(0.5), abs=1e-3)]]


def test_json_stays_strict_when_numbers_are_not_finite(command, here):
    done = command("diagnose model.py:forget --x0 x0.csv --duration 20 --map --json")
    assert done.data["exponents"] == [["-inf", "-inf"]]
    (here / "job.toml").write_text(
        'system = "model.py:square"\nx0 = [[1], [-1]]\nduration = 2\ndt = 0.05'
    )
    done = command("run job.toml --json")
    assert done.data["status"] == ["diverged", "ok"] and done.data["exponents"][0] == [None]
    assert done.err.count("torchcdm: warning: ") == 1 and "RuntimeWarning" not in done.err


def test_nothing_that_a_model_prints_reaches_the_results(here):
    (here / "job.toml").write_text(DECAY.replace("decay", "chatty"))
    done = launch("torchcdm", "run", "job.toml")
    assert done.returncode == 0 and "-1" in done.stdout.replace("?", "-")
    for noise in ("building", "from below Python", "called", "leaving"):
        assert noise in done.stderr and noise not in done.stdout


def test_a_second_run_keeps_the_first_ones_results(command, here):
    command("run job.toml")
    assert str(Path("results", "job-2")) in command("run job.toml").err
    assert "replacing the earlier" in command("run job.toml --out results/job").err
    assert sorted(os.listdir(here / "results")) == ["job", "job-2"]


def test_a_failed_save_leaves_earlier_files_and_still_prints(command, here, monkeypatch):
    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    command("run job.toml --out out")
    before = {path: path.read_bytes() for path in (here / "out").iterdir()}
    (here / "job.toml").write_text(DECAY + "args = {rate = 2}")
    monkeypatch.setattr(output.Figure, "savefig", full_disk)
    done = command("run job.toml --out out")
    assert done.code and "No space left" in done.err and done.out
    assert {path: path.read_bytes() for path in (here / "out").iterdir()} == before


def test_a_single_column_of_starts_is_pointed_out(command, here):
    (here / "x0.csv").write_text("0.5\n0.25\n")
    assert "2 starts of one variable" in command(DIAGNOSE).err


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", "required"),
        ("run missing.toml", "no file 'missing.toml'"),
        ("run job.toml --jsno", "Did you mean '--json'"),
        ("run job.toml --device gpu", "device='gpu'"),
        ("run job.toml --out x0.csv/out", "x0.csv is not a folder"),
        (f"{DIAGNOSE} --duration -5", "duration must be greater than 0, but got -5"),
        (f"{DIAGNOSE} --duration long", "'long'"),
        (f"{DIAGNOSE} -k 3", "k"),
        (f"{DIAGNOSE} --method rk5", "'rk4'"),
        (f"{DIAGNOSE} --arg rate", "NAME=VALUE"),
        (f"{DIAGNOSE} --x0 model.py", "model.py"),
        (DIAGNOSE.replace("model.py:decay", "Lorenz"), "shape"),
        (DIAGNOSE.replace("decay", "broken"), "torch.stack"),
    ],
)
# torch warns so of its own code on first use. Python hides that, but pytest does not.
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated:DeprecationWarning")
def test_bad_input_gets_one_message_and_leaves_nothing(command, here, line, words):
    done = command(line)
    assert done.code == 2 and not done.out and not (here / "results").exists()
    assert done.err.startswith("torchcdm: error: ") and done.err.count("\n") == 1
    assert words in done.err


def diagnose_folder(command, folder, name, weights, options):
    files = [
        f"{folder}/model.py:{name}",
        "--weights",
        folder / weights,
        "--x0",
        folder / "starts.csv",
    ]
    done = command(f"diagnose --json {options}", *files)
    assert done.code == 0, done.err
    return done.data


def test_the_trained_recurrent_network_is_chaotic(command, models):
    options = "--map --duration 200000 -k 4"
    report = diagnose_folder(command, models / "lorenz_rnn", "LorenzRNN", "weights.pt", options)
    assert report["verdict"] == ["chaotic"] * 4
    expected = pytest.approx([0.0093, -0.0007, -0.0198, -0.0410], abs=8e-4)
    assert np.mean(report["exponents"], 0) == expected


def test_the_trained_pendulums_exponents_add_up_to_its_mean_trace(command, models):
    options = "--duration 0.1 --transient 0 --dt 0.025"
    report = diagnose_folder(command, models / "pendulum", "Pendulum", "weights.tar", options)
    assert np.sum(report["exponents"], 1) == pytest.approx(report["entropy_flow"], abs=1e-3)


def test_the_rows_of_a_table_can_be_confirmed_as_members_or_joined(command, here):
    (here / "net.py").write_text("def f(x):\n    return -x + 2 * (x.mean(0) - x)\n")
    (here / "x.csv").write_text("1.5,2.5\n3.5,5.5\n0.5,1.5\n")
    line = "diagnose net.py:f --x0 x.csv --duration 40 --dt 0.1 --json"
    unsaid = command(line)
    assert unsaid.err.count("--rows members or --rows system") == 1
    members, system = command(line, "--rows", "members"), command(line, "--rows", "system")
    assert members.err == system.err == ""
    assert members.data["exponents"] == unsaid.data["exponents"]
    assert system.data["exponents"] == [pytest.approx([-1, -1, -3, -3, -3, -3], abs=0.01)]


def test_a_hybrid_that_a_file_builds_is_diagnosed(command, here):
    (here / "neuron.py").write_text(
        "import torch, torchcdm\n"
        "neuron = torchcdm.Hybrid(lambda v: 1.5 - v, lambda v: 1 - v, torch.zeros_like)\n"
    )
    (here / "rest.csv").write_text("0\n")
    run = command("diagnose neuron.py:neuron --x0 rest.csv --duration 200")
    assert run.code == 0 and f"period {math.log(3):.5g}" in run.out


def test_a_sweep_over_three_parameters_has_no_picture_and_no_warning(command, here):
    grid = "[grid]\nrho = [0.5, 0.6]\nsigma = [3, 4]\nbeta = [1, 2]"
    job = 'job = "sweep"\nsystem = "Lorenz"\nx0 = [1, 1, 1]\nduration = 1'
    (here / "three.toml").write_text(f"{job}\n{grid}")
    done = command("run three.toml --out out")
    assert done.err == "Saved spectrum.json, spectrum.npz, sweep.csv in out.\n"
