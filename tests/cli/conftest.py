import json
import sys
from types import SimpleNamespace

import pytest

from torchcdm.cli import main


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working folder. Running a model's file extends sys.path, so that is put back."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path


@pytest.fixture
def command(here, capfd):
    """Run a command line in this process, and collect what it printed."""

    def not_json(constant):
        raise AssertionError(f"{constant} is not strict JSON")

    def command(line, *more):
        code = main([*line.split(), *map(str, more)])
        out, err = capfd.readouterr()
        data = json.loads(out, parse_constant=not_json) if "--json" in line and not code else None
        return SimpleNamespace(code=code, out=out, err=err, data=data)

    return command
