"""The results of long runs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchcdm.plots import _common as common
from torchcdm.plots._series import lines

_TOP = "largest Lyapunov exponent"


def spectrum(spectrum: Any, ax: Axes | None = None) -> Axes:
    """The exponents against their index, with bars of one standard error, for every member."""
    exponents = common.attribute(spectrum, "exponents", "lyapunov_spectrum")
    k = exponents.shape[-1]
    exponents, stderr = exponents.reshape(-1, k), common.array(spectrum.stderr).reshape(-1, k)
    members = len(exponents)
    ax = common.axes(ax)
    _zero_line(ax)
    beside = np.linspace(-0.25, 0.25, members + 2)[1:-1, None]
    ax.errorbar(
        (np.arange(1, k + 1) + beside).ravel(),
        common.finite(exponents).ravel(),
        common.finite(stderr).ravel(),
        fmt="o",
        color=common.COLOURS[0],
        markersize=4 if members * k <= 60 else 2,
        capsize=4 if members * k <= 60 else 0,
        linewidth=1,
    )
    ax.set(xlabel="index", ylabel="Lyapunov exponent", xlim=(0.5, k + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    common.note_missing(ax, exponents)
    return ax


def convergence(spectrum: Any, ax: Axes | None = None) -> Axes:
    """The running estimates of the exponents against time."""
    common.attribute(spectrum, "exponents", "lyapunov_spectrum")
    if spectrum.history is None or len(spectrum.history) == 0:
        raise ValueError("This spectrum has no history, as after a sweep. Use plots.spectrum.")
    t, history = common.array(spectrum.history_t), common.array(spectrum.history)
    ax = lines(ax, t, history, "running estimate of the exponents", "λ", {})
    _zero_line(ax)
    return ax


def sweep(spectrum: Any, grid: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """The largest exponent of a sweep: a line over one parameter, or a heat map over two.

    With several starts at each point, each has a line, and the heat map shows their largest.
    """
    top = common.attribute(spectrum, "exponents", "sweep")[..., 0]
    stderr = common.array(spectrum.stderr)[..., 0]
    values = {name: common.array(value).reshape(-1) for name, value in grid.items()}
    shape = tuple(map(len, values.values()))
    if not shape or top.shape[: len(shape)] != shape:
        raise ValueError(
            f"grid has the shape {shape}, but the spectrum has {top.shape}. Pass the sweep's grid."
        )
    names = [name for name in values if len(values[name]) > 1] or list(values)[:1]
    if len(names) > 2:
        raise ValueError(f"A sweep can be drawn over one or two parameters, but {names} all vary.")
    order = np.ix_(*(values[name].argsort() for name in names))
    ticks = [np.sort(values[name]) for name in names]
    top, stderr = (a.reshape(*map(len, ticks), -1)[order] for a in (top, stderr))
    ax = common.axes(ax)
    ax.set_xlabel(names[0], parse_math=False)
    if len(names) == 2:
        shown, colours = common.signed(np.fmax.reduce(top, -1).T)
        mesh = ax.pcolormesh(*ticks, shown, shading="nearest", rasterized=True, **colours)
        ax.set_ylabel(names[1], parse_math=False)
        common.colour_bar(ax, mesh, _TOP + ("\n(dark grey: failed)" * int(np.isnan(shown).any())))
        return ax
    _zero_line(ax)
    for line, error in zip(common.finite(top).T, common.finite(stderr).T, strict=True):
        colour = common.COLOURS[0]
        ax.plot(ticks[0], line, ".-", color=colour, linewidth=1, markersize=3)
        ax.fill_between(ticks[0], line - error, line + error, color=colour, alpha=0.25, linewidth=0)
    ax.update_datalim([(ticks[0][0], 0), (ticks[0][-1], 0)])
    ax.set_ylabel(_TOP)
    common.note_missing(ax, top)
    return ax


def angles(result: Any, ax: Axes | None = None) -> Axes:
    """Histograms of the angles between covariant vectors. Weight near zero shows near-tangencies.

    Up to four vectors have a histogram for each pair. More have one of the least angle of any pair.
    """
    between = common.attribute(result, "angles", "covariant_vectors")
    k = between.shape[-1]
    if k < 2:
        raise ValueError("Angles take at least two covariant vectors, but k is 1.")
    rows, columns = np.triu_indices(k, 1)
    pairs = np.degrees(between[..., rows, columns]).reshape(-1, len(rows))
    labels = [f"{i + 1} and {j + 1}" for i, j in zip(rows, columns, strict=True)]
    if k > 4:
        pairs, labels = pairs.min(1, keepdims=True), ["nearest pair"]
    ax = common.axes(ax)
    for i, (pair, label) in enumerate(zip(pairs.T, labels, strict=True)):
        known = pair[np.isfinite(pair)].clip(0, 90)
        if known.size:
            ax.stairs(
                *np.histogram(known, bins=60, range=(0, 90), density=True),
                color=common.COLOURS[i],
                linestyle=common.DASHES[i % 4],
                linewidth=1.2,
                label=f"{label} (least {known.min():.2g}°)",
            )
    ax.set(xlabel="angle between covariant vectors (degrees)", xlim=(0, 90))
    ax.set(ylabel="probability density (per degree)", xticks=range(0, 91, 15))
    if ax.get_legend_handles_labels()[0]:
        ax.legend(frameon=False)
    common.note_missing(ax, pairs)
    return ax


def _zero_line(ax: Axes) -> None:
    ax.axhline(0, color="0.7", linewidth=0.6, zorder=0)
