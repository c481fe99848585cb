"""Diagnose every case, and count the verdicts and the error bars that are right."""

import random
import warnings
from dataclasses import dataclass

import torch

import torchcdm as cdm
from experiments.verdicts.families import FAMILIES

# A standard error does not cover the solver's own error, so an exponent that is exact but for
# that counts as covered. This is a fraction of the largest exponent's size, or of 1/duration.
SOLVER_ERROR = {torch.float64: 1e-6, torch.float32: 1e-4}


@dataclass(frozen=True)
class Outcome:
    family: str
    kind: str
    truth: str
    report: cdm.Report
    sound: bool
    warnings: list[str]
    covered: list[bool]  # For each exponent that is known.


def diagnose(name, seed, draw):
    """Draws take turns in the two precisions. In every second pair the units are odd."""
    rng = random.Random(f"{name} {seed} {draw}")
    kind, build = FAMILIES[name]
    case, dtype = build(rng), (torch.float64, torch.float32)[draw % 2]
    odd = draw // 2 % 2
    common = rng.uniform(-6, 6)
    units = [10 ** (odd * (common + rng.uniform(-1, 1))) for _ in case.start]
    units = torch.tensor(units, dtype=dtype)
    second = 1 if case.is_map else 10 ** (odd * rng.uniform(-6, 6))

    def flow(t, x):
        return case.field(t / second, x / units) * units / second

    field = flow
    if case.inputs is not None:
        field = cdm.Map(lambda u, x: case.field(u, x / units) * units, case.inputs.to(dtype))
    elif case.is_map:
        field = cdm.Map(lambda x: case.field(x / units) * units)

    start = torch.tensor(case.start, dtype=dtype) * units
    with warnings.catch_warnings(record=True, action="always") as caught:
        report = cdm.diagnose(field, start, case.duration * second, k=case.k, progress=False)
    known = torch.tensor(case.exponents, dtype=torch.float64)
    found, stderr = (
        v.double() * second for v in (report.spectrum.exponents, report.spectrum.stderr)
    )
    allowed = 2 * stderr + SOLVER_ERROR[dtype] * max(found.abs().max(), 1 / case.duration)
    covered = (found[: len(known)] - known).abs() <= allowed[: len(known)]
    messages = [str(warning.message) for warning in caught]
    sound = case.sound or dtype == torch.float64
    return Outcome(name, kind, case.verdict, report, sound, messages, covered.tolist())


def score(outcomes):
    verdicts = [(outcome.report.verdict, outcome.truth) for outcome in outcomes]
    covered = [each for outcome in outcomes for each in outcome.covered]
    return {
        "cases": len(outcomes),
        "right": sum(verdict == truth for verdict, truth in verdicts),
        "undecided": sum(verdict == "undecided" for verdict, _ in verdicts),
        "wrong": sum(verdict not in (truth, "undecided") for verdict, truth in verdicts),
        "sound runs that warned": sum(o.sound and bool(o.warnings) for o in outcomes),
        "unsound runs": sum(not outcome.sound for outcome in outcomes),
        "unsound runs that warned": sum(not o.sound and bool(o.warnings) for o in outcomes),
        "known exponents": len(covered),
        "covered": sum(covered),
        "runs with known exponents": sum(bool(outcome.covered) for outcome in outcomes),
        "runs with all covered": sum(bool(o.covered) and all(o.covered) for o in outcomes),
    }


def run(seed, draws):
    outcomes = [diagnose(name, seed, draw) for name in FAMILIES for draw in range(draws)]
    kinds = dict.fromkeys(outcome.kind for outcome in outcomes)
    rows = {kind: score([o for o in outcomes if o.kind == kind]) for kind in kinds}
    rows["all"] = score(outcomes)
    counts = {name: [row[name] for row in rows.values()] for name in rows["all"]}
    return None, {"kind": list(rows), **counts}
