"""The plots of a report. It loads matplotlib, so import it only when needed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from matplotlib.axes import Axes

from torchcdm import plots
from torchcdm.analysis.diagnosis.orbits import Orbit
from torchcdm.analysis.spectrum import Spectrum
from torchcdm.io.page import Figures


def report_figures(spectrum: Spectrum, orbits: tuple[Orbit, ...], members: list[int]) -> Figures:
    """There are none if every member that is shown has failed."""
    batched = spectrum.status.ndim > 0
    if batched:
        spectrum = replace(
            spectrum,
            exponents=spectrum.exponents[members],
            stderr=spectrum.stderr[members],
            history=spectrum.history[:, members],
        )
    if spectrum.exponents.isnan().all():
        return {}

    draw_convergence = partial(plots.convergence, spectrum)
    draw_spectrum = partial(plots.spectrum, spectrum)
    figures: dict[str, Callable[[Axes], object]] = {
        "Convergence: the running estimates of the exponents.": draw_convergence,
        "The spectrum, with bars of one standard error.": draw_spectrum,
    }
    for orbit in orbits:
        subject = f"The orbit of member {orbit.member}" if batched else "The orbit"
        caption = (
            f"{subject} from t = {orbit.t[0]:.6g} to {orbit.t[-1]:.6g}. The leading tangent vector "
            "stretches where it is orange, and shrinks where it is blue."
        )
        figures[caption] = partial(_draw_orbit, orbit, orbits)
    return figures


def _draw_orbit(orbit: Orbit, orbits: tuple[Orbit, ...], ax: Axes) -> None:
    plots.orbit(orbit.x, orbit.stretching, ax, label="local stretching rate")
    names = [f"variable {index + 1}" for index in orbit.variables]
    if orbit.is_delayed:
        names[1] = f"{names[0]}, one delay earlier"
    if len(names) == 1:
        ax.set(xlabel="sample", ylabel=names[0])
    else:
        ax.set(xlabel=names[0], ylabel=names[1])
    _widen_to_hold(ax, [other for other in orbits if other.variables == orbit.variables])


def _widen_to_hold(ax: Axes, orbits: list[Orbit]) -> None:
    """Then all these orbits have the same axes, and a point looks like a point beside a cycle."""
    x = torch.cat([orbit.x for orbit in orbits]).double().numpy()
    if x.shape[1] == 1:
        x = np.column_stack([np.concatenate([np.arange(len(orbit.x)) for orbit in orbits]), x])
    ax.update_datalim(x)
    ax.autoscale_view()
