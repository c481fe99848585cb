"""The command line. Results go to standard output, and everything else to standard error."""

import atexit
import io
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from torchcdm.cli.arguments import Check, Command, parse
from torchcdm.cli.check import run_check
from torchcdm.cli.jobs import find_device, run_job
from torchcdm.cli.output import as_json, check_writable, save
from torchcdm.io.formats.config import Config, read_config, validate
from torchcdm.io.models import describe

__all__ = ["main"]

_EXIT_ON_FAILED_CHECK = 1
_EXIT_ON_ERROR = 2
_EXIT_ON_INTERRUPT = 130  # As shells report SIGINT.

# The file descriptors, which C code and child processes write to as well.
_STDOUT = 1
_STDERR = 2


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return the exit status."""
    rank = _rank()
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        with _plain_warnings(show=rank == 0):
            command = parse(words)
            if isinstance(command, Check):
                return _check(command)
            _carry_out(command, rank)
    except KeyboardInterrupt:
        print("torchcdm: interrupted", file=sys.stderr)
        return _EXIT_ON_INTERRUPT
    except Exception as error:  # The user's model may raise anything.
        if sys.flags.dev_mode:
            raise
        who = f"torchcdm (rank {rank})" if rank else "torchcdm"
        print(f"{who}: error: {_message(error)}", file=sys.stderr)
        return _EXIT_ON_ERROR
    finally:
        if argv is None:  # The user's code may have left something to be printed at exit.
            atexit.register(os.dup2, _STDERR, _STDOUT)
    return 0


def _check(command: Check) -> int:
    findings = run_check(None if command.device is None else find_device(command.device))
    _show(findings.as_json() if command.json else str(findings))
    return 0 if findings.passed else _EXIT_ON_FAILED_CHECK


def _carry_out(command: Command, rank: int) -> None:
    config, folder = _read_job(command)
    if rank > 0 and config.job != "sweep":  # Only a sweep has work to share.
        return
    out = command.out
    fresh = False
    if out is None and command.config is not None:
        out = Path("results", command.config.stem)
        fresh = config.job != "sweep"  # A sweep returns to its folder, to carry on from its chunks.
    if out is not None:
        check_writable(out.parent if fresh else out)

    with _stdout_diverted():
        result = run_job(config, folder, out)
    if rank > 0:
        return
    try:
        _show(as_json(result, config) if command.json else str(result))
    finally:
        if out is not None:
            print(save(result, config, out, fresh=fresh), file=sys.stderr)


def _read_job(command: Command) -> tuple[Config, Path]:
    """The job, and the folder from which the names of its files start."""
    if command.config is None:
        return validate({"job": "diagnose"} | command.keys), Path()
    keys = dict(command.keys)
    if "checkpoint" in keys:  # A flag's path starts from the working folder, not from the config's.
        keys["checkpoint"] = str(Path(str(keys["checkpoint"])).expanduser().absolute())
    given = read_config(command.config).model_dump(exclude_unset=True)
    return validate(given | keys), command.config.parent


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
        os.dup2(os.open(os.devnull, os.O_WRONLY), _STDOUT)


@contextmanager
def _plain_warnings(*, show: bool) -> Iterator[None]:
    """Show each warning once, as one line."""
    seen = set()

    def report(message: Warning | str, *_: object, **__: object) -> None:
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
    original = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        stdout.flush()
        os.dup2(original, _STDOUT)
        os.close(original)
