"""The jobs whose files are kept in `first_release.zip`, as commit c70491c wrote them.

To write the archive again, put a checkout of that commit on PYTHONPATH and run this file. A sweep
folder knows a branching field by its code too, so any edit to such a field calls for that.
"""

import json
import math
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch
from torch import nn

import torchcdm as cdm

ARCHIVE = Path(__file__).with_suffix(".zip")
ENGINES = ("fused", "torchdiffeq")


def with_exact_weights(module):
    """Weights that are the same on every machine."""
    for parameter in module.parameters():
        values = (torch.arange(parameter.numel()) * 7 % 11 - 5) / 8
        parameter.data.copy_(values.view_as(parameter))
    return module


def mlp():
    return with_exact_weights(nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2)).double())


def inputs(*shape):
    return (torch.arange(math.prod(shape)).view(shape) * 5 % 7 - 3) / 4


def driven_rnn():
    return cdm.Map(with_exact_weights(nn.RNNCell(1, 2).double()), inputs=inputs(40, 1).double())


def pendulum(t, state, gravity=1.0):
    angle, speed = state
    return speed, -gravity * angle.sin() - speed / 4 + t.cos()


def branching(x, rate=1.0):
    return -rate * x if x[0] > 0 else -2 * rate * x


def spectral(x, rate=1.0):
    return -rate * torch.fft.irfft(torch.fft.rfft(x) * torch.tensor([1.0, 2.0]), 2)


def explosive(x, rate=1.0):
    return rate * x**2


@dataclass(frozen=True)
class Job:
    """A run that was stopped after `duration`, and a sweep of two chunks that lacks the second."""

    field: Callable
    x0: object
    duration: float
    grid: dict
    options: dict = field(default_factory=dict)
    params: dict | None = None
    engines: tuple = ENGINES
    tolerance: float = 1e-10  # Between a run that was interrupted and one that was not.

    def run(self, engine, pieces=1):
        options = {"transient": self.duration, "params": self.params, **self.options}
        duration = pieces * self.duration
        return cdm.lyapunov_spectrum(self.field(), self.x0, duration, engine=engine, **options)

    def sweep(self, out, **options):
        options = {"out": out, "chunk": 1, **self.options, **options}
        return cdm.sweep(self.field(), self.x0, self.duration, self.grid, **options)


LORENZ = (cdm.systems.Lorenz, [1.0, 1.0, 20.0], 0.1, {"rho": [20, 28]})
RATES = {"rate": [1, 2]}
FIXED = {"dt": 0.02}

JOBS = {
    "fixed": Job(*LORENZ, FIXED | {"seed": 3, "t0": 1, "k": 2}, params={"sigma": [8, 10]}),
    "adaptive": Job(*LORENZ, tolerance=1e-5),
    "tight": Job(*LORENZ, {"rtol": 1e-12}, tolerance=1e-9),
    "float32": Job(LORENZ[0], torch.tensor(LORENZ[1]), *LORENZ[2:], FIXED, tolerance=1e-4),
    "map": Job(cdm.systems.Henon, [0.1, 0.1], 8, {"a": [1.2, 1.4]}),
    "tuple": Job(
        lambda: pendulum,
        (torch.ones(1, dtype=torch.float64), torch.zeros(1, dtype=torch.float64)),
        0.1,
        {"gravity": [1, 2]},
        FIXED,
    ),
    "mlp": Job(mlp, [0.3, 0.7], 0.1, {"2.bias": [[0, 0], [0, 1]]}, FIXED),
    "rnn": Job(driven_rnn, [0.3, 0.7], 8, {"bias_hh": [[0, 0], [0, 1]]}),
    # These could not be compiled, so `auto` took torchdiffeq.
    "euler": Job(*LORENZ, FIXED | {"method": "euler"}, engines=("auto",)),
    "dopri8": Job(*LORENZ, {"method": "dopri8"}, engines=("auto",), tolerance=1e-5),
    "fft": Job(lambda: spectral, [0.3, 0.7], 0.1, RATES, FIXED, engines=("auto",)),
    "branching": Job(lambda: branching, [0.3, 0.7], 0.1, RATES, FIXED, engines=("auto",)),
}


class Gated(nn.Module):
    def __init__(self):
        super().__init__()
        self.net, self.limit = mlp(), 2.0

    def forward(self, t, x):
        return self.net(x) if x.abs().max() < self.limit else -x


def filled(x):
    out = torch.empty(2, dtype=x.dtype)
    out[0] = x[1]
    out[1] = -x[0]
    return out


def stepped(table):
    return cdm.Map(lambda i, x: float(table[i]) * x)


