"""Compile C with the system's compiler, through a private cache."""

import atexit
import ctypes
import functools
import hashlib
import importlib.util
import os
import platform
import shlex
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
from torchcdm.files import atomic_write

# No flag here lets the compiler assume that NaN and infinity do not occur, or reorder sums.
_FLAGS = [
    *("-std=gnu11", "-shared", "-fPIC", "-w", "-fwrapv"),
    *("-O2", "-ftree-vectorize", "-fopenmp-simd"),
    *("-ffp-contract=fast", "-fno-math-errno", "-fno-trapping-math"),
    "-fno-tree-slp-vectorize",  # It gains nothing here, and can take GCC half a minute.
]
_DIGEST_BYTES = hashlib.sha256().digest_size
_loaded: dict[Hashable, ctypes.CDLL] = {}
_building: dict[Hashable, threading.Lock] = {}  # Threads that want one kernel wait for one build.


def vector_bytes() -> int:
    return {"AVX512": 64, "AVX2": 32}.get(torch.backends.cpu.get_cpu_capability(), 16)


def _find_compiler() -> list[str]:
    """The compiler's path, with any arguments that came with it in $CC."""
    chosen = os.environ.get("CC")
    for name, *flags in [shlex.split(chosen)] if chosen else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return [path, *flags]
    if not chosen and (zig := importlib.util.find_spec("ziglang")) and zig.origin:
        return [str(Path(zig.origin).with_name("zig")), "cc"]
    where = f"CC={chosen!r} is not a program" if chosen else "install GCC, Clang or ziglang"
    raise Unfusable(f"there is no C compiler ({where})")


def load_library(source: str) -> ctypes.CDLL:
    """The compiled source. It is built once for each source, compiler and processor."""
    compiler = _find_compiler()
    program = Path(compiler[0]).resolve()
    identity = (source, *_FLAGS, *compiler, str(program), program.stat().st_mtime_ns, _processor())
    with _building.setdefault(identity, threading.Lock()):
        if identity not in _loaded:
            name = hashlib.sha256(repr(identity).encode()).hexdigest()[:40]
            _loaded[identity] = _load(_cache_folder() / f"{name}.so", compiler, source)
    return _loaded[identity]


def _load(path: Path, compiler: list[str], source: str) -> ctypes.CDLL:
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


def _compile(compiler: list[str], source: str) -> bytes:
    native = ["-mcpu=native"]
    if platform.machine().lower() in ("x86_64", "amd64"):
        native = ["-march=native", f"-mprefer-vector-width={8 * vector_bytes()}"]
    try:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "kernel.c").write_text(source, "utf-8")
            for tuning in (native, []):
                files = ["kernel.c", "-o", "kernel.so", "-lm"]
                command = [*compiler, *_FLAGS, *tuning, *files]
                run = subprocess.run(
                    command, cwd=folder, capture_output=True, text=True, errors="replace"
                )
                if run.returncode == 0:
                    return Path(folder, "kernel.so").read_bytes()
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
    with suppress(OSError, RuntimeError, AttributeError):
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        folder = Path(base, "torchcdm")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        facts = folder.stat()
        if facts.st_uid == os.getuid() and not facts.st_mode & (stat.S_IWGRP | stat.S_IWOTH):
            return folder
    return _temporary_folder()


@functools.cache
def _temporary_folder() -> Path:
    folder = tempfile.mkdtemp(prefix="torchcdm-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
