"""The command line. Results go to standard output, and everything else to standard error."""

import atexit
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from torchcdm.cli.arguments import parse
from torchcdm.cli.jobs import run_job
from torchcdm.cli.output import as_json, check_writable, save
from torchcdm.io.formats.config import read_config, validate
from torchcdm.io.models import describe

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    rank = _rank()
    try:
        with _plain_warnings(show=rank == 0):
            _command(parse(list(sys.argv[1:] if argv is None else argv)), rank)
    except KeyboardInterrupt:
        print("torchcdm: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        who = f"torchcdm (rank {rank})" if rank else "torchcdm"
        print(f"{who}: error: {_message(error)}", file=sys.stderr)
        return 2
    finally:
        if argv is None:  # The user's code may have left something to be printed at exit.
            atexit.register(os.dup2, 2, 1)
    return 0


def _command(flags: dict[str, Any], rank: int) -> None:
    command, wants_json = flags.pop("command"), flags.pop("json")
    out = Path(flags.pop("out")).expanduser() if "out" in flags else None
    fresh = False
    if command == "run":
        path = Path(flags.pop("config"))
        config, folder = read_config(path).model_copy(update=flags), path.parent
        if out is None:  # A sweep returns to its folder, to carry on from its finished chunks.
            out, fresh = Path("results", path.stem), config.job != "sweep"
    else:
        config, folder = validate(flags | {"job": "diagnose"}), Path()
    if rank and config.job != "sweep":  # Only a sweep has work to share.
        return
    if out:
        check_writable(out.parent if fresh else out)

    with _stdout_diverted():
        result = run_job(config, folder, out)
    if rank == 0:
        try:
            _show(as_json(result, config) if wants_json else str(result))
        finally:
            if out:
                print(save(result, config, out, fresh=fresh), file=sys.stderr)


def _rank() -> int:
    """This process's rank under torchrun, or else 0."""
    rank = os.environ.get("RANK", "")
    return int(rank) if rank.isdecimal() and "WORLD_SIZE" in os.environ else 0


def _message(error: Exception) -> str:
    if isinstance(error, ValueError | TypeError | OSError):
        return str(error)
    return describe(error)


def _show(text: str) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # Not every terminal has ± and λ.
    try:
        print(text, flush=True)
    except BrokenPipeError:  # The reader, such as `head`, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


@contextmanager
def _plain_warnings(*, show: bool) -> Iterator[None]:
    """Show each warning once, as one line."""
    seen = set()

    def report(message: Warning | str, *_: Any, **__: Any) -> None:
        text = " ".join(str(message).split())
        if show and text not in seen:
            seen.add(text)
            print(f"torchcdm: warning: {text}", file=sys.stderr)

    with warnings.catch_warnings(action="always", category=RuntimeWarning):
        warnings.showwarning = report
        yield


@contextmanager
def _stdout_diverted() -> Iterator[None]:
    """Send what the user's code prints to standard error, even from C or a child process."""
    stdout = sys.stdout
    stdout.flush()
    original = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        os.dup2(original, 1)
        os.close(original)
