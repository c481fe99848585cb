"""Compile C with the system's compiler, through a private cache."""

import atexit
import ctypes
import functools
import hashlib
import os
import platform
import shutil
import stat
import subprocess
import tempfile
import threading
from collections.abc import Hashable
from contextlib import suppress
from pathlib import Path

import torch

from torchcdm.compiler.refusal import Unfusable
from torchcdm.compiler.targets.compilers import Command, find_compilers, is_windows
from torchcdm.files import atomic_write

# No flag here lets the compiler assume that NaN and infinity do not occur, or reorder sums.
_FLAGS = [
    *("-std=gnu11", "-shared", "-w", "-fwrapv"),
    *("-O2", "-ftree-vectorize", "-fopenmp-simd"),
    *("-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"),
    "-fno-tree-slp-vectorize",  # It gains nothing here, and can take GCC half a minute.
]
_DIGEST_BYTES = hashlib.sha256().digest_size
_loaded: dict[Hashable, ctypes.CDLL] = {}
_building: dict[Hashable, threading.Lock] = {}  # Threads that want one kernel wait for one build.


def vector_bytes() -> int:
    return {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)


def load_library(source: str) -> ctypes.CDLL:
    """The compiled source, from the first compiler that can build it."""
    failures = []
    for compiler in find_compilers():
        try:
            return _library_from(compiler, source)
        except Unfusable as failure:
            failures.append(failure)
    raise failures[0]


def _library_from(compiler: Command, source: str) -> ctypes.CDLL:
    """It is built once for each source, compiler and processor."""
    program = Path(compiler[0]).resolve()
    identity = (source, *_FLAGS, *compiler, str(program), program.stat().st_mtime_ns, _processor())
    with _building.setdefault(identity, threading.Lock()):
        if identity not in _loaded:
            name = hashlib.sha256(repr(identity).encode()).hexdigest()[:40] + _suffix()
            _loaded[identity] = _load(_cache_folder() / name, compiler, source)
    return _loaded[identity]


def _suffix() -> str:
    return ".dll" if is_windows() else ".so"


def _load(path: Path, compiler: Command, source: str) -> ctypes.CDLL:
    if not _is_whole(path):
        binary = _compile(compiler, source)
        try:
            _keep(path, binary)
        except OSError:
            path = _keep(_temporary_folder() / path.name, binary)
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise Unfusable(f"its kernel did not load: {error}", fault=True) from error


def _keep(path: Path, binary: bytes) -> Path:
    """Store a library with its digest behind it, since loading a damaged one can crash."""
    with atomic_write(path) as file:
        file.write(binary + hashlib.sha256(binary).digest())
    return path


def _is_whole(path: Path) -> bool:
    with suppress(OSError):
        content = path.read_bytes()
        return hashlib.sha256(content[:-_DIGEST_BYTES]).digest() == content[-_DIGEST_BYTES:]
    return False


def _tuning(compiler: Command) -> list[str]:
    """The flags that suit the code to this very processor."""
    if is_windows() and Path(compiler[0]).stem.lower() not in ("zig", "clang"):
        return []  # GCC does not align wide vectors on Windows' stack.
    if platform.machine().lower() in ("x86_64", "amd64"):
        return ["-march=native", f"-mprefer-vector-width={8 * vector_bytes()}"]
    return ["-mcpu=native"]


def _compile(compiler: Command, source: str) -> bytes:
    library = f"kernel{_suffix()}"
    files = ["kernel.c", "-o", library, *([] if is_windows() else ["-fPIC", "-lm"])]
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.c").write_text(source, "utf-8")
            for tuning in (_tuning(compiler), []):
                command = [*compiler, *_FLAGS, *tuning, *files]
                run = subprocess.run(
                    command, cwd=folder, capture_output=True, text=True, errors="replace"
                )
                if run.returncode == 0:
                    return Path(folder, library).read_bytes()
        said = [line for line in run.stderr.splitlines() if "error:" in line][:1]
        detail = said[0] if said else f"exit status {run.returncode}"
    except OSError as error:
        detail = str(error)
    raise Unfusable(f"the C compiler {compiler[0]} failed ({detail})")


@functools.cache
def _processor() -> str:
    """What -march=native depends on. Machines of a cluster may share one cache."""
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
        wanted = ("model", "flags", "Features", "CPU part")
        return repr([line for line in first if line.startswith(wanted)])
    return repr((platform.machine(), platform.processor(), platform.node()))


def _cache_folder() -> Path:
    """The user's cache, unless someone else could write to it: its files are run as code."""
    with suppress(OSError, RuntimeError):
        on_windows = os.environ.get("LOCALAPPDATA") if is_windows() else None
        base = os.environ.get("XDG_CACHE_HOME") or on_windows or Path.home() / ".cache"
        folder = Path(base, "torchcdm")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_private(folder):
            return folder
    return _temporary_folder()


def _is_private(folder: Path) -> bool:
    if is_windows():  # Its owners and modes mean nothing, but a user's own folder is private.
        return folder.resolve().is_relative_to(Path.home().resolve())
    facts = folder.stat()
    return facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="torchcdm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
