import pytest

from tests.devices.emulator import Emulator


@pytest.fixture
def emulator(tmp_path):
    return Emulator(tmp_path)
