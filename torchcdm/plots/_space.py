"""Pictures of phase space."""

from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from mpl_toolkits.mplot3d import Axes3D

from torchcdm.aliases import ArrayLike
from torchcdm.density import FramePath
from torchcdm.errors import checked_keywords, integer
from torchcdm.plots import _common as common

# In square points. Markers share the total so as not to hide each other, within the limits.
_TOTAL_MARKER_AREA = 2e4
_MARKER_AREAS = (2, 16)
# As shares of the orbit's extent. Three large spheres fit on an attractor without touching.
_LARGE_RADIUS = 0.19
_SMALL_RADIUS = 0.03


@checked_keywords
def orbit(
    x: ArrayLike, values: ArrayLike, ax: Axes | None = None, *, label: str = "local rate"
) -> Axes:
    """States as points, each coloured by a value: blue below zero, and orange above.

    It shows the two coordinates that vary most, or three on 3-D axes. A single coordinate is drawn
    against the number of the sample.

    Args:
        x: the states, (T, n) or (T, B, n).
        values: a number for each state, (T,) or (T, B).
        ax: the axes to draw on and return. By default, those of a new figure.
        label: of the colour bar.

    >>> import torchcdm as cdm
    >>> cdm.plots.orbit([[0, 0, 0], [1, 0, 2]], [-1, 1]).get_ylabel()
    'x₃'
    """
    x = common.finite(common.array(x))
    values = common.array(values)
    if values.ndim == 0 or x.shape[: values.ndim] != values.shape or x.size == 0:
        raise ValueError(
            f"values must hold one number for each state, but x has shape {x.shape} and values "
            f"has {values.shape}."
        )
    sample_numbers = np.indices(values.shape)[0].ravel()
    x = x.reshape(values.size, -1)
    ax = common.axes(ax)
    dimensions = 3 if ax.name == "3d" else 2
    shown = {common.subscript("x", i): x[:, i] for i in most_varied(x, dimensions)}
    if len(shown) < dimensions:
        shown = {"sample": sample_numbers} | shown

    clipped, colours = common.signed(values.ravel())
    area = float(np.clip(_TOTAL_MARKER_AREA / len(x), *_MARKER_AREAS))
    markers: dict[str, Any] = {"c": clipped, "s": area, "linewidths": 0, "plotnonfinite": True}
    points = ax.scatter(*shown.values(), **(markers | colours))
    ax.set(**dict(zip(("xlabel", "ylabel", "zlabel"), shown, strict=False)))
    common.colour_bar(ax, points, label)
    common.note_missing(ax, x.sum(1))
    return ax


