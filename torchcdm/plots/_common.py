"""Axes, colours and legends that the plots share."""

from typing import Any

import matplotlib as mpl
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, Normalize, TwoSlopeNorm

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#000000", "#E69F00", "#56B4E9", "#CC79A7")
DASHES = ("-", "--", "-.", ":")
MISSING = "#555555"
# The middle is grey, not white, so that points with no stretching still show on the page.
_DIVERGING = LinearSegmentedColormap.from_list(
    "signed", ["#053061", "#4393C3", "#DDDDDD", "#E08214", "#7F2704"]
).with_extremes(bad=MISSING)


def axes(ax: Axes | None, projection: str | None = None) -> Any:
    if ax is None:
        from matplotlib import pyplot  # Only here, so that a caller's own Figure needs no backend.

        return pyplot.figure(layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one matplotlib Axes, but got {type(ax).__name__}.")
    return ax


def array(values: Any) -> np.ndarray:
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().resolve_conj()
        return (values if values.is_complex() else values.double()).numpy()
    return np.asarray(values, dtype=float)


def attribute(result: Any, name: str, source: str) -> np.ndarray:
    """`result.name` as an array, or an error that names the call whose result is wanted."""
    value = getattr(result, name, None)
    if value is None:
        raise TypeError(
            f"This plot draws the .{name} of a result of {source}, but got a "
            f"{type(result).__name__} with none."
        )
    return array(value)


def finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def colours(count: int, first: int = 0) -> list[Any]:
    if count > len(COLOURS):
        return list(mpl.colormaps["viridis"](np.linspace(0, 0.9, count)))
    return [COLOURS[(first + i) % len(COLOURS)] for i in range(count)]


def subscript(symbol: str, index: int) -> str:
    return symbol + str(index + 1).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))


def legend(ax: Axes) -> None:
    """Above the axes, where it hides no data."""
    handles, labels = ax.get_legend_handles_labels()
    if handles:
        box = ax.legend(
            handles,
            labels,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=min(len(handles), 4),
            frameon=False,
            borderaxespad=0,
            columnspacing=1,
            handlelength=1.6,
            handletextpad=0.5,
        )
        for text in box.get_texts():
            text.set_parse_math(False)


def note_missing(ax: Any, values: np.ndarray) -> None:
    """Say what has no place on the axes, so that it is not silently left out."""
    kinds = {"NaN": np.isnan(values), "−∞": np.isneginf(values), "+∞": np.isposinf(values)}
    counts = [f"{kind} ({mask.sum()})" for kind, mask in kinds.items() if mask.any()]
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
    low, high = known.min(initial=0), known.max(initial=0)
    reach = max(-low, high) or 1.0
    # Each sign has its own scale, within reason: noise about zero must not look like growth.
    low, high = min(low, -reach / 10), max(high, reach / 10)
    norm: Normalize = TwoSlopeNorm(0, low, high)
    return values.clip(low, high), {"cmap": _DIVERGING, "norm": norm}


def colour_bar(ax: Any, drawn: Any, label: str) -> None:
    bar = ax.figure.colorbar(drawn, ax=ax, pad=0.12 if ax.name == "3d" else 0.03)
    bar.ax.set_yscale("linear")
    bar.set_label(label, parse_math=False)
