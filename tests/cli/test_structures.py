import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcdm as cdm

SAMPLES = Path(__file__).parents[1] / "samples"


@pytest.fixture
def run(command, here):
    def run(job, keys, flags="--json"):
        (here / "job.toml").write_text(f'job = "{job}"\n{keys}')
        return command(f"run job.toml --out out {flags}")

    return run


def files():
    return sorted(path.name for path in Path("out").iterdir())


def test_a_trajectory_over_a_grid_is_an_orbit_diagram(run):
    keys = 'system = "Logistic"\nx0 = [0.3]\ntransient = 100\nduration = 3\n[grid]\nr = [2, 2.5]'
    data = run("trajectory", keys).data
    assert (data["t"], data["status"]) == ([100, 101, 102, 103], ["ok", "ok"])
    assert np.load("out/trajectory.npz")["x"][-1, :, 0] == pytest.approx([0.5, 0.6])
    assert files() == ["orbit_diagram.png", "trajectory.npz"]


def test_fixed_points_need_no_duration_and_keep_their_format(run):
    data = run("fixed_points", 'system = "Lorenz"\nx0 = [[8, 8, 25], [0.1, 0, 0]]').data
    assert data["x"][0] == pytest.approx([72**0.5, 72**0.5, 27])
    assert data["eigenvalues"][0][0] == pytest.approx([0.093956, 10.194505], abs=1e-6)
    with np.load("out/fixed_points.npz") as new, np.load(SAMPLES / "structure_v1.npz") as old:
        assert set(new.files) >= set(old.files) and new["x"] == pytest.approx(old["x"])
        assert json.loads(str(new["header"])) == json.loads(str(old["header"]))


def test_a_periodic_orbit(run):
    data = run(
        "periodic_orbit", 'system = "Logistic"\nx0 = [0.5]\nperiod = 2\n[args]\nr = 3.2'
    ).data
    assert (data["outcome"], data["multipliers"]) == ("cycle", [pytest.approx([0.16, 0])])


@pytest.mark.parametrize("surface", ["{ index = 1 }", '"surface.py:height"'])
def test_a_section(run, here, surface):
    (here / "surface.py").write_text("def height(x):\n    return x[1]")
    keys = 'system = "HarmonicOscillator"\nx0 = [1, 0]\nduration = 20\nengine = "fused"\n'
    data = run("poincare_section", f"{keys}surface = {surface}").data
    assert data["t"] == pytest.approx([2 * math.pi, 6 * math.pi])
    assert files() == ["poincare_section.npz", "return_map.png", "section.png"]


def test_attractors(run):
    keys = (
        'system = "Duffing"\nx0 = [[1, 0.1], [-1, 0.2], [0.9, 0]]\nduration = 100\nargs.gamma = 0'
    )
    data = run("attractors", keys).data
    assert (data["labels"], data["verdicts"]) == ([0, 1, 0], ["fixed point"] * 2)
    assert files() == ["attractors.npz", "basins.png"]


def test_a_model_is_compared_with_a_data_file(command):
    t = 0.05 * np.arange(3000)
    x = cdm.trajectory(cdm.systems.Lorenz(), [-5, -7, 20], t).x.numpy()
    np.savetxt("data.csv", np.column_stack([t, x]), "%.5f", ",", header="t,x,y,z", comments="")
    np.save("z.npy", x[:, 2])

    right = command("compare Lorenz data.csv --json --out out")
    assert right.data["agrees"] and "warning" not in right.err
    assert files() == ["report.html", "report.json"]
    wrong = command("compare Lorenz z.npy --data-dt 0.05 --observe 2 --x0 1,1,20 --arg rho=35")
    assert wrong.code == 0 and "DIFFERS" in wrong.out
    assert "--data-dt" in command("compare Lorenz z.npy --observe 2 --x0 1,1,20").err
    assert "give x0 and observe" in command("compare Lorenz z.npy --data-dt 0.05").err


def test_a_model_is_compared_with_a_system(run, command):
    keys = 'system = "Henon"\nx0 = [0, 0]\nduration = 200\n[reference]\nsystem = "Henon"\n'
    assert not run("compare", f"{keys}args = {{ a = 1.2 }}").data["agrees"]
    assert command("compare Henon Henon --x0 0,0 --duration 200 --engine fused --json").data[
        "agrees"
    ]


@pytest.mark.parametrize(
    ("job", "keys", "message"),
    [
        ("poincare_section", "duration = 1", "'surface' is missing"),
        ("poincare_section", "duration = 1\nsurface = 3", "a plane such as"),
        ("attractors", "", "'duration' is missing"),
        ("fixed_points", "duration = 1", "no use for the key 'duration'"),
        ("spectrum", "duration = 1\nperiod = 2", "belongs to 'periodic_orbit'"),
        ("compare", "duration = 1", "either data"),
    ],
)
def test_a_config_that_does_not_suit_its_job_is_refused(run, job, keys, message):
    result = run(job, f'system = "Lorenz"\nx0 = [1, 1, 1]\n{keys}', "")
    assert result.code == 2 and message in result.err


READ_OUT = """
import torch

class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.head = torch.nn.Linear(1, 1, bias=False)

    def forward(self, x):
        return 3.9 * x * (1 - x)

built = Net()
"""


@pytest.mark.parametrize("name", ["Net", "built"])
def test_a_readout_of_the_model_has_the_models_weights(name, command, here):
    (here / "model.py").write_text(READ_OUT)
    torch.save({"head.weight": torch.tensor([[5.0]])}, here / "best.pt")
    orbit = [0.3]
    for _ in range(2000):
        orbit.append(3.9 * orbit[-1] * (1 - orbit[-1]))
    np.save(here / "data.npy", 5 * np.array(orbit)[:, None])
    flags = f"--map --weights best.pt --x0 0.4 --observe model.py:{name}.head --json"
    assert command(f"compare model.py:{name} data.npy {flags}").data["agrees"]