@checked_keywords
def ftle_field(points: ArrayLike, values: ArrayLike, ax: Axes | None = None) -> Axes:
    """Finite-time exponents as a heat map, in the two coordinates that vary most.

    Args:
        points: a grid of states, (H, W, n).
        values: the exponent at each, (H, W). NaN is left white.
        ax: the axes to draw on and return. By default, those of a new figure.

    >>> import torchcdm as cdm
    >>> points = [[[0, 0], [0, 1]], [[1, 0], [1, 1]]]
    >>> cdm.plots.ftle_field(points, [[0.1, 0.2], [0.3, 0.4]]).get_xlabel()
    'x₁'
    """
    points = common.array(points)
    values = common.array(values)
    if values.ndim != 2 or points.shape[:-1] != values.shape or points.shape[-1] < 2:
        raise ValueError(
            "points must be a grid of shape (H, W, n) with n ≥ 2, and values of shape (H, W), but "
            f"they have {points.shape} and {values.shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError("points must be finite. To leave a point out, make its value NaN.")
    i, j = most_varied(points.reshape(values.size, -1), 2)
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


@checked_keywords
def bloch_spheres(
    result: FramePath,
    ax: Axes | None = None,
    *,
    count: int = 12,
    enlarged: int = 3,
    member: int = 0,
) -> Axes:
    """An orbit in three dimensions with unit spheres along it, as in Das and Green's figure.

    Args:
        result: of a `FrameEvolution`, with a real frame (T, B, 3, k).
        ax: the axes to draw on and return, with `projection="3d"`. By default, a new figure's.
        count: how many spheres. They are spread as far apart as the orbit allows.
        enlarged: how many of them are large, and show the directions of the frame's columns.
        member: the index of the member of the batch to draw.

    >>> import torchcdm as cdm
    >>> path = cdm.FrameEvolution(cdm.systems.Lorenz(), dt=0.01)([1, 1, 20], [0, 0.05, 0.1])
    >>> cdm.plots.bloch_spheres(path, count=2, enlarged=1).name
    '3d'
    """
    x, frames = _finite_part(result, member)
    count = integer("count", count)
    enlarged = integer("enlarged", enlarged, least=0)
    space = common.axes(ax, "3d")
    if not isinstance(space, Axes3D):
        raise ValueError("Bloch spheres need 3-D axes: figure.add_subplot(projection='3d').")

    space.computed_zorder = False
    space.plot(*x.T, color="0.55", linewidth=0.4, zorder=1)
    extent = np.ptp(x, axis=0).max() or 1.0
    for rank, i in enumerate(_far_apart(x, count)):
        if rank < enlarged:
            _sphere(space, x[i], _LARGE_RADIUS * extent)
            _arrows(space, x[i], _LARGE_RADIUS * extent, frames[i], labelled=rank == 0)
        else:
            _sphere(space, x[i], _SMALL_RADIUS * extent)

    space.set(xlabel="x₁", ylabel="x₂", zlabel="x₃")
    space.margins(0)
    space.set_aspect("equal")
    for axis in (space.xaxis, space.yaxis, space.zaxis):
        axis.set_major_locator(MaxNLocator(4))
        axis.set_pane_color((1, 1, 1, 0))
    space.grid(False)
    common.legend(space)
    return space


def most_varied(x: np.ndarray, count: int) -> np.ndarray:
    """The indices, in order, of the coordinates of x (N, n) whose ranges are widest."""
    ranges = np.nan_to_num(np.fmax.reduce(x) - np.fmin.reduce(x))
    return np.sort(np.argsort(-ranges, kind="stable")[:count])


def _finite_part(result: FramePath, member: int) -> tuple[np.ndarray, np.ndarray]:
    """One member's states (T, 3) and frames (T, 3, k), at the times when they are finite."""
    frames = common.attribute(result, "frame", "FrameEvolution")
    n, k = frames.shape[-2:]
    if n != 3 or np.iscomplexobj(frames):
        raise ValueError(
            f"Bloch spheres need a real frame in 3 dimensions, but this is {frames.dtype} in {n}."
        )
    frames = frames.reshape(len(frames), -1, n, k)
    times, size = frames.shape[:2]
    if integer("member", member, least=0) >= size:
        raise ValueError(f"member must be below the batch size {size}, but got {member}.")

    parts = result.x if isinstance(result.x, tuple) else (result.x,)
    x = np.concatenate([common.array(part).reshape(times, size, -1) for part in parts], -1)
    known = np.isfinite(x[:, member]).all(1) & np.isfinite(frames[:, member]).all((1, 2))
    if not known.any():
        raise ValueError(f"Member {member} has no finite state. See .status, or choose another.")
    return x[known, member], frames[known, member]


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


def _sphere(ax: Axes3D, centre: np.ndarray, radius: float) -> None:
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 25), np.linspace(0, 2 * np.pi, 49))
    unit = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    surface = [c + radius * u for c, u in zip(centre, unit, strict=True)]
    ax.plot_surface(*surface, color="#C4D4E4", alpha=0.4, linewidth=0, zorder=2, rasterized=True)


def _arrows(
    ax: Axes3D, centre: np.ndarray, radius: float, frame: np.ndarray, labelled: bool
) -> None:
    for j, colour in enumerate(common.colours(frame.shape[1])):
        arrow = radius * frame[:, j] / np.linalg.norm(frame[:, j])
        label = common.subscript("v", j) if labelled else None
        ax.quiver(*centre, *arrow, color=colour, linewidth=1.6, zorder=3, label=label)
