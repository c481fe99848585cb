"""Figure 3. Bloch spheres that `rotation` carries along the Lorenz attractor."""

from matplotlib.figure import Figure

import torchcdm as cdm
from experiments.common import numbered, settle, times


def run(x0, transient, duration, samples, spheres, enlarged, solver):
    lorenz, t = cdm.systems.Lorenz(), times(duration, samples)
    path = cdm.FrameEvolution(lorenz, "rotation", **solver)(
        settle(lorenz, x0, transient, solver), t
    )
    figure = Figure(figsize=(4.6, 4.2), layout="constrained")
    ax = figure.add_subplot(projection="3d", elev=12, azim=-60, proj_type="ortho")
    cdm.plots.bloch_spheres(path, ax, count=spheres, enlarged=enlarged)
    ax.set(xlabel="x", ylabel="y", zlabel="z")
    ax.get_legend().set_bbox_to_anchor((0.7, 0.9))
    return figure, {"t": t} | numbered("x", path.x) | numbered("frame", path.frame.flatten(1))
