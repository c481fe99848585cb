"""Quantities against time."""

from collections.abc import Callable
from typing import ParamSpec, TypeAlias

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from torchcdm import eigen
from torchcdm.aliases import ArrayLike
from torchcdm.density import DensityPath, FramePath, LocalSpectrum, volume
from torchcdm.errors import checked_keywords
from torchcdm.plots import _common as common

Path: TypeAlias = DensityPath | FramePath
Style: TypeAlias = dict[str, object]
_Arguments = ParamSpec("_Arguments")

_EVOLUTIONS = "DensityEvolution or FrameEvolution"
# In units of eps times the largest. Round-off then changes an eigenvalue of ρ by about 1%.
_LEAST_EIGENVALUE = 100
_WIDEST_LINEAR_RANGE = 1e3  # On a linear axis, a smaller share of the largest value is no pixel.
_FAINTEST_LINE = 0.15  # The lines of a batch fade as it grows, but each must stay visible.


def _styled(plot: Callable[_Arguments, Axes]) -> Callable[_Arguments, Axes]:
    """`checked_keywords`, for a plot that passes `**style` to `Axes.plot`."""
    properties = [name.removeprefix("set_") for name in dir(Line2D) if name.startswith("set_")]
    return checked_keywords(plot, [*properties, "scalex", "scaley"])


@_styled
def rates(
    result: Path | LocalSpectrum,
    ax: Axes | None = None,
    *,
    t: ArrayLike | None = None,
    **style: object,
) -> Axes:
    """The rates r = v†A₊v/‖v‖² against time, with a line for each column of each member.

    Args:
        result: of an evolution, or of `local_spectrum` along a trajectory.
        ax: the axes to draw on and return. By default, those of a new figure.
        t: the times, (T,), which a local spectrum does not hold.
        **style: for matplotlib's `plot`, such as `label` and `color`.

    >>> import torchcdm as cdm
    >>> path = cdm.FrameEvolution(cdm.systems.HarmonicOscillator())([1.0, 0.0], [0, 0.5, 1])
    >>> len(cdm.plots.rates(path).lines)
    2
    """
    if hasattr(result, "rate"):
        values = common.array(result.rate)[..., None]
    else:
        values = common.attribute(result, "rates", f"local_spectrum, {_EVOLUTIONS}")
    t = getattr(result, "t", None) if t is None else t
    if t is None:
        raise ValueError("A local spectrum holds no times. Pass those of its trajectory as t=.")
    return lines(ax, common.array(t), values, "rate", "r", style)


@_styled
def mean_rates(result: Path, ax: Axes | None = None, **style: object) -> Axes:
    """The mean rates ∫ r dt/(t − t₀) against time, with a line for each column of each member.

    Args:
        result: of an evolution.
        ax: the axes to draw on and return. By default, those of a new figure.
        **style: for matplotlib's `plot`, such as `label` and `color`.

    >>> import torchcdm as cdm
    >>> path = cdm.FrameEvolution(cdm.systems.HarmonicOscillator())([1.0, 0.0], [0, 0.5, 1])
    >>> cdm.plots.mean_rates(path).get_ylabel()
    'mean rate'
    """
    if hasattr(result, "mean_rate"):
        values = common.array(result.mean_rate)[..., None]
    else:
        values = common.attribute(result, "mean_rates", _EVOLUTIONS)
    return lines(ax, common.array(result.t), values, "mean rate", "r", style)


@_styled
def traces(result: DensityPath, ax: Axes | None = None, **style: object) -> Axes:
    """Tr ρ against time, with a line for each member.

    Args:
        result: of a `DensityEvolution`.
        ax: the axes to draw on and return. By default, those of a new figure.
        **style: for matplotlib's `plot`, such as `label` and `color`.

    >>> import torchcdm as cdm
    >>> path = cdm.DensityEvolution(cdm.systems.HarmonicOscillator())([1.0, 0.0], [0, 0.5, 1])
    >>> cdm.plots.traces(path, color="black").get_ylabel()
    'trace'
    """
    values = np.einsum("...ii", common.attribute(result, "rho", "DensityEvolution")).real
    return _positive_lines(ax, result, values, "trace", style)


