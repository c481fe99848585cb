"""Finding a compiler. Those here are scripts, and Windows is only pretended."""

import os
import shutil
import sys

import pytest

from torchcdm.compiler import Unfusable
from torchcdm.compiler.targets import compilers, libraries

SOURCE = "int answer(void) { return 42; }"
REAL = shutil.which("cc")

pytestmark = pytest.mark.skipif(os.name != "posix" or not REAL, reason="it needs sh and cc")


def script(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f'#!/bin/sh\nPATH="{os.defpath}"\n{body}\n')
    path.chmod(0o755)
    return path


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """It has a `cc` that fails, and a package ziglang with no program yet."""
    script(tmp_path / "bin" / "cc", "echo 'error: no developer tools' >&2; exit 1")
    (tmp_path / "ziglang").mkdir()
    (tmp_path / "ziglang" / "__init__.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "ziglang", raising=False)
    for name in ("CC", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(libraries, "_loaded", {})
    return tmp_path


@pytest.fixture
def windows(machine, monkeypatch):
    monkeypatch.setattr(compilers.platform, "system", lambda: "Windows")
    monkeypatch.delattr(os, "getuid")
    monkeypatch.setenv("LOCALAPPDATA", str(machine / "Local"))
    return machine


def test_a_cc_that_fails_does_not_hide_ziglang(machine):
    with pytest.raises(Unfusable, match="no developer tools"):
        libraries.load_library(SOURCE)
    script(machine / "ziglang" / "zig", f'shift; exec {REAL} "$@"')
    assert libraries.load_library(SOURCE).answer() == 42


def test_on_windows_zig_is_an_exe_and_the_cache_lasts(windows):
    script(windows / "ziglang" / "zig.exe", f'shift; exec {REAL} -fPIC "$@"')
    assert libraries.load_library(SOURCE).answer() == 42
    assert len(list(windows.glob("Local/torchcdm/*.dll"))) == 1


@pytest.mark.parametrize(
    ("name", "spelling", "flags"),
    [
        (r"C:\tools\gcc.exe", "{} -m64", ["-m64"]),
        (r"C:\Program Files\clang.exe", "{}", []),
        (r"C:\Program Files\clang.exe", r'"{}" -IC:\include', [r"-IC:\include"]),
    ],
)
def test_on_windows_cc_keeps_its_backslashes(name, spelling, flags, windows, monkeypatch):
    program = script(windows / "bin" / name, "")
    monkeypatch.setenv("CC", spelling.format(name))
    assert list(compilers.find_compilers()) == [[str(program), *flags]]
