"""Figure 7. The `symmetric` and the `eigen` rates along the Lorenz attractor."""

import torchcdm as cdm
from experiments.common import numbered, panels, settle, times


def run(x0, transient, duration, samples, solver):
    lorenz, t = cdm.systems.Lorenz(), times(duration, samples)
    x = cdm.FrameEvolution(lorenz, **solver)(settle(lorenz, x0, transient, solver), t).x
    figure, axes = panels(1, 2, height=2.6, sharey=True)
    data = {"t": t} | numbered("x", x)
    for ax, basis in zip(axes, ["symmetric", "eigen"], strict=True):
        local = cdm.local_spectrum(lorenz, x, basis, t)
        cdm.plots.rates(local, ax, t=t).set_ylabel(f"{basis} rates")
        data |= numbered(basis, local.rates)
    return figure, data
