"""Two processes over loopback, against one process on the joined batch.

This file is also the script that each process runs.
"""

import itertools
import os
import socket
import subprocess
import sys
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel

import torchcdm as cdm

OPTIONS = {
    "stretch": {},
    "contraction": {"target": -2.0},
    "transverse": {"target": -2.0},
    "volume": {},
    "ftle": {"target": -2.0, "horizon": 0.2, "dt": 0.1},
    "spectrum": {"k": 2, "horizon": 34},  # Of a map, in more than one segment.
}
CASES = [
    *itertools.product(OPTIONS, ["inside", "alone"]),
    *itertools.product(
        ["volume", "spectrum"], ["after", "before", "unused", "accumulated", "closure"]
    ),
]


class Both(nn.Module):
    def __init__(self, model, regularizer):
        super().__init__()
        self.model, self.regularizer = model, regularizer

    def forward(self, x):
        return self.model(x).square().mean() + self.regularizer(x)


def gradients(penalty, arrangement, wrap, rows):
    """Those of the second step, by when a reduction left unfinished would have raised."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 6), nn.Tanh(), nn.Linear(6, 3)).double()
    x = torch.randn(8, 3, dtype=torch.float64)[rows]
    options = {"find_unused_parameters": arrangement == "unused"}
    field = model if arrangement == "inside" else wrap(model, **options)
    marked = (lambda x: field(x)) if arrangement == "closure" else field
    marked = cdm.Map(marked) if penalty == "spectrum" else marked
    regularizer = cdm.StabilityRegularizer(marked, penalty, **OPTIONS[penalty])
    whole = wrap(Both(model, regularizer)) if arrangement == "inside" else None
    for _ in range(2):
        model.zero_grad()
        if arrangement == "accumulated":
            with getattr(field, "no_sync", torch.enable_grad)():
                regularizer(2 * x).backward()
        if arrangement == "inside":
            loss = whole(x)
        elif arrangement == "before":
            loss = regularizer(x) + field(x).square().mean()
        elif arrangement in ("after", "unused"):
            loss = field(x).square().mean() + regularizer(x)
        else:
            loss = regularizer(x)
        loss.backward()
    return [weight.grad for weight in model.parameters()]


@pytest.mark.skipif(not distributed.is_available(), reason="torch was built without it")
def test_two_processes_give_the_gradients_of_one_on_the_joined_batch(tmp_path):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    settings = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    workers = [
        subprocess.Popen([sys.executable, __file__, str(rank), str(tmp_path)], env=settings)
        for rank in (0, 1)
    ]
    try:
        expected = {str(case): gradients(*case, lambda m, **_: m, slice(8)) for case in CASES}
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in (0, 1):
        torch.testing.assert_close(torch.load(tmp_path / f"{rank}.pt"), expected)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=200), world_size=2, rank=rank
    )
    half = slice(4 * rank, 4 * rank + 4)
    found = {str(case): gradients(*case, DistributedDataParallel, half) for case in CASES}
    torch.save(found, f"{folder}/{rank}.pt")
    distributed.destroy_process_group()
