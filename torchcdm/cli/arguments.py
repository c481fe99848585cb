"""The commands and their flags."""

import argparse
import ast
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from torchcdm import systems
from torchcdm.analysis.provenance import installed_version
from torchcdm.errors import suggest

_EXAMPLES = """examples:
  torchcdm diagnose Rossler --x0 1,1,1 --duration 500 --out rossler
  torchcdm run job.toml

`torchcdm COMMAND --help` explains a command's flags."""

_RUN_EXAMPLES = """example, for `torchcdm run job.toml`:
  job = "sweep"          # Or "spectrum" or "diagnose", with no [grid].
  system = "Lorenz"      # Or "model.py:Net", with weights = "best.ckpt".
  x0 = [1, 1, 20]
  duration = 200

  [grid]
  rho = { start = 1, stop = 100, count = 50 }

The other keys are the flags of `torchcdm diagnose`. Paths start from the config's folder.
Results go to results/job, unless --out says otherwise."""

_COMPARE_EXAMPLES = """examples:
  torchcdm compare model.py:Net measured.csv --weights best.ckpt --out report
  torchcdm compare model.py:Net z.npy --data-dt 0.01 --observe 2 --x0 1,1,20
  torchcdm compare Lorenz Lorenz --arg rho=30 --x0 1,1,20 --duration 300

Against data, the model starts at the first sample and runs as long as the data, unless --x0 and
--duration say otherwise. --weights and --arg belong to the model."""

_DIAGNOSE_EXAMPLES = """examples:
  torchcdm diagnose Rossler --x0 1,1,1 --duration 500 --out rossler
  torchcdm diagnose Lorenz --arg rho=14 --x0=-1,2,0.5 --duration 200 --json
  torchcdm diagnose model.py:Net --weights best.ckpt --x0 starts.csv --duration 1000
  torchcdm diagnose rnn.py:Cell --weights rnn.pt --inputs u.npy --x0 h.npy --duration 5000 -k 4"""


@dataclass(frozen=True)
class Command:
    """What a command line asks for."""

    config: Path | None  # That of `run`. With `diagnose`, the keys alone describe the job.
    keys: dict[str, object]  # The flags that were given, by the names that a config uses.
    out: Path | None
    json: bool


@dataclass(frozen=True)
class Check:
    """A command line that asks for `check`."""

    device: str | None
    json: bool


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **settings)

    def error(self, message: str) -> NoReturn:
        if "invalid choice" in message and self.prog == "torchcdm":
            message += ". Other jobs, such as a sweep, are described in a config for `run`"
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


def parse(words: list[str]) -> Command | Check:
    flags = vars(_parser().parse_args(_with_negative_values_joined(words)))
    if flags.pop("check", False):
        return Check(**flags)
    config = flags.pop("config", None)
    out = flags.pop("out")
    wants_json = flags.pop("json")
    keys = {name: value for name, value in flags.items() if value is not None}
    data = keys.get("data", "")
    if ".py:" in data or data in systems.__all__:
        keys["reference"] = {"system": keys.pop("data")}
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
    parser = _Parser(
        prog="torchcdm", description="Lyapunov spectra of any PyTorch field.", epilog=_EXAMPLES
    )
    parser.add_argument(
        "--version", action="version", version=f"torchcdm {installed_version('torchcdm')}"
    )
    commands = parser.add_subparsers(
        required=True, metavar="{run,diagnose,compare,check}", parser_class=_CommandParser
    )

    about = "run the job that a config describes: a spectrum, a sweep, a section, ..."
    run = commands.add_parser("run", help=about, description=about, epilog=_RUN_EXAMPLES)
    run.add_argument("config", metavar="CONFIG.toml", help="the description of the job")

    about = "say whether a model is stable, periodic or chaotic"
    diagnose = commands.add_parser(
        "diagnose", help=about, description=about, epilog=_DIAGNOSE_EXAMPLES
    )
    _add_config_keys(diagnose)

    about = "say how a model differs from measured data, or from the true system"
    compare = commands.add_parser(
        "compare", help=about, description=about, epilog=_COMPARE_EXAMPLES
    )
    _add_config_keys(compare, required=False)
    _add_comparison_keys(compare)

    for command in (run, diagnose):
        command.add_argument(
            "--checkpoint",
            metavar="FILE",
            help="keep the run so far in this .npz file; the same command then finishes it",
        )
    for command in (run, diagnose, compare):
        command.add_argument("--device", help="where to run: cpu (default), cuda, cuda:1, ...")
        command.add_argument(
            "--out", metavar="DIR", help="the folder to save the results and their plots in"
        )
        command.add_argument(
            "--json", action="store_true", help="print one JSON object, and no table"
        )

    about = "report this machine, and run each engine on each device against known answers"
    check = commands.add_parser("check", help=about, description=about)
    check.add_argument("--device", help="only this one: cpu, cuda, cuda:1, ... (default: all)")
    check.add_argument("--json", action="store_true", help="print JSON, for a bug report")
    check.set_defaults(check=True)
    return parser


