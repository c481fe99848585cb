"""FSDP2 with two processes over loopback, against one process on the joined batch.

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

import torchcdm as cdm

OPTIONS = {"contraction": {"target": -2.0}, "ftle": {"target": -2.0, "horizon": 0.2, "dt": 0.1}}
CASES = list(
    itertools.product(
        OPTIONS, ["inside", "layers", "itself", "after", "before", "alone", "closure"]
    )
)


class Owner(nn.Module):
    def __init__(self, model, penalty):
        super().__init__()
        self.model = model
        self.regularizer = cdm.StabilityRegularizer(model, penalty, **OPTIONS[penalty])

    def forward(self, x, with_penalty=False):
        return (
            self.model(x).square().mean() + self.regularizer(x) if with_penalty else self.model(x)
        )


def trained(penalty, arrangement, shard, rows):
    """The weights after enough steps for the compiled loop to take over."""
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(3, 5), nn.Tanh(), nn.Linear(5, 3)).double()
    x = torch.randn(8, 3, dtype=torch.float64)[rows]
    owner = Owner(model, penalty)
    regularizer = owner.regularizer
    regularizer.field = {"itself": owner, "closure": lambda x: model(x)}.get(arrangement, model)
    if arrangement in ("layers", "after"):
        shard(model[0])
    shard(owner if arrangement in ("inside", "layers", "itself") else model)
    weights = list(model.parameters())
    optimizer = torch.optim.SGD(weights, 0.1)
    for _ in range(3):
        optimizer.zero_grad()
        if arrangement in ("inside", "layers", "itself"):
            loss = owner(x, with_penalty=True)
        elif arrangement == "before":
            loss = regularizer(x) + model(x).square().mean()
        elif arrangement == "alone":
            loss = regularizer(x)
        else:
            loss = model(x).square().mean() + regularizer(x)
        loss.backward()
        optimizer.step()
    return [getattr(weight, "full_tensor", weight.clone)().detach() for weight in weights]


def refusal_of_a_hidden_module(shard):
    layers = {"only": shard(nn.Linear(3, 3))}
    with pytest.raises(cdm.FieldError) as refusal:
        cdm.StabilityRegularizer(lambda x: layers["only"](x), "volume")(torch.ones(2, 3))
    return str(refusal.value)


@pytest.mark.skipif(not distributed.is_available(), reason="torch was built without it")
def test_two_ranks_train_as_one_process_does_on_the_joined_batch(tmp_path):
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    settings = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    expected = {str(case): trained(*case, lambda module: module, slice(8)) for case in CASES}
    workers = [
        subprocess.Popen([sys.executable, __file__, str(rank), str(tmp_path)], env=settings)
        for rank in (0, 1)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    for rank in (0, 1):
        found, refusal = torch.load(tmp_path / f"{rank}.pt")
        torch.testing.assert_close(found, expected)
        assert "FSDP" in refusal


if __name__ == "__main__":
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    rank, folder = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=200), world_size=2, rank=rank
    )
    mesh = init_device_mesh("cpu", (2,))

    def shard(module):
        return fully_shard(module, mesh=mesh)

    half = slice(4 * rank, 4 * rank + 4)
    found = {str(case): trained(*case, shard, half) for case in CASES}
    torch.save((found, refusal_of_a_hidden_module(shard)), f"{folder}/{rank}.pt")
    distributed.destroy_process_group()
