"""`torchcdm check`: report this machine, and try each engine on each device."""

import json
import math
import time
from dataclasses import asdict, dataclass, field
from itertools import product
from typing import Literal

import torch

from torchcdm.analysis.progress import progress_bar
from torchcdm.cli.check import cases, machine
from torchcdm.cli.check.cases import TOLERANCE, Bench, Case
from torchcdm.compiler import Unfusable
from torchcdm.errors import held_warnings
from torchcdm.fields.layout import widest

__all__ = ["Findings", "run_check"]

_ENGINES = ("fused", "torchdiffeq")
_VERSION = 1  # Of the JSON.
_LONGEST_NOTE = 400

Outcome = Literal["passed", "wrong", "failed", "unavailable"]


@dataclass
class Trial:
    """One case on one engine and device. The first call includes any build or capture."""

    device: str
    engine: str
    case: str
    dtype: str
    outcome: Outcome = "failed"
    error: float | None = None
    first_seconds: float | None = None
    second_seconds: float | None = None
    notes: list[str] = field(default_factory=list)  # Warnings, and why it did not run.

    def cells(self) -> list[str]:
        numbers = (self.error, ".0e"), (self.first_seconds, ".2f"), (self.second_seconds, ".3f")
        shown = ["" if value is None else format(value, spec) for value, spec in numbers]
        return [self.device, self.engine, self.case, self.dtype, self.outcome, *shown]


@dataclass(frozen=True)
class Findings:
    versions: dict[str, str]
    tools: dict[str, str]
    devices: dict[str, str]
    trials: list[Trial]

    @property
    def passed(self) -> bool:
        return all(trial.outcome in ("passed", "unavailable") for trial in self.trials)

    def as_json(self) -> str:
        return json.dumps({"version": _VERSION, "passed": self.passed, **asdict(self)}, indent=2)

    def __str__(self) -> str:
        facts = [list(pair) for pair in (self.versions | self.tools | self.devices).items()]
        heads = ["device", "engine", "case", "dtype", "outcome", "error", "first, s", "second, s"]
        notes = dict.fromkeys(
            f"{trial.device}, {trial.engine}: {note}"
            for trial in self.trials
            for note in trial.notes
        )
        ending = "Every engine that can run here gave the known answers."
        if not self.passed:
            ending = (
                "Some checks did not pass. Please report the output of `torchcdm check --json`."
            )
        table = _aligned([heads, *(trial.cells() for trial in self.trials)])
        return "\n\n".join(filter(None, [_aligned(facts), table, "\n".join(notes), ending]))


def run_check(only: torch.device | None = None) -> Findings:
    devices = machine.devices() if only is None else [only]
    planned, trials = list(product(devices, _ENGINES, cases.CASES)), []
    with progress_bar(None, "Check") as tick:
        for device, engine, case in planned:
            trials.append(_try(device, engine, case))
            tick(len(trials) / len(planned))
    described = {str(device): machine.describe(device) for device in devices}
    return Findings(machine.versions(), machine.tools(), described, trials)


def _try(device: torch.device, engine: str, case: Case) -> Trial:
    dtype = case.dtype if widest(device) == torch.float64 else torch.float32
    trial = Trial(str(device), engine, case.name, str(dtype).removeprefix("torch."))

    def run() -> tuple[float, float]:
        """The error, whose copy to the host waits for the device, and the seconds."""
        bench = Bench(device, dtype, engine, torch.Generator().manual_seed(0))
        began = time.perf_counter()
        return float(case.errors(bench).abs().max()), round(time.perf_counter() - began, 4)

    with held_warnings() as warnings:
        try:
            first_error, trial.first_seconds = run()
            second_error, trial.second_seconds = run()
        except Exception as error:  # Whatever goes wrong is what the report is for.
            reason = error.__cause__
            if isinstance(reason, Unfusable) and not reason.fault:
                trial.outcome = "unavailable"
            warnings.append(str(reason) if isinstance(reason, Unfusable) else repr(error))
        else:
            errors = first_error, second_error
            trial.outcome = "passed" if all(error <= TOLERANCE for error in errors) else "wrong"
            trial.error = max(errors) if all(map(math.isfinite, errors)) else None
    trial.notes = [note[:_LONGEST_NOTE] for note in dict.fromkeys(warnings)]
    return trial


def _aligned(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
