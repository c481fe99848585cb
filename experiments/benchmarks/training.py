"""Time each penalty, forward plus backward, against a plain `odeint` of the same network.

A tanh network 8-128-128-8, 256 states, float32, and 20 RK4 steps.
"""

import argparse
import statistics
import time

import torch
from torch import nn
from torchdiffeq import odeint

import torchcdm as cdm

STEPS, DT = 20, 0.05
SPAN = {"horizon": STEPS * DT, "dt": DT}
PENALTIES = [
    ("spectrum", SPAN | {"k": 1}),
    ("spectrum", SPAN | {"k": 8}),
    ("ftle", SPAN),
    ("ftle", SPAN | {"probes": 1}),
    ("stretch", {}),
    ("stretch", {"probes": 1}),
    ("contraction", {}),
    ("transverse", {}),
    ("volume", {}),
    ("volume", {"probes": 2}),
]


def measure(repeats, clock, penalties=PENALTIES):
    """The median seconds of a step. The jobs take turns, so a busy machine slows them alike."""
    torch.manual_seed(0)
    layers = [nn.Linear(8, 128), nn.Tanh(), nn.Linear(128, 128), nn.Tanh(), nn.Linear(128, 8)]
    model, x, t = nn.Sequential(*layers), torch.randn(256, 8), DT * torch.arange(STEPS + 1)
    jobs = {
        "odeint": lambda x: odeint(lambda _, y: model(y), x, t, method="rk4")[-1].square().sum()
    }
    for penalty, options in penalties:
        shown = [f"{key}={value}" for key, value in options.items() if key not in SPAN]
        jobs[" ".join([penalty, *shown])] = cdm.StabilityRegularizer(model, penalty, **options)
    seconds = {name: [] for name in jobs}
    for _ in range(2 + repeats):
        for name, loss in jobs.items():
            model.zero_grad()
            began = clock()
            loss(x).backward()
            seconds[name].append(clock() - began)
    return {name: statistics.median(times[2:]) for name, times in seconds.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.training", None, __doc__)
    parser.add_argument("--repeats", type=int, default=15, help="(%(default)s)")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    options = parser.parse_args(arguments)
    if options.repeats < 1:
        parser.error(f"--repeats must be at least 1, but is {options.repeats}.")
    seconds = measure(options.repeats, time.process_time if options.cpu_time else time.perf_counter)
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads\n")
    print("| Forward and backward | ms | Times odeint |\n|---|---|---|")
    for name, value in seconds.items():
        print(f"| {name} | {1000 * value:.1f} | {value / seconds['odeint']:.2f} |")


if __name__ == "__main__":
    main()
