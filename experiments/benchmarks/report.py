"""The results as Markdown, JSON and a plot."""

import json
import math
import os
import platform
import shlex
import subprocess
from collections import defaultdict
from contextlib import suppress
from importlib import metadata
from operator import itemgetter
from pathlib import Path

import torch
from matplotlib.figure import Figure

from experiments.benchmarks.tools import TOOLS, cores

VERSION = 1
HEADS = {
    "title": "Work",
    "tool": "Tool",
    "engine": "Engine",
    "warm_s": "Warm (s)",
    "step_us": "µs per step and member",
    "ratio": "torchcdm is this many times as fast",
    "most_ratio": "At the peer's worst size",
    "first_s": "First call (s)",
    "peak_mb": "Peak (MB)",
    "added_mb": "Above import (MB)",
    "short_gap": "Gap, short run",
    "long_gap": "Gap, timed run",
    "agrees": "Agrees",
    "error": "Largest error",
}
RACE = "tool warm_s step_us ratio first_s peak_mb short_gap long_gap agrees"
BEST = "tool step_us ratio most_ratio"
TABLES = {
    "peers": ("Against the peers", RACE),
    "eager": ("The torchdiffeq engine against odeint over vmap(jvp)", RACE),
    "accuracy": ("Error against time, with adaptive steps", "tool warm_s step_us error first_s"),
    "scaling": ("Ten times the work", "engine warm_s step_us peak_mb added_mb"),
    "build": ("Building a kernel, once another has been built", "engine first_s warm_s"),
    "wait": ("The first result in a new process, and the same call again", "engine first_s warm_s"),
}


def machine(device):
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
    facts = {
        "processor": processor.strip("\t: "),
        "cores": cores(),
        "vectors": torch.backends.cpu.get_cpu_capability(),
        "torch threads": torch.get_num_threads(),
        "device": torch.cuda.get_device_name(device) if device.startswith("cuda") else device,
        "system": platform.system(),
        "Python": platform.python_version(),
    }
    with suppress(OSError, IndexError):
        command = [*shlex.split(os.environ.get("CC") or "cc"), "--version"]
        facts["compiler"] = subprocess.run(command, capture_output=True, text=True).stdout
        facts["compiler"] = facts["compiler"].splitlines()[0]
    for package in ("torch", "jax", "numba", *(package for package, _ in TOOLS.values())):
        with suppress(metadata.PackageNotFoundError):
            facts[package] = metadata.version(package)
    return facts


def cell(row, key):
    value = row.get(key, "")
    if key == "title":
        value += "".join(f", {name} = {new}" for name, new in row["change"].items())
    if key == "tool" and "engine" in row:
        value += f" ({row['engine']})"
    if key == "tool" and row.get("share", 1) != 1:
        value += f" (on {100 * row['share']:.2g}% of the work)"
    if key == "warm_s" and key not in row:
        value = f"not run: {row['skipped']}" if "skipped" in row else f"FAILED: {row['failed']}"
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return value.replace("|", "\\|")


def markdown(rows, facts):
    lines = ["# Benchmarks", "", "; ".join(f"{key}: {value}" for key, value in facts.items())]
    lines += table("Each peer at its best", BEST, closest_races(rows))
    for study, (heading, names) in TABLES.items():
        lines += table(heading, names, [row for row in rows if row["study"] == study])
    return "\n".join(lines) + "\n"


def table(heading, names, rows):
    if not rows:
        return []
    keys = ["title", *names.split()]
    body = [[cell(row, key) for key in keys] for row in rows]
    lines = [[HEADS[key] for key in keys], ["---"] * len(keys), *body]
    return ["", f"## {heading}", "", *(f"| {' | '.join(line)} |" for line in lines)]


def closest_races(rows):
    """For each case and peer, the variant in which torchcdm's lead is the least."""
    races = defaultdict(list)
    for row in rows:
        if row["study"] == "peers" and "ratio" in row:
            races[row["case"], row["tool"]].append(row)
    ranked = [sorted(race, key=itemgetter("ratio")) for race in races.values()]
    return [race[0] | {"most_ratio": race[-1]["ratio"]} for race in ranked]


def plot(rows):
    """Each tool's error against its time for the whole work. A star marks its defaults."""
    figure = Figure(figsize=(6, 4), layout="constrained")
    ax = figure.subplots()
    for number, tool in enumerate(TOOLS):
        own = [row for row in rows if row["tool"] == tool]
        for default, style, size in ((False, "o-", 4), (True, "*", 14)):
            chosen = [row for row in own if (row["work"]["tolerance"] is None) == default]
            if chosen:
                points = [(row["warm_s"] / row["share"], row["error"]) for row in chosen]
                looks = {"color": f"C{number}", "ms": size, "label": tool if default else None}
                ax.loglog(*zip(*points, strict=True), style, **looks)
    ax.set(xlabel="warm time (s)", ylabel="largest error in an exponent")
    low, high = (math.log10(limit) for limit in ax.get_xlim())
    ax.set_xlim(10 ** math.floor(low), 10 ** math.ceil(high))
    ax.tick_params(which="minor", labelbottom=False)
    ax.set_title(rows[0]["title"], parse_math=False)
    ax.legend(title="stars: default settings")
    return figure


def strict(value):
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def save(folder, rows, facts):
    """No file appears half written."""
    folder.mkdir(parents=True, exist_ok=True)
    draft = folder / f".{os.getpid()}.partial"
    record = strict({"version": VERSION, "conditions": facts, "rows": rows})
    for name, text in (("json", json.dumps(record, indent=1)), ("md", markdown(rows, facts))):
        draft.write_text(text, "utf-8")
        draft.replace(folder / f"benchmarks.{name}")
    if errors := [row for row in rows if "error" in row]:
        plot(errors).savefig(draft, format="png", dpi=150)
        draft.replace(folder / "accuracy.png")
