"""Count how often each score of `compare` agrees, over seeded comparisons whose answer is known."""

import argparse
from collections import Counter

import torch

import torchcdm as cdm

LORENZ, DURATION, DT = cdm.systems.Lorenz(), 150, 0.03
SCORES = ("spectrum", "distribution", "power", "valid_time", "jacobian")


def copy(t, x):
    """It rounds differently, so its orbits soon have nothing in common with the original's."""
    return LORENZ(t, 3 * x / 3) * 3 / 3


def faster(t, x):
    return 1.3 * LORENZ(t, x)


def measured(start):
    times = DT * torch.arange(round(1.1 * DURATION / DT), dtype=torch.float64)
    return cdm.Series(cdm.trajectory(LORENZ, start, times).x[times > DURATION / 10], DT)


CASES = {
    "Lorenz against itself": (copy, lambda start: LORENZ),
    "Lorenz against its data": (LORENZ, measured),
    "30% faster": (faster, lambda start: LORENZ),
}


def agreements(model, reference, runs):
    counts = Counter()
    for seed in range(runs):
        generator = torch.Generator().manual_seed(seed)
        start, other = 5 * torch.randn(2, 3, generator=generator, dtype=torch.float64)
        result = cdm.compare(
            model, reference(other), start, DURATION, transient=50, seed=seed, progress=False
        )
        counts.update({name: int(score.agrees) for name, score in result.scores.items()})
    return counts


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m experiments.verdicts.comparisons", None, __doc__)
    parser.add_argument("--runs", type=int, default=100, help="of each case (%(default)s)")
    options = parser.parse_args(arguments)
    print(f"| Case | {' | '.join(SCORES)} |\n|{'---|' * (len(SCORES) + 1)}")
    for name, case in CASES.items():
        counts = agreements(*case, options.runs)
        print(f"| {name} | {' | '.join(str(counts.get(s, '')) for s in SCORES)} |", flush=True)


if __name__ == "__main__":
    main()
