"""Long-time averages of every frame's and basis's rates on Lorenz, with their standard errors."""

import torch

import torchcdm as cdm
from experiments.common import normal, numbered, settle, times


def run(x0, orbits, seed, transient, duration, samples, solver):
    lorenz, t = cdm.systems.Lorenz(), times(duration, samples)
    starts = settle(lorenz, torch.tensor(x0) + normal(seed, orbits, 3), transient, solver)
    qr = cdm.FrameEvolution(lorenz, "qr", **solver)
    warm = qr(starts, times(transient, 2))  # A cold frame would bias the exponents.
    path = qr(warm.x[-1], t, warm.frame[-1])
    rotation = cdm.FrameEvolution(lorenz, "rotation", **solver)(warm.x[-1], t)
    averages = {"qr": path.mean_rates[-1], "rotation": rotation.mean_rates[-1]}
    for basis in ["symmetric", "eigen", "cartesian", "antisymmetric"]:
        local = cdm.local_spectrum(lorenz, path.x, basis, t)
        averages[basis] = local.rates.mean(0)
    # A₋ has two modes that turn, and an axis. Their rates cross, so sorting by rate mixes them.
    minus = cdm.split(cdm.stability_matrix(lorenz, path.x, t))[1]
    order = (minus.cdouble() @ local.vectors).abs().sum(-2).argsort(descending=True)
    averages["antisymmetric, by mode"] = local.rates.gather(-1, order).mean(0)
    rates = torch.stack(list(averages.values()))
    return None, (
        {"frame or basis": list(averages)}
        | numbered("rate", rates.mean(1))
        | numbered("stderr", rates.std(1) / orbits**0.5)
        | {"sum": rates.mean(1).sum(1)}
    )