@_styled
def volumes(result: Path, ax: Axes | None = None, **style: object) -> Axes:
    """The volume against time, with a line for each member.

    It is √det(V†V) for a frame. For a density it is √(nⁿ det ρ), where round-off leaves that
    readable.

    Args:
        result: of an evolution.
        ax: the axes to draw on and return. By default, those of a new figure.
        **style: for matplotlib's `plot`, such as `label` and `color`.

    >>> import torchcdm as cdm
    >>> path = cdm.FrameEvolution(cdm.systems.HarmonicOscillator())([1.0, 0.0], [0, 0.5, 1])
    >>> cdm.plots.volumes(path).get_ylabel()
    'volume'
    """
    if hasattr(result, "rho"):
        values = _readable_volumes(result.rho.detach())
    else:
        values = common.attribute(result, "volume", _EVOLUTIONS)
    return _positive_lines(ax, result, values, "volume", style)


def _readable_volumes(rho: torch.Tensor) -> np.ndarray:
    p = eigen.eigvalsh(rho.nan_to_num(0, 0, 0))
    readable = p[..., 0] > _LEAST_EIGENVALUE * torch.finfo(p.dtype).eps * p[..., -1]
    return common.array(volume(rho.where(readable[..., None, None], torch.nan)))


def _positive_lines(
    ax: Axes | None, result: Path, values: np.ndarray, name: str, style: Style
) -> Axes:
    """Positive quantities, on a logarithmic axis if their range is wide."""
    ax = lines(ax, common.array(result.t), values[..., None], name, name, style)
    shown = values[np.isfinite(values) & (values > 0)]
    if shown.size and shown.max() / _WIDEST_LINEAR_RANGE > shown.min():
        ax.set_yscale("log", nonpositive="mask")
    elif ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)], updatex=False)  # Or round-off in a constant fills the axis.
        ax.autoscale_view()
    return ax


def lines(
    ax: Axes | None, t: np.ndarray, values: np.ndarray, name: str, symbol: str, style: Style
) -> Axes:
    """Draw `values (T, ..., k)`, with one colour for each of the k columns."""
    if t.ndim != 1 or values.ndim < 2 or len(values) != len(t):
        raise ValueError(
            f"The {name} must have one row for each time, but has shape {values.shape} for t of "
            f"shape {t.shape}. Compute it along a trajectory, with a 1-D t."
        )
    ax = common.axes(ax)
    values = values.reshape(len(t), -1, values.shape[-1])
    shown = values[:, common.some_members(values, axis=1)]
    members, k = shown.shape[1:]
    given = normalize_kwargs(style, Line2D)
    label = given.pop("label", None)
    distinct_colours = k <= len(common.COLOURS)  # Otherwise they shade from first to last.
    first = len({line.get_gid() for line in ax.lines} - {None})  # Go on from an earlier call.
    for i, colour in enumerate(common.colours(k, first)):
        defaults = {
            "color": colour,
            "linestyle": common.dashes(first + i) if distinct_colours else "-",
            "linewidth": 1.2,
            "alpha": max(_FAINTEST_LINE, members**-0.5),
            "marker": "o" if len(t) == 1 else "",
            "gid": f"series-{first + i}",
        }
        drawn = ax.plot(t, common.finite(shown[..., i]), **(defaults | given))
        if k == 1 and label is not None:
            drawn[0].set_label(label)
        elif k > 1 and (distinct_colours or i in (0, k - 1)):
            drawn[0].set_label(f"{label or ''} {common.subscript(symbol, i)}".strip())
    ax.set(xlabel="time", ylabel=name)
    ax.margins(x=0)
    common.legend(ax)
    common.note_missing(ax, values, values.shape[1] - members)
    return ax
