"""Pictures of phase space."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from torchcdm.errors import integer
from torchcdm.plots import _common as common


def orbit(x: Any, values: Any, ax: Axes | None = None, *, label: str = "local rate") -> Axes:
    """States `(T, n)` or `(T, B, n)` as points, coloured by `values (T,)` or `(T, B)`.

    It shows the two coordinates that vary most, or three on 3-D axes. A single coordinate is drawn
    against the number of the sample.
    """
    x, values = common.finite(common.array(x)), common.array(values)
    if values.ndim == 0 or x.shape[: values.ndim] != values.shape or x.size == 0:
        raise ValueError(
            f"values must hold one number for each state, but x has shape {x.shape} and values "
            f"has {values.shape}."
        )
    sample = np.indices(values.shape)[0].ravel()
    x, values = x.reshape(values.size, -1), values.ravel()
    ax = common.axes(ax)
    wanted = 3 if ax.name == "3d" else 2
    spread = np.nan_to_num(np.fmax.reduce(x) - np.fmin.reduce(x))
    chosen = np.sort(np.argsort(-spread, kind="stable")[:wanted])
    shown = {common.subscript("x", i): x[:, i] for i in chosen}
    if len(shown) < wanted:
        shown = {"sample": sample} | shown
    values, colours = common.signed(values)
    size = float(np.clip(2e4 / len(x), 2, 16))
    points = ax.scatter(
        *shown.values(), c=values, s=size, linewidths=0, plotnonfinite=True, **colours
    )
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), shown, strict=False)))
    common.colour_bar(ax, points, label)
    common.note_missing(ax, x.sum(1))
    return ax


def ftle_field(points: Any, values: Any, ax: Axes | None = None) -> Axes:
    """`values (H, W)` over a grid of `points (H, W, n)`, in the two coordinates that vary most."""
    points, values = common.array(points), common.array(values)
    if values.ndim != 2 or points.shape[:-1] != values.shape or points.shape[-1] < 2:
        raise ValueError(
            "points must be a grid of shape (H, W, n) with n ≥ 2, and values of shape (H, W), but "
            f"they have {points.shape} and {values.shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError("points must be finite. To leave a point out, make its value NaN.")
    i, j = np.sort(np.argsort(-np.ptp(points, axis=(0, 1)), kind="stable")[:2])
    ax = common.axes(ax)
    mesh = ax.pcolormesh(
        points[..., i],
        points[..., j],
        common.finite(values),
        shading="nearest",
        cmap=mpl.colormaps["viridis"].with_extremes(bad="white"),
        rasterized=True,
    )
    ax.set(xlabel=common.subscript("x", i), ylabel=common.subscript("x", j))
    common.colour_bar(ax, mesh, "finite-time exponent")
    common.note_missing(ax, values)
    return ax


def bloch_spheres(
    result: Any, ax: Axes | None = None, *, count: int = 12, enlarged: int = 3, member: int = 0
) -> Axes:
    """The orbit of one member of a 3-D `FrameEvolution`, with `count` unit spheres along it.

    Of these, `enlarged` are large, and show the directions of the frame's columns. The spheres are
    spread as far apart as the orbit allows. `ax` must have `projection="3d"`.
    """
    frame = common.attribute(result, "frame", "FrameEvolution")
    n, k = frame.shape[-2:]
    if n != 3 or np.iscomplexobj(frame):
        raise ValueError(
            f"Bloch spheres need a real frame in 3 dimensions, but this is {frame.dtype} in {n}."
        )
    frame = frame.reshape(len(frame), -1, n, k)
    parts = result.x if isinstance(result.x, tuple) else (result.x,)
    x = np.concatenate([common.array(p).reshape(*frame.shape[:2], -1) for p in parts], -1)
    count, enlarged = integer("count", count), integer("enlarged", enlarged, least=0)
    if integer("member", member, least=0) >= frame.shape[1]:
        raise ValueError(f"member must be below the batch size {frame.shape[1]}, but got {member}.")
    known = np.isfinite(x[:, member]).all(1) & np.isfinite(frame[:, member]).all((1, 2))
    if not known.any():
        raise ValueError(f"Member {member} has no finite state. See .status, or choose another.")
    x, frame = x[known, member], frame[known, member]
    space: Any = common.axes(ax, "3d")
    if space.name != "3d":
        raise ValueError("Bloch spheres need 3-D axes: figure.add_subplot(projection='3d').")
    space.computed_zorder = False
    space.plot(*x.T, color="0.55", linewidth=0.4, zorder=1)
    extent = np.ptp(x, axis=0).max() or 1.0
    for rank, i in enumerate(_far_apart(x, count)):
        radius = extent * (0.19 if rank < enlarged else 0.03)
        _sphere(space, x[i], radius)
        if rank < enlarged:
            for j, colour in enumerate(common.colours(k)):
                arrow = radius * frame[i, :, j] / np.linalg.norm(frame[i, :, j])
                label = common.subscript("v", j) if rank == 0 else None
                space.quiver(*x[i], *arrow, color=colour, linewidth=1.6, zorder=3, label=label)
    space.set(xlabel="x₁", ylabel="x₂", zlabel="x₃")
    space.margins(0)
    space.set_aspect("equal")
    for axis in (space.xaxis, space.yaxis, space.zaxis):
        axis.set_major_locator(MaxNLocator(4))
        axis.set_pane_color((1, 1, 1, 0))
    space.grid(False)
    common.legend(space)
    return space


def _far_apart(x: np.ndarray, count: int) -> list[int]:
    """Indices of states, each the farthest from all before it."""
    chosen = [int(np.linalg.norm(x - x.mean(0), axis=1).argmax())]
    distance = np.full(len(x), np.inf)
    while len(chosen) < count:
        distance = np.minimum(distance, np.linalg.norm(x - x[chosen[-1]], axis=1))
        if distance.max() == 0:
            break
        chosen.append(int(distance.argmax()))
    return chosen


def _sphere(ax: Any, centre: np.ndarray, radius: float) -> None:
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 25), np.linspace(0, 2 * np.pi, 49))
    unit = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    surface = [c + radius * u for c, u in zip(centre, unit, strict=True)]
    ax.plot_surface(*surface, color="#C4D4E4", alpha=0.4, linewidth=0, zorder=2, rasterized=True)
