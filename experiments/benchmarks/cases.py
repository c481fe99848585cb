"""Read the cases of a config, and run each with its tools, one after another."""

import tomllib
from dataclasses import asdict, dataclass, fields, replace
from importlib.util import find_spec

from experiments.benchmarks.checks import Cycle, compare, falling
from experiments.benchmarks.tools import ON_ANY_DEVICE, TOOLS
from experiments.benchmarks.tools.torchcdm import first_frame
from experiments.benchmarks.work import MAPS, SYSTEMS, Work
from experiments.benchmarks.worker import measure

VERSION = 1
STUDIES = ("peers", "eager", "accuracy", "scaling", "build", "wait")


@dataclass(frozen=True)
class Case:
    name: str
    study: str
    title: str
    work: Work
    peers: dict[str, float]  # The share of the work that each one does.
    vary: list[dict]  # Changes to the work, each measured in its turn.


def read(path):
    settings = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    if (version := settings.pop("version", VERSION)) != VERSION:
        raise ValueError(f"it has version {version!r}, but this checkout reads version {VERSION}.")
    known("study", settings, STUDIES)
    cases = []
    for study, tables in settings.items():
        for name, table in tables.items():
            title, peers = table.pop("title", name), table.pop("peers", {})
            vary = table.pop("vary", [{}])
            for keys in (table, *vary):
                known(f"key of {study}.{name}", keys, [field.name for field in fields(Work)])
            work = Work(**table)
            known("system", [work.system], SYSTEMS)
            able = [tool for tool, (_, systems) in TOOLS.items() if work.system in systems]
            known(f"peer for {work.system}", peers, [tool for tool in able if tool != "torchcdm"])
            cases.append(Case(f"{study}.{name}", study, title, work, peers, vary))
    return cases


def known(kind, names, valid):
    for name in names:
        if name not in valid:
            raise ValueError(f"{name!r} is not a known {kind}. The choices are {', '.join(valid)}.")


def run(case, tools, *, scale, device, repeats, timeout):
    """Yield a row for each variant and tool. A tool that cannot run gets a row that says why."""
    base, cycle = replace(case.work, device=device), None
    if case.study == "accuracy":  # A step is then one period.
        cycle = Cycle(base.rho)
        base = replace(base, dt=cycle.period, start=cycle.start.tolist(), adaptive=True)
    compared = bool(case.peers) and cycle is None
    options = {"repeats": repeats, "timeout": timeout, "primed": case.study == "build"}
    for change in case.vary:
        whole, ours = replace(base, **change).shortened(scale), None
        frame = first_frame(whole)
        for tool, share in ({"torchcdm": 1} | case.peers).items():
            if tool not in tools:
                continue
            work = part(whole, share)
            row = {"case": case.name, "study": case.study, "title": case.title, "tool": tool}
            row |= {"change": change, "work": asdict(work)}
            if reason := obstacle(tool, work):
                yield row | {"skipped": reason}
                continue
            try:
                result = measure(tool, work, frame, short=compared, **options)
            except RuntimeError as error:
                yield row | {"failed": str(error)}
                continue
            row |= {key: value for key, value in result.items() if isinstance(value, float | str)}
            row["share"] = work.steps * work.batch / (whole.steps * whole.batch)
            row["step_us"] = 1e6 * result["warm_s"] / (work.steps * work.batch)
            row["exponents"] = falling(result["exponents"]).mean(0)[:8].tolist()
            if cycle:
                own = result.get("frame", frame)
                row["error"] = cycle.error(result["exponents"], own, work.steps)
            elif tool == "torchcdm":
                ours = result
            elif ours:
                row["ratio"] = result["warm_s"] / row["share"] / ours["warm_s"]
                same = tool == "odeint" or work.system in MAPS
                row |= compare(ours, result, whole, work.steps, same)
            yield row


def part(work, share):
    """A slow peer takes some of the members, or some of the steps of a single orbit."""
    if work.batch > 1:
        return replace(work, batch=max(1, round(share * work.batch)))
    return work.shortened(share)


def obstacle(tool, work):
    needs = [TOOLS[tool][0], *["diffrax"] * (tool == "lyapax" and work.adaptive)]
    if missing := [package for package in needs if not find_spec(package)]:
        return f"{missing[0]} is not installed"
    if work.device != "cpu" and tool not in ON_ANY_DEVICE:
        return "it runs only on the CPU"
    return None
