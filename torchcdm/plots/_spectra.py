"""The results of long runs."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from torchcdm.aliases import Params
from torchcdm.errors import checked_keywords
from torchcdm.plots import _common as common
from torchcdm.plots._results import CovariantVectorsLike, SpectrumLike
from torchcdm.plots._series import lines

_LARGEST_EXPONENT = "largest Lyapunov exponent"
_MOST_LARGE_MARKERS = 60  # More would overlap.
# An exponent so many times the size of the leading ones would flatten them on a linear scale.
_FLATTENING = 4
_LEAST_LINEAR_SHARE = 1e-3  # Of the largest size. Leading exponents below it are as good as zero.
_MOST_VECTORS_BY_PAIR = 4  # Their six pairs each get a colour. Five would have ten.


@checked_keywords
def spectrum(spectrum: SpectrumLike, ax: Axes | None = None) -> Axes:
    """The exponents λᵢ against i, with bars of one standard error, for every member.

    Args:
        spectrum: a `Spectrum`, with exponents (..., k).
        ax: the axes to draw on and return. By default, those of a new figure.

    >>> import torchcdm as cdm
    >>> result = cdm.lyapunov_spectrum(cdm.systems.Henon(), [0.1, 0.1], 100)
    >>> cdm.plots.spectrum(result).get_ylabel()
    'Lyapunov exponent'
    """
    exponents = common.attribute(spectrum, "exponents", "lyapunov_spectrum")
    k = exponents.shape[-1]
    of_all = exponents.reshape(-1, k)
    shown = common.some_members(of_all)
    exponents, stderr = of_all[shown], common.array(spectrum.stderr).reshape(-1, k)[shown]
    members = len(exponents)
    crowded = exponents.size > _MOST_LARGE_MARKERS
    ax = common.axes(ax)
    _zero_line(ax)
    offsets = np.linspace(-0.25, 0.25, members + 2)[1:-1, None]  # Members stand side by side.
    ax.errorbar(
        (np.arange(1, k + 1) + offsets).ravel(),
        common.finite(exponents).ravel(),
        common.finite(stderr).ravel(),
        fmt="o",
        color=common.COLOURS[0],
        markersize=2 if crowded else 4,
        capsize=0 if crowded else 4,
        linewidth=1,
    )
    ax.set(xlabel="index", ylabel="Lyapunov exponent", xlim=(0.5, k + 0.5))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    common.note_missing(ax, of_all, len(of_all) - members)
    return ax


@checked_keywords
def convergence(spectrum: SpectrumLike, ax: Axes | None = None) -> Axes:
    """The running estimates λᵢ(t) of the exponents against time, for every member.

    Where a fast exponent would flatten the leading ones, the scale is logarithmic beyond those.

    Args:
        spectrum: a `Spectrum`, with a history (H, ..., k). That of a sweep has none.
        ax: the axes to draw on and return. By default, those of a new figure.

    >>> import torchcdm as cdm
    >>> result = cdm.lyapunov_spectrum(cdm.systems.Henon(), [0.1, 0.1], 100)
    >>> cdm.plots.convergence(result).get_xlabel()
    'time'
    """
    common.attribute(spectrum, "exponents", "lyapunov_spectrum")
    if spectrum.history is None or len(spectrum.history) == 0:
        raise ValueError("This spectrum has no history, as after a sweep. Use plots.spectrum.")
    t = common.array(spectrum.history_t)
    history = common.array(spectrum.history)
    ax = lines(ax, t, history, "running estimate of the exponents", "λ", {})
    _zero_line(ax)
    _resolve_leading(ax, history[-1].reshape(-1, history.shape[-1]), common.array(spectrum.stderr))
    return ax


def _resolve_leading(ax: Axes, exponents: np.ndarray, stderr: np.ndarray) -> None:
    """Give half of the height to a linear band that holds λ₁, and λ₂ unless it is the last.

    They are those of the middle member, so that a few outliers do not flatten the others.
    """
    sizes = np.nan_to_num(np.abs(exponents), posinf=0)
    errors = np.nan_to_num(stderr.reshape(sizes.shape), posinf=0)
    leading = slice(2 if sizes.shape[1] > 2 else 1)
    reach = np.sort((sizes + 3 * errors)[:, leading].max(1)[sizes.any(1)])
    if not len(reach):
        return
    band = max(1.5 * reach[len(reach) // 2], _LEAST_LINEAR_SHARE * sizes.max())
    if not sizes.max() > _FLATTENING * band:
        return
    decades = np.log10(sizes.max() / band)
    ax.set_yscale("symlog", linthresh=band, linscale=decades)
    ax.autoscale(axis="y")
    low, high = ax.get_ylim()
    powers = 10 ** np.arange(np.ceil(np.log10(1.5 * band)), np.log10(max(-low, high)))
    ticks = np.concatenate([-powers, MaxNLocator(6).tick_values(-band, band), powers])
    is_crowded = (np.abs(ticks) > band) & ~np.isin(np.abs(ticks), powers)
    ax.set_yticks(ticks[(low <= ticks) & (ticks <= high) & ~is_crowded])
    ax.yaxis.set_major_formatter(FuncFormatter(lambda y, _: f"{y:z.3g}".replace("-", "−")))
    ax.set_ylabel(f"running estimate (logarithmic beyond ±{band:.2g})")


@checked_keywords
def sweep(spectrum: SpectrumLike, grid: Params | None = None, ax: Axes | None = None) -> Axes:
    """The largest exponent λ₁ of a sweep: a line over one parameter, or a heat map over two.

    With several starts at each point, each has a line, and the heat map shows their largest.

    Args:
        spectrum: the result of `sweep`, whose leading axes are those of the grid.
        grid: the one that the sweep was given. By default, that which the result holds.
        ax: the axes to draw on and return. By default, those of a new figure.

    >>> import torchcdm as cdm
    >>> result = cdm.sweep(cdm.systems.Logistic(), [0.3], 100, {"r": [3.2, 3.6, 3.9]})
    >>> cdm.plots.sweep(result).get_xlabel()
    'r'
    """
    largest = common.attribute(spectrum, "exponents", "sweep")[..., 0]
    stderr = common.array(spectrum.stderr)[..., 0]
    grid = spectrum.grid if grid is None else grid
    values = {name: common.array(value).reshape(-1) for name, value in grid.items()}
    shape = tuple(map(len, values.values()))
    if not shape or largest.shape[: len(shape)] != shape:
        raise ValueError(
            f"grid has the shape {shape}, but the spectrum has {largest.shape}. Pass the sweep's "
            "grid."
        )
    names = [name for name in values if len(values[name]) > 1] or list(values)[:1]
    if len(names) > 2:
        raise ValueError(f"A sweep can be drawn over one or two parameters, but {names} all vary.")

    ticks = [np.sort(values[name]) for name in names]
    order = np.ix_(*(values[name].argsort() for name in names))
    shape_with_starts = (*map(len, ticks), -1)
    largest = largest.reshape(shape_with_starts)[order]
    stderr = stderr.reshape(shape_with_starts)[order]

    ax = common.axes(ax)
    ax.set_xlabel(names[0], parse_math=False)
    if len(names) == 2:
        ax.set_ylabel(names[1], parse_math=False)
        _heat_map(ax, ticks, largest)
    else:
        _curves(ax, ticks[0], largest, stderr)
    return ax


def _heat_map(ax: Axes, ticks: list[np.ndarray], largest: np.ndarray) -> None:
    shown, colours = common.signed(np.fmax.reduce(largest, -1).T)
    mesh = ax.pcolormesh(*ticks, shown, shading="nearest", rasterized=True, **colours)
    label = _LARGEST_EXPONENT
    if np.isnan(shown).any():
        label += "\n(dark grey: failed)"
    common.colour_bar(ax, mesh, label)


def _curves(ax: Axes, ticks: np.ndarray, largest: np.ndarray, stderr: np.ndarray) -> None:
    _zero_line(ax)
    colour = common.COLOURS[0]
    shown = common.some_members(largest.T[..., None])
    for line, error in zip(*(common.finite(v.T[shown]) for v in (largest, stderr)), strict=True):
        ax.plot(ticks, line, ".-", color=colour, linewidth=1, markersize=3)
        ax.fill_between(ticks, line - error, line + error, color=colour, alpha=0.25, linewidth=0)
    ax.update_datalim([(ticks[0], 0), (ticks[-1], 0)])
    ax.set_ylabel(_LARGEST_EXPONENT)
    common.note_missing(ax, largest, largest.shape[1] - len(shown))


@checked_keywords
def angles(result: CovariantVectorsLike, ax: Axes | None = None) -> Axes:
    """Histograms of the angles between covariant vectors. Weight near zero shows near-tangencies.

    Up to four vectors have a histogram for each pair. More have one of the least angle of any pair.

    Args:
        result: of `covariant_vectors`, with angles (T, ..., k, k).
        ax: the axes to draw on and return. By default, those of a new figure.

    >>> import torchcdm as cdm
    >>> result = cdm.covariant_vectors(cdm.systems.Henon(), [0.1, 0.1], [30, 31], transient=30)
    >>> cdm.plots.angles(result).get_xlim() == (0, 90)
    True
    """
    between = common.attribute(result, "angles", "covariant_vectors")
    k = between.shape[-1]
    if k < 2:
        raise ValueError("Angles take at least two covariant vectors, but k is 1.")
    rows, columns = np.triu_indices(k, 1)
    pairs = np.degrees(between[..., rows, columns]).reshape(-1, len(rows))
    labels = [f"{i + 1} and {j + 1}" for i, j in zip(rows, columns, strict=True)]
    if k > _MOST_VECTORS_BY_PAIR:
        pairs = pairs.min(1, keepdims=True)
        labels = ["nearest pair"]
    ax = common.axes(ax)
    for i, (pair, label) in enumerate(zip(pairs.T, labels, strict=True)):
        known = pair[np.isfinite(pair)].clip(0, 90)
        if known.size:
            ax.stairs(
                *np.histogram(known, bins=60, range=(0, 90), density=True),
                color=common.COLOURS[i],
                linestyle=common.dashes(i),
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
