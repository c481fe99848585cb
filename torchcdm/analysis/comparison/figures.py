"""The plots of a comparison. It loads matplotlib, so import it only when needed."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchcdm.analysis.comparison.evidence import Evidence, Side
from torchcdm.analysis.comparison.forecasts import VALID_ERROR
from torchcdm.io.page import Figures
from torchcdm.plots import _common as common

_COLOURS = {"model": common.COLOURS[1], "reference": common.COLOURS[0]}
_BINS = 50
_MOST_ERROR = 2  # In spreads. Two unrelated states are √2 apart.
_LARGEST_SHOWN = 1e100  # Matplotlib's margins overflow near the end of float64.
_DECADES_OF_POWER = 6


def comparison_figures(evidence: Evidence) -> Figures:
    """They come in pairs: first the model beside the reference, then both in one plot."""
    figures: dict[str, Callable[[Axes], object]] = {}
    sides = _sides(evidence)
    if len(evidence.variables) > 1:
        for name in sides:
            figures[f"The {name}: states from the whole run."] = partial(_states, evidence, name)
    for name in sides:
        figures[f"The {name}: the end of one orbit."] = partial(_stretch, evidence, name)
    figures["The distribution of one variable."] = partial(_histograms, evidence)
    if evidence.reference.power is not None:
        figures["The power spectrum, as a mean over the variables."] = partial(_power, evidence)
    if evidence.reference.exponents is not None:
        figures["The exponents, with bars of one standard error."] = partial(_exponents, evidence)
    if evidence.forecasts is not None:
        caption = "The median error of forecasts. They count as close below the dotted line."
        figures[caption] = partial(_forecasts, evidence)
    return figures


def _sides(evidence: Evidence) -> dict[str, Side]:
    sides = {"model": evidence.model, "reference": evidence.reference}
    return {name: side for name, side in sides.items() if side is not None}


def _all_points(evidence: Evidence) -> np.ndarray:
    points = torch.cat([side.points for side in _sides(evidence).values()])
    return points.clamp(-_LARGEST_SHOWN, _LARGEST_SHOWN).numpy()


def _name(evidence: Evidence, axis: int) -> str:
    return f"variable {evidence.variables[axis] + 1}"


def _states(evidence: Evidence, name: str, ax: Axes) -> None:
    ax.update_datalim(_all_points(evidence))  # Both have the same axes.
    x, y = _sides(evidence)[name].points.T
    ax.scatter(x, y, s=2, linewidths=0, color=_COLOURS[name])
    ax.set(xlabel=_name(evidence, 0), ylabel=_name(evidence, 1), title=name)


def _stretch(evidence: Evidence, name: str, ax: Axes) -> None:
    values, everything = _sides(evidence)[name].stretch, _all_points(evidence)[:, 0]
    ax.update_datalim([(0, everything.min()), (0, everything.max())])
    ax.plot(evidence.interval * np.arange(len(values)), values, color=_COLOURS[name], linewidth=1)
    ax.set(xlabel="time", ylabel=_name(evidence, 0), title=name)


def _histograms(evidence: Evidence, ax: Axes) -> None:
    values = _all_points(evidence)[:, 0]
    margin = 1e-3 * np.abs(values).max() or 1.0  # A fixed point has no width of its own.
    edges = np.linspace(values.min() - margin, values.max() + margin, _BINS + 1)
    for name, side in _sides(evidence).items():
        density, _ = np.histogram(side.points[:, 0].clamp(edges[0], edges[-1]), edges, density=True)
        ax.stairs(density, edges, color=_COLOURS[name], label=name, linewidth=1.5)
    ax.set(xlabel=_name(evidence, 0), ylabel="density")
    common.legend(ax)


def _power(evidence: Evidence, ax: Axes) -> None:
    assert evidence.reference.power is not None
    for name, side in _sides(evidence).items():
        assert side.power is not None
        frequencies = evidence.lowest_frequency * np.arange(1, len(side.power) + 1)
        ax.plot(frequencies, side.power, color=_COLOURS[name], label=name)
    ax.set(
        xscale="log",
        yscale="log",
        xlabel="frequency",
        ylabel="share of the variance, per frequency",
    )
    ax.set_ylim(
        bottom=max(ax.get_ylim()[0], float(evidence.reference.power.max()) / 10**_DECADES_OF_POWER)
    )
    common.legend(ax)


def _exponents(evidence: Evidence, ax: Axes) -> None:
    ax.axhline(0, color="0.8", linewidth=0.8)
    for offset, (name, side) in zip((-0.06, 0.06), _sides(evidence).items(), strict=False):
        assert side.exponents is not None
        value, error = (
            common.finite(part.numpy()) for part in (side.exponents.value, side.exponents.error)
        )
        places = np.arange(1, len(value) + 1) + offset
        ax.errorbar(places, value, error, fmt="o", capsize=4, color=_COLOURS[name], label=name)
    ax.set(xlabel="index", ylabel="Lyapunov exponent")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    common.legend(ax)


def _forecasts(evidence: Evidence, ax: Axes) -> None:
    errors = evidence.forecasts
    assert errors is not None
    times = errors.interval * np.arange(len(errors.model))
    ax.plot(
        times,
        errors.model.median(1).values.clamp(max=2 * _MOST_ERROR),
        color=_COLOURS["model"],
        label="model",
    )
    label = "most similar stretch of the reference"
    ax.plot(times, errors.analogues.median(1).values, color=_COLOURS["reference"], label=label)
    ax.axhline(VALID_ERROR, color="0.3", linestyle=":")
    ax.set(xlabel="time ahead", ylabel="error, in spreads", ylim=(0, _MOST_ERROR))
    common.legend(ax)