def recurrent(kind, *shape):
    return cdm.Map(with_exact_weights(kind(1, 2)), inputs=inputs(*shape))


POINT, POINTS = [0.3, 0.7], [[0.3, 0.7], [0.5, 0.1], [0.0, 0.2]]
HIDDEN = torch.zeros(3, 2)

# More kinds of field and start, for which only the description of a sweep is kept.
FIELDS = {
    "function": (lambda: lambda x: x.flip(-1) * 0.5 - x**3, POINTS),
    "one member at a time": (lambda: lambda x: torch.stack([x[1], -x[0].sin()]), POINTS),
    "forced": (cdm.systems.Duffing, POINT),
    "energy": (lambda: cdm.systems.Hamiltonian(lambda q, p: p**2 + q**4), POINT),
    "built-in energy": (cdm.systems.HenonHeiles, [0.0, 0.1, 0.3, 0.0]),
    "filled in place": (lambda: filled, POINT),
    "array": (lambda: lambda x: x * torch.from_numpy(np.array([1, 0.5])), POINT),
    "mlp": (mlp, POINTS),
    "mlp in float32": (lambda: mlp().float(), torch.tensor(POINTS)),
    "mlp that is cast": (lambda: mlp().float(), POINTS),
    "mlp as a map": (lambda: cdm.Map(mlp()), POINTS),
    "mlp by rows": (lambda: cdm.Field(mlp(), batched=False), POINTS),
    "layer norm": (lambda: nn.Sequential(mlp(), nn.LayerNorm(2), nn.GELU()).double(), POINTS),
    "rnn with shared inputs": (lambda: recurrent(nn.RNNCell, 9, 1), POINTS),
    "gru with own inputs": (lambda: recurrent(nn.GRUCell, 9, 3, 1), HIDDEN),
    "lstm": (lambda: recurrent(nn.LSTMCell, 9, 1), (HIDDEN, HIDDEN)),
    "rnn layer": (lambda: recurrent(nn.RNN, 9, 1), HIDDEN),
    "gru layer": (lambda: recurrent(nn.GRU, 9, 1), HIDDEN),
    "branching function": (lambda: branching, POINTS),
    "branching module": (Gated, POINT),
    "branching module that is cast": (lambda: Gated().float(), POINT),
    "forcing in Python": (lambda: lambda t, x: math.sin(t) - x, POINT),
    "table of steps": (lambda: stepped(np.arange(1, 9) / 8), POINT),
}


def describe_sweep(kind, folder):
    """The job that a sweep of this kind of field writes in its folder."""
    build, x0 = FIELDS[kind]
    made = build()
    options = {} if isinstance(made, cdm.Map) else {"dt": 1}
    cdm.sweep(made, x0, 2, {}, out=folder, engine="torchdiffeq", **options)
    with np.load(Path(folder, "job.npz")) as file:
        return json.loads(str(file["header"]))["job"]


def write_samples(root):
    for name, job in JOBS.items():
        for engine in job.engines:
            folder = root / f"{name}-{engine}"
            job.run(engine).save(folder / "half.npz")
            job.run(engine, pieces=2).save(folder / "whole.npz")
            job.sweep(folder / "sweep", engine=engine).save(folder / "swept.npz")
            max((folder / "sweep").glob("chunk-*")).unlink()
    cdm.lyapunov_spectrum(explosive, [[-1.0], [1.0]], 2).save(root / "one-failed.npz")
    cdm.lyapunov_spectrum(explosive, [1.0], 2).save(root / "all-failed.npz")

    report = cdm.diagnose(cdm.systems.Henon(), [[0.1, 0.1], [0.2, 0.1]], 200)
    (root / "report.pickle").write_bytes(pickle.dumps(report))
    (root / "report.json").write_text(json.dumps(report.to_dict()))
    (root / "tight.pickle").write_bytes(pickle.dumps(JOBS["tight"].run("fused")))
    torch.save(JOBS["tuple"].run("torchdiffeq"), root / "tuple.pt")
    vectors = cdm.covariant_vectors(cdm.systems.Henon(), [0.1, 0.1], [0, 1], transient=20)
    (root / "vectors.pickle").write_bytes(pickle.dumps(vectors))

    with tempfile.TemporaryDirectory() as scratch:
        jobs = {kind: describe_sweep(kind, Path(scratch, kind)) for kind in FIELDS}
    described = {"python": sys.implementation.cache_tag, "jobs": jobs}
    (root / "jobs.json").write_text(json.dumps(described, indent=1))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as root:
        write_samples(Path(root))
        shutil.make_archive(str(ARCHIVE.with_suffix("")), "zip", root)
