"""Time forward, backward and Adam's step for the `spectrum` penalty, here and under `jax.jit`."""

import argparse
import statistics
import time

import numpy as np
import torch

import torchcdm as cdm
from experiments.benchmarks.steps.models import CASES, LEARNING_RATE, STEPS, TARGET

WARM_UP = 5  # The regulariser compiles on its third call.
STEPS_IN_A_TURN = 20
# The two gradients must agree within this share of their norm. Both are sums in float32.
AGREEMENT = 1e-2


class Trainer:
    def __init__(self, case):
        field = case.model if case.dt else cdm.Map(case.model, inputs=case.inputs)
        span = {"horizon": STEPS * case.dt, "dt": case.dt} if case.dt else {"horizon": STEPS}
        self.penalty = cdm.StabilityRegularizer(field, "spectrum", target=TARGET, k=case.k, **span)
        self.optimizer = torch.optim.Adam(case.model.parameters(), LEARNING_RATE)
        self.states = case.states

    def step(self):
        self.optimizer.zero_grad()
        self.penalty(self.states).backward()
        self.optimizer.step()


def gradient_error(case, ours, theirs):
    """From the same weights and the same first frame, as a share of the gradient's norm."""
    import jax

    for _ in range(WARM_UP):
        torch.manual_seed(0)
        found = torch.autograd.grad(ours.penalty(case.states), list(case.model.parameters()))
    torch.manual_seed(0)
    frame = torch.linalg.qr(torch.randn(case.states.shape[1], case.k)).Q
    expected = jax.grad(theirs.loss)(theirs.weights, frame.T.numpy())
    found, expected = (np.concatenate([np.ravel(g) for g in each]) for each in (found, expected))
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def seconds_per_step(trainers, turns):
    """The median over turns. The trainers take turns, so a drifting machine slows them alike."""
    seconds = {name: [] for name in trainers}
    for trainer in trainers.values():
        for _ in range(WARM_UP):
            trainer.step()
    for _ in range(turns):
        for name, trainer in trainers.items():
            began = time.perf_counter()
            for _ in range(STEPS_IN_A_TURN):
                trainer.step()
            seconds[name].append((time.perf_counter() - began) / STEPS_IN_A_TURN)
    return {name: statistics.median(times) for name, times in seconds.items()}


def row(name, turns):
    """JAX gets the faster of two ways to orthonormalise."""
    from experiments.benchmarks.steps import peer

    torch.manual_seed(0)
    case = CASES[name]()
    factors = [peer.householder, *([peer.gram_schmidt] if case.k <= 4 else [])]
    theirs = {(f, c): peer.Trainer(name, case, f, c) for f in factors for c in (False, True)}
    ours = Trainer(case)
    error = gradient_error(case, ours, theirs[peer.householder, False])
    if not error < AGREEMENT:
        raise SystemExit(f"{case.title}: the gradients differ by {error:.1e} of their norm.")
    seconds = seconds_per_step({"torchcdm": ours, **theirs}, turns)
    plain, checkpointed = (min(seconds[f, c] for f in factors) for c in (False, True))
    times = " | ".join(f"{1000 * s:.1f}" for s in (seconds["torchcdm"], plain, checkpointed))
    return f"| {case.title} | {times} | {min(plain, checkpointed) / seconds['torchcdm']:.1f} |"


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.steps", None, __doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--turns", type=int, default=7, help="(%(default)s)")
    options = parser.parse_args(arguments)
    if options.turns < 1:
        parser.error(f"--turns must be at least 1, but is {options.turns}.")
    print("| Work | torchcdm (ms) | JAX (ms) | With `jax.checkpoint` (ms) | Times as fast |")
    print("|---|---|---|---|---|")
    for name in options.cases:
        print(row(name, options.turns), flush=True)


if __name__ == "__main__":
    main()
