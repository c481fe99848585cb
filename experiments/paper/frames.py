"""The `rotation` frame beside continuous QR, on Lorenz.

Both stay orthonormal and both sets of rates add up to Tr A. Only QR's converge to the spectrum.
"""

import torch

import torchcdm as cdm
from experiments.common import numbered, panels, settle, times


def run(x0, transient, duration, samples, solver):
    lorenz, t = cdm.systems.Lorenz(), times(duration, samples)
    x0 = settle(lorenz, x0, transient, solver)
    figure, axes = panels(1, 2, height=2.7, sharey=True)
    data = {"t": t}
    for ax, dynamics in zip(axes, ["rotation", "qr"], strict=True):
        path = cdm.FrameEvolution(lorenz, dynamics, **solver)(x0, t)
        cdm.plots.mean_rates(path, ax).set_title(f"{ax.get_title('left')} {dynamics}")
        ends = ", ".join(f"{rate:.2f}" for rate in path.mean_rates[-1]).replace("-", "−")
        ax.text(0.98, 0.25, f"at t = {duration:g}: {ends}", transform=ax.transAxes, ha="right")
        ax.label_outer()
        drift = torch.linalg.matrix_norm(path.frame.mT @ path.frame - torch.eye(3))
        data |= numbered(f"{dynamics}_mean_rate", path.mean_rates)
        data |= {f"{dynamics}_orthonormality_error": drift}
    return figure, data
