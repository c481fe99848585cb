"""Find this machine's C compilers."""

import importlib.util
import os
import platform
import shlex
import shutil
from collections.abc import Iterator
from pathlib import Path

from torchcdm.compiler.refusal import Unfusable

Command = list[str]  # A program's path, and its first arguments.


def is_windows() -> bool:
    return platform.system() == "Windows"


def find_compilers() -> Iterator[Command]:
    """That of $CC alone, or else all that there are, best first. Raises `Unfusable` for none."""
    if chosen := os.environ.get("CC", "").strip():
        yield _chosen(chosen)
        return
    seen = set()
    for command in _installed():
        if (program := Path(command[0]).resolve()) not in seen:
            seen.add(program)
            yield command
    if not seen:
        raise Unfusable("there is no C compiler (install GCC, Clang or ziglang)")


def _chosen(text: str) -> Command:
    """A path, which may hold spaces, or a command line."""
    if path := shutil.which(text):
        return [path]
    try:
        # A backslash in a Windows path is no escape.
        name, *flags = shlex.split(text.replace("\\", "\\\\") if is_windows() else text)
    except ValueError as error:
        raise Unfusable(f"there is no C compiler (CC={text!r}: {error})") from None
    if path := shutil.which(name):
        return [path, *flags]
    raise Unfusable(f"there is no C compiler (CC={text!r} is not a program)")


def _installed() -> Iterator[Command]:
    for name in ("cc", "gcc", "clang"):
        if path := shutil.which(name):
            yield [path]
    package = importlib.util.find_spec("ziglang")
    if package is not None and package.origin is not None:
        zig = Path(package.origin).with_name("zig.exe" if is_windows() else "zig")
        if zig.is_file():
            yield [str(zig), "cc"]
