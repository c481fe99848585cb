"""Axes, colours and legends that the plots share."""

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.colors import LinearSegmentedColormap, TwoSlopeNorm
from matplotlib.typing import ColorType

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#E69F00", "#56B4E9", "#CC79A7")
_DASHES = ("-", "--", "-.", ":")
_MISSING = "#555555"
# The middle is grey, not white, so that points with no stretching still show on the page.
_DIVERGING = LinearSegmentedColormap.from_list(
    "signed", ["#053061", "#4393C3", "#DDDDDD", "#E08214", "#7F2704"]
).with_extremes(bad=_MISSING)
# Each sign has its own scale of colours, but one that is at least this share of the other's:
# noise about zero must not look like growth.
_LEAST_SHARE_OF_SCALE = 0.1
MOST_MEMBERS = 200  # More lines would add nothing to a picture, and each takes kilobytes.
_MOST_LEGEND_COLUMNS = 4  # More would be wider than the axes.


def axes(ax: Axes | None, projection: str | None = None) -> Axes:
    """The user's axes, or those of a new figure."""
    if ax is None:
        from matplotlib import pyplot  # Only here, so that a caller's own Figure needs no backend.

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but got {type(ax).__name__}.")
    return ax


def array(values: object) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().resolve_conj()
        return (values if values.is_complex() else values.double()).numpy()
    return np.asarray(values, dtype=float)


def attribute(result: object, name: str, source: str) -> np.ndarray:
    """`result.name` as an array, or an error that names the call whose result is wanted."""
    value = getattr(result, name, None)
    if value is None:
        raise TypeError(
            f"This plot draws the .{name} of a result of {source}, but got a "
            f"{type(result).__name__} with none."
        )
    return array(value)


def finite(values: np.ndarray) -> np.ndarray:
    """With NaN for the infinities, which matplotlib then leaves out."""
    return np.where(np.isfinite(values), values, np.nan)


def some_members(values: np.ndarray, axis: int = 0) -> np.ndarray:
    """The places of the members to draw: all, or an even sample that includes the extremes."""
    count = values.shape[axis]
    if count <= MOST_MEMBERS:
        return np.arange(count)
    last = np.moveaxis(values, axis, 0).reshape(count, -1, values.shape[-1])[:, -1, 0]
    ranked = np.argsort(last)[: max(1, np.count_nonzero(~np.isnan(last)))]
    return np.unique(ranked[np.linspace(0, len(ranked) - 1, MOST_MEMBERS).astype(int)])


def colours(count: int, first: int = 0) -> list[ColorType]:
    """Those of the palette from `first` on, or a gradient if it has too few."""
    if count > len(COLOURS):
        return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))
    return [COLOURS[(first + i) % len(COLOURS)] for i in range(count)]


def dashes(index: int) -> str:
    return _DASHES[index % len(_DASHES)]


def subscript(symbol: str, index: int) -> str:
    """The name of an entry as people count, such as x₁ for index 0."""
    return symbol + str(index + 1).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def legend(ax: Axes, keys: Sequence[Artist] = ()) -> None:
    """Above the axes, where it hides no data. `keys` are shown beside what was drawn."""
    handles, labels = ax.get_legend_handles_labels()
    handles, labels = [*handles, *keys], [*labels, *(str(key.get_label()) for key in keys)]
    if handles:
        box = ax.legend(
            handles,
            labels,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=min(len(handles), _MOST_LEGEND_COLUMNS),
            frameon=False,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.6,
            handletextpad=0.5,
        )
        for text in box.get_texts():
            text.set_parse_math(False)
        for line in box.get_lines():
            line.set_alpha(1)  # Each of many members is drawn faintly.


def note_missing(ax: Axes, values: np.ndarray, skipped_members: int = 0) -> None:
    """Say what has no place on the axes, so that it is not silently left out."""
    kinds = {"NaN": np.isnan(values), "−∞": np.isneginf(values), "+∞": np.isposinf(values)}
    counts = [f"{kind} ({mask.sum()})" for kind, mask in kinds.items() if mask.any()]
    if skipped_members:
        counts.append(f"{skipped_members} members")
    if counts:
        ax.annotate(
            f"not drawn: {', '.join(counts)}",
            (0.02, 0.03),
            xycoords="axes fraction",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
        )


def signed(values: np.ndarray) -> tuple[np.ndarray, dict[str, Any]]:
    """Values with infinities at the ends of the scale, and colours: blue below 0, orange above."""
    known = values[np.isfinite(values)]
    largest = np.abs(known).max(initial=0) or 1.0
    least_range = _LEAST_SHARE_OF_SCALE * largest
    low = known.min(initial=-least_range)
    high = known.max(initial=least_range)
    return values.clip(low, high), {"cmap": _DIVERGING, "norm": TwoSlopeNorm(0, low, high)}


def colour_bar(ax: Axes, drawn: Collection, label: str) -> None:
    bar = ax.figure.colorbar(drawn, ax=ax, pad=0.12 if ax.name == "3d" else 0.03)
    bar.ax.set_yscale("linear")
    bar.set_label(label, parse_math=False)
