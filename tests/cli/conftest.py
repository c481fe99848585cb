import json
from types import SimpleNamespace

import pytest

from torchcdm.cli import main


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
