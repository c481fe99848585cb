import sys
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=20,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)  # The tests run in parallel, on small tensors.


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run those in tests/slow.txt")


def pytest_collection_modifyitems(config, items):
    lines = (Path(__file__).parent / "slow.txt").read_text("utf-8").splitlines()
    beginnings = tuple(f"tests/{line}" for line in lines if line and not line.startswith("#"))
    for item in items:
        if item.nodeid.startswith(beginnings) and not config.getoption("--slow"):
            item.add_marker(pytest.mark.skip(reason="it is slow: pass --slow"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder. Running a model's file extends sys.path, so that is put back."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def models():
    """The folder of networks that other people trained, which is not part of the repository."""
    folder = Path(__file__).parents[2] / "shared" / "models"
    if not folder.is_dir():
        pytest.skip("the trained networks are not here")
    return folder
