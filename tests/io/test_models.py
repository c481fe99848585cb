import pytest
import torch

from torchcdm.io.formats.config import validate
from torchcdm.io.models import build_field

SOURCE = """
from __future__ import annotations
import argparse, dataclasses, torch, torchcdm
from torch import nn

argparse.ArgumentParser().parse_args()

@dataclasses.dataclass
class Settings:
    rate: float = 2.0

class Decay(nn.Module):
    def __init__(self, rate):
        super().__init__()
        self.rate = nn.Parameter(torch.tensor(float(rate)))
        self.dropout = nn.Dropout(0.9)

    def forward(self, t, x):
        return -self.rate * self.dropout(x)

class Trainer(nn.Module):
    def __init__(self):
        super().__init__()
        self.func = Decay(0)

def decay(t, x, rate=2.0):
    return -rate * x

def wrapped():
    return torchcdm.Field(Decay(0), batched=True)

def make(rate=Settings().rate):
    return Decay(rate)

built = Decay(2)
number = 3
"""


@pytest.fixture
def build(here):
    (here / "model.py").write_text(SOURCE)

    def build(system, **keys):
        config = validate({"system": system, "x0": [1], "duration": 1} | keys)
        return build_field(config, here, torch.device("cpu"))

    return build


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "args", "rate"),
    [
        ("built", {}, 2),
        ("decay", {}, 2),
        ("decay", {"rate": 3}, 3),
        ("make", {}, 2),
        ("make", {"rate": 3}, 3),
    ],
)
def test_modules_functions_and_factories_all_give_the_field(build, name, args, rate):
    assert build(f"model.py:{name}", args=args)(0, torch.ones(1)).item() == -rate


def test_a_class_without_weights_comes_with_a_warning(build):
    with pytest.warns(RuntimeWarning, match="no weights were given"):
        assert build("model.py:Decay", args={"rate": 3})(0, torch.ones(1)).item() == -3


def test_the_field_may_be_a_part_of_the_model_that_was_saved(build):
    torch.save({"func.rate": torch.tensor(5.0)}, "w.pt")
    assert build("model.py:Trainer.func", weights="w.pt")(0, torch.ones(1)).item() == -5


def test_weights_reach_the_module_inside_a_wrapper(build):
    torch.save({"rate": torch.tensor(5.0)}, "w.pt")
    assert build("model.py:wrapped", weights="w.pt")(0, torch.ones(1)).item() == -5


def test_a_file_can_import_its_neighbours_and_its_package(build, here):
    package = here / "project" / "cli_test_package"
    package.mkdir(parents=True)
    (package / "__init__.py").touch()
    (package / "relative.py").write_text("A = 2")
    (package / "cli_test_neighbour.py").write_text("B = 3")
    (package / "torch.py").write_text(
        "import torch\nfrom .relative import A\nfrom cli_test_neighbour import B\n"
        "def f(x): return A * B * torch.ones(1)"
    )
    assert build("project/cli_test_package/torch.py:f")(0).item() == 6


@pytest.mark.parametrize(
    ("system", "keys", "message"),
    [
        ("lorenz", {}, "Did you mean 'Lorenz'"),
        ("Lorenz", {"args": {"sigmma": 1}}, "Did you mean 'sigma'"),
        ("model.py", {}, r"model\.py:NAME.*'Decay'"),
        ("model.py:Decai", {}, "Did you mean 'Decay'"),
        ("other.py:Decay", {}, "no file"),
        ("model.py:Decay", {}, "needs a value for rate.*--arg rate="),
        ("model.py:Decay", {"args": {"rate": "fast"}}, r"building Decay .*model\.py, line 15"),
        ("model.py:built", {"args": {"rate": 1}}, "already built"),
        ("model.py:built.dropuot", {}, "Did you mean 'dropout'"),
        ("model.py:number", {}, "a module or a function"),
        ("model.py:decay", {"weights": "w.pt"}, r"need an nn\.Module"),
    ],
)
def test_a_wrong_name_or_argument_is_explained(build, system, keys, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(system, **keys)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("\nimport not_installed", r"ModuleNotFoundError.*bad\.py, line 2"),
        ("def f(:", r"SyntaxError.*bad\.py, line 1"),
        ("raise SystemExit", "ended the program.*__main__"),
    ],
)
def test_a_file_that_fails_is_reported_with_its_line(build, here, source, message):
    (here / "bad.py").write_text(source)
    with pytest.raises(ValueError, match=message):
        build("bad.py:f")


def test_weights_may_be_those_of_the_part_that_is_named(build, here):
    torch.save({"rate": torch.tensor(3.0)}, here / "func.pt")
    assert build("model.py:Trainer.func", weights="func.pt").rate == 3
    with pytest.raises(ValueError, match=r"Missing from the file: func\.rate"):
        build("model.py:Trainer", weights="func.pt")
