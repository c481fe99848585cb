"""Time the instant penalties, forward plus backward, beside the same losses written by hand.

One version by hand makes a backward pass for each row of A, and the other batches those passes.
"""

import argparse
import statistics
import time
from functools import partial
from itertools import pairwise

import torch
from torch import nn

import torchcdm as cdm

NETWORKS = [  # Widths, activation and states.
    ((3, 16, 3), nn.Tanh, 8),
    ((3, 64, 64, 3), nn.Tanh, 64),
    ((3, 50, 50, 3), nn.SiLU, 256),
    ((8, 128, 128, 8), nn.Tanh, 256),
]
PENALTIES = ("stretch", "volume", "jacobian", "contraction", "transverse")
STEPS_IN_A_TURN = 10
FAR_BELOW = -100  # Any eigenvalue of these networks.


def row_by_row(f, x):
    return torch.stack([torch.autograd.grad(y.sum(), x, create_graph=True)[0] for y in f.T], 1)


def batched(f, x):
    axes = torch.eye(x.shape[1])[:, None].expand(-1, len(x), -1)
    rows = torch.autograd.grad(f, x, axes, create_graph=True, is_grads_batched=True)[0]
    return rows.transpose(0, 1)


def by_hand(jacobian, model, penalty, x):
    x = x.detach().requires_grad_()
    f = model(x)
    A = jacobian(f, x)
    if penalty == "volume":
        return A.diagonal(0, 1, 2).sum(1).square().mean()
    if penalty == "jacobian":
        return A.square().sum((1, 2)).mean()
    symmetric = (A + A.mT) / 2
    if penalty == "stretch":
        return symmetric.square().sum((1, 2)).mean()
    if penalty == "transverse":
        heading = f / f.norm(dim=1, keepdim=True)
        along = heading[:, :, None] * heading[:, None]
        across = torch.eye(x.shape[1]) - along
        symmetric = across @ symmetric @ across + FAR_BELOW * along
    return torch.linalg.eigvalsh(symmetric)[:, -1].relu().mean()


def losses(widths, activation, penalty):
    """The library's and the two by hand, on one new network."""
    layers = [part for sizes in pairwise(widths) for part in (nn.Linear(*sizes), activation())]
    model = nn.Sequential(*layers[:-1])
    hands = [partial(by_hand, jacobian, model, penalty) for jacobian in (row_by_row, batched)]
    return model, [cdm.StabilityRegularizer(model, penalty), *hands]


def measure(widths, activation, states, penalty, turns):
    """The median seconds of each loss. They take turns, so a busy machine slows them alike."""
    model, jobs = losses(widths, activation, penalty)
    x, seconds = torch.randn(states, widths[0]), [[] for _ in jobs]
    for _ in range(turns):
        for loss, times in zip(jobs, seconds, strict=True):
            for _ in range(STEPS_IN_A_TURN):
                model.zero_grad()
                began = time.thread_time()
                loss(x).backward()
                times.append(time.thread_time() - began)
    return [statistics.median(times) for times in seconds]


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.instant", None, __doc__)
    parser.add_argument("--turns", type=int, default=5, help="(%(default)s)")
    options = parser.parse_args(arguments)
    if options.turns < 1:
        parser.error(f"--turns must be at least 1, but is {options.turns}.")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print("| Network | States | Penalty | ms | Times row by row | Times batched |")
    print("|---|---|---|---|---|---|")
    for widths, activation, states in NETWORKS:
        name = f"{activation.__name__} {'-'.join(map(str, widths))}"
        for penalty in PENALTIES:
            own, *hands = measure(widths, activation, states, penalty, options.turns)
            ratios = " | ".join(f"{own / hand:.2f}" for hand in hands)
            print(f"| {name} | {states} | {penalty} | {1000 * own:.1f} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
