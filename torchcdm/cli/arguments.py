"""The commands and their flags."""

import argparse
import ast
import re
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, NoReturn

from torchcdm.errors import suggest


@dataclass(frozen=True)
class Command:
    """What a command line asks for."""

    config: Path | None  # That of `run`. With `diagnose`, the keys alone describe the job.
    keys: dict[str, object]  # The flags that were given, by the names that a config uses.
    out: Path | None
    json: bool


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See `{self.prog} --help`.")


class _CommandParser(_Parser):
    """It takes no abbreviations, and names the nearest flag to one that is misspelt."""

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for word in args:
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in (*flags, "--"):
                raise ValueError(f"the flag {flag} is not known. {suggest(flag, flags)}")
        return super().parse_known_args(args, namespace)


def parse(words: list[str]) -> Command:
    flags = vars(_parser().parse_args(_with_negative_values_joined(words)))
    config = flags.pop("config", None)
    out = flags.pop("out")
    wants_json = flags.pop("json")
    keys = {name: value for name, value in flags.items() if value is not None}
    if "args" in keys:
        keys["args"] = dict(keys["args"])
    return Command(
        config=None if config is None else Path(config),
        keys=keys,
        out=None if out is None else Path(out).expanduser(),
        json=wants_json,
    )


def _with_negative_values_joined(words: list[str]) -> list[str]:
    """argparse takes `-1,2` and `-1e-3` for flags, unless they follow an equals sign."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\.?\d", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchcdm", description="Lyapunov spectra of any PyTorch field.")
    parser.add_argument("--version", action="version", version=f"torchcdm {_version()}")
    commands = parser.add_subparsers(
        required=True, metavar="{run,diagnose}", parser_class=_CommandParser
    )

    about = "run the spectrum, diagnosis or sweep that a config describes"
    run = commands.add_parser("run", help=about, description=about)
    run.add_argument("config", metavar="CONFIG.toml")

    about = "say whether a model is stable, periodic or chaotic"
    diagnose = commands.add_parser("diagnose", help=about, description=about)
    _add_config_keys(diagnose)

    for command in (run, diagnose):
        command.add_argument("--device", help="cpu, cuda, cuda:1, ...")
        command.add_argument("--out", metavar="DIR", help="the folder to save the results in")
        command.add_argument("--json", action="store_true", help="print one JSON object")
    return parser


def _add_config_keys(diagnose: argparse.ArgumentParser) -> None:
    add = diagnose.add_argument
    add("system", metavar="FILE.py:NAME", help="a class, module or function; the file is run")
    add("--x0", metavar="FILE", required=True, help="starting states: .npy, .npz, .pt or a table")
    add("--duration", metavar="T", type=float, required=True, help="time, or steps of a map")
    add("--weights", metavar="FILE", help="a state dict, a checkpoint or safetensors")
    add(
        "--arg",
        metavar="NAME=VALUE",
        dest="args",
        type=_argument,
        action="append",
        help="an argument of the constructor or function; may be repeated",
    )
    add("--map", action="store_true", help="the model gives the next state, not a derivative")
    add("--inputs", metavar="FILE", help="a row per step that drives the model; implies --map")
    add("--rows", help="members (x0's rows are run one by one) or system (they are one state)")
    add("-k", metavar="K", type=int, help="how many exponents (default: all)")
    add("--transient", metavar="T", type=float, help="time to settle (default: a tenth of T)")
    add("--t0", metavar="T", type=float, help="the time at the start (default: 0)")
    add("--seed", type=int, help="of the first frame (default: 0)")
    add(
        "--method",
        help="default: dopri5, or dopri8 for --rtol below 1e-8, or rk4 with --dt",
    )
    add("--dt", type=float, help="a fixed step")
    add("--rtol", type=float, help="relative tolerance of an adaptive method")
    add("--atol", type=float, help="absolute tolerance of an adaptive method")
    add("--engine", help="auto (default), fused or torchdiffeq")
    add("--dtype", help="float64 or float32 (default: float64, unless x0 is stored as float32)")


def _argument(text: str) -> tuple[str, object]:
    """NAME=VALUE, where the value is a Python literal, true, false or else plain text."""
    name, equals, value = (part.strip() for part in text.partition("="))
    if not (equals and name.isidentifier()):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, but got {text!r}")
    try:
        return name, ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return name, {"true": True, "false": False}.get(value.lower(), value)


def _version() -> str:
    try:
        return version("torchcdm")
    except PackageNotFoundError:
        return "(not installed)"