def _add_comparison_keys(compare: argparse.ArgumentParser) -> None:
    compare.set_defaults(job="compare")
    add = compare.add_argument
    add(
        "data",
        metavar="DATA",
        help="a file with a sample in each row, or the true system, named as MODEL is",
    )
    add(
        "--data-dt",
        metavar="DT",
        type=float,
        help="the time between samples, if no column gives it",
    )
    add(
        "--observe",
        metavar="WHAT",
        type=_observed,
        help="the model's variables that were measured, as in 0,2; or a function, FILE.py:NAME",
    )
    add("--step", type=float, help="between a map and a flow, the time that a step stands for")


def _observed(text: str) -> str | list[int]:
    indices = [index.strip() for index in text.split(",")]
    return [int(index) for index in indices] if all(map(str.isdecimal, indices)) else text


def _add_config_keys(command: argparse.ArgumentParser, required: bool = True) -> None:
    add = command.add_argument
    add(
        "system",
        metavar="MODEL",
        help="FILE.py:NAME, a class, module or function in a file, which is run; or one of "
        + ", ".join(name for name in systems.__all__ if name != "Hamiltonian"),
    )
    add(
        "--x0",
        metavar="STARTS",
        required=required,
        help="one start, as in 1,1,1; several, as in '1,1,1; 2,2,2'; or a file with a start in "
        "each row: .npy, .npz, .pt, .mat, or text such as CSV",
    )
    add(
        "--duration",
        metavar="T",
        type=float,
        required=required,
        help="the time to average over, or the steps of a map",
    )
    add(
        "--weights",
        metavar="FILE",
        help="a state dict, a checkpoint or safetensors; FILE:KEY picks one set of weights",
    )
    add(
        "--arg",
        metavar="NAME=VALUE",
        dest="args",
        type=_argument,
        action="append",
        help="an argument of the constructor or function, as in width=64; may be repeated",
    )
    add("--map", action="store_true", help="the model gives the next state, not a derivative")
    add("--inputs", metavar="FILE", help="a row per step that drives the model; implies --map")
    add("--rows", help="members (x0's rows are run one by one) or system (they are one state)")
    add("-k", metavar="K", type=int, help="how many exponents (default: one for each variable)")
    add(
        "--transient",
        metavar="T",
        type=float,
        help="the time to settle first, which is not counted (default: a tenth of the duration)",
    )
    add("--t0", metavar="T0", type=float, help="the time at the start (default: 0)")
    add(
        "--seed",
        type=int,
        help="seeds the first tangent vectors, and the building of the model (default: 0)",
    )
    add(
        "--method",
        help="the solver, such as stiff (default: dopri5; dopri8 for --rtol below 1e-8; "
        "rk4 with --dt)",
    )
    add("--dt", type=float, help="a fixed step, or the longest step of an adaptive --method")
    add(
        "--rtol",
        type=float,
        help="the relative error allowed in a step (default: 1e-8, or 1e-5 in float32)",
    )
    add("--atol", type=float, help="an absolute error allowed beside that (default: 0)")
    add("--engine", help="fused (compiled), torchdiffeq, or auto for the faster of them (default)")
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
