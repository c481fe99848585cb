"""Quantities against time. In each, `style` goes to `Axes.plot`: `label`, `color` and so on."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from torchcdm.density import states
from torchcdm.plots import _common as common

_EVOLUTIONS = "DensityEvolution or FrameEvolution"


def rates(result: Any, ax: Axes | None = None, *, t: Any = None, **style: Any) -> Axes:
    """The rates of an evolution, or those of `local_spectrum` along a trajectory with times `t`."""
    if hasattr(result, "rate"):
        values = common.array(result.rate)[..., None]
    else:
        values = common.attribute(result, "rates", f"local_spectrum, {_EVOLUTIONS}")
    t = getattr(result, "t", None) if t is None else t
    if t is None:
        raise ValueError("A local spectrum holds no times. Pass those of its trajectory as t=.")
    return lines(ax, common.array(t), values, "rate", "r", style)


def mean_rates(result: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """The running time averages of an evolution's rates."""
    if hasattr(result, "mean_rate"):
        values = common.array(result.mean_rate)[..., None]
    else:
        values = common.attribute(result, "mean_rates", _EVOLUTIONS)
    return lines(ax, common.array(result.t), values, "mean rate", "r", style)


def traces(result: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """Tr ρ of a density's evolution."""
    values = np.einsum("...ii", common.attribute(result, "rho", "DensityEvolution")).real
    return _sizes(ax, result, values, "trace", style)


def volumes(result: Any, ax: Axes | None = None, **style: Any) -> Axes:
    """The volume of an evolving frame, or √(nⁿ det ρ) where round-off leaves that readable."""
    if hasattr(result, "rho"):
        rho = result.rho.detach()
        p = torch.linalg.eigvalsh(rho.nan_to_num(0, 0, 0))
        readable = p[..., 0] > 100 * torch.finfo(p.dtype).eps * p[..., -1]
        values = common.array(states.volume(rho.where(readable[..., None, None], torch.nan)))
    else:
        values = common.attribute(result, "volume", _EVOLUTIONS)
    return _sizes(ax, result, values, "volume", style)


def _sizes(ax: Any, result: Any, values: np.ndarray, name: str, style: dict[str, Any]) -> Axes:
    """Positive quantities, on a logarithmic axis if they span more than three decades."""
    ax = lines(ax, common.array(result.t), values[..., None], name, name, style)
    shown = values[np.isfinite(values) & (values > 0)]
    if shown.size and shown.max() / 1e3 > shown.min():
        ax.set_yscale("log", nonpositive="mask")
    elif ax.get_yscale() == "linear":
        ax.update_datalim([(0, 0)], updatex=False)  # Or round-off in a constant fills the axis.
        ax.autoscale_view()
    return ax


def lines(
    ax: Any, t: np.ndarray, values: np.ndarray, name: str, symbol: str, style: dict[str, Any]
) -> Axes:
    """Draw `values (T, ..., k)`, with one colour for each of the k columns."""
    if t.ndim != 1 or values.ndim < 2 or len(values) != len(t):
        raise ValueError(
            f"The {name} must have one row for each time, but has shape {values.shape} for t of "
            f"shape {t.shape}. Compute it along a trajectory, with a 1-D t."
        )
    ax = common.axes(ax)
    values = values.reshape(len(t), -1, values.shape[-1])
    members, k = values.shape[1:]
    style = normalize_kwargs(style, Line2D)
    label = style.pop("label", None)
    first = len({line.get_gid() for line in ax.lines} - {None})  # Go on from an earlier call.
    for i, colour in enumerate(common.colours(k, first)):
        look = {
            "color": colour,
            "linestyle": common.DASHES[(first + i) % 4] if k <= len(common.COLOURS) else "-",
            "linewidth": 1.2,
            "alpha": max(0.15, members**-0.5),
            "marker": "o" if len(t) == 1 else "",
            "gid": f"series-{first + i}",
        }
        drawn = ax.plot(t, common.finite(values[..., i]), **(look | style))
        if k == 1 and label is not None:
            drawn[0].set_label(label)
        elif k > 1 and (k <= len(common.COLOURS) or i in (0, k - 1)):
            drawn[0].set_label(f"{label or ''} {common.subscript(symbol, i)}".strip())
    ax.set(xlabel="time", ylabel=name)
    ax.margins(x=0)
    common.legend(ax)
    common.note_missing(ax, values)
    return ax
