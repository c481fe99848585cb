"""Measure one tool on one piece of work, in a process of its own with empty caches."""

import importlib
import json
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np

from experiments.benchmarks.work import Work

SHORT = 40  # Steps of the run that is too short for chaos to part the tools' orbits.


def measure(tool, work, frame, *, repeats, short, primed, timeout):
    """The times, the memory and the answers. Raises RuntimeError if the tool fails."""
    job = {"tool": tool, "work": asdict(work), "repeats": repeats, "short": short, "primed": primed}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.json").write_text(json.dumps(job), "utf-8")
        np.save(Path(folder, "frame.npy"), frame)
        caches = ("XDG_CACHE_HOME", "TORCHINDUCTOR_CACHE_DIR", "NUMBA_CACHE_DIR")
        variables = {name: str(Path(folder, name)) for name in caches}
        paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
        variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
        try:
            done = subprocess.run(
                [sys.executable, "-m", __name__, folder],
                cwd=folder,  # JiTCODE's build would read this project's pyproject.toml.
                env=os.environ | variables,
                capture_output=True,
                text=True,
                timeout=timeout,
            )
        except subprocess.TimeoutExpired:
            raise RuntimeError(f"it did not finish in {timeout:g} s") from None
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            last = done.stderr.strip().splitlines()[-1:]
            raise RuntimeError(last[0] if last else f"exit status {done.returncode}")
        if tool == "torchcdm":
            print(done.stderr, end="", file=sys.stderr)  # Such as why it left the fused engine.
        with np.load(Path(folder, "result.npz")) as result:
            return {name: a if a.ndim else a.item() for name, a in result.items()}


def peak_megabytes():
    """The most that this process has had in RAM. getrusage would count its parent's too."""
    status = Path("/proc/self/status")
    if not status.exists():
        return np.nan
    return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def main(folder):
    job = json.loads((folder / "job.json").read_text("utf-8"))
    work, frame = Work(**job["work"]), np.load(folder / "frame.npy")
    adapter = importlib.import_module(f"experiments.benchmarks.tools.{job['tool']}")
    if job["primed"]:  # Another field pays for what a process does only once.
        adapter.prepare(Work("lorenz", 10, engine=work.engine, device=work.device), np.eye(3))(10)
    idle, began = peak_megabytes(), time.perf_counter()
    run = adapter.prepare(work, frame)
    result = run(work.steps)
    first, warm = time.perf_counter() - began, []
    for _ in range(job["repeats"]):
        began = time.perf_counter()
        run(work.steps)
        warm.append(time.perf_counter() - began)
    peak = peak_megabytes()
    result |= {"first_s": first, "warm_s": min(warm), "peak_mb": peak, "added_mb": peak - idle}
    if job["short"]:
        if "engine" in result:  # Check the engine that was timed, which so short a run would skip.
            run = adapter.prepare(replace(work, engine=result["engine"]), frame)
        result["short"] = run(min(SHORT, work.steps))["exponents"]
    np.savez(folder / "result.npz", **result)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
