"""Pictures of sections and of basins."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from torchcdm.aliases import ArrayLike, Params
from torchcdm.errors import checked_keywords, integer
from torchcdm.plots import _common as common
from torchcdm.plots._results import OrbitsLike
from torchcdm.plots._space import most_varied

# In square points. Markers share the total so as not to hide each other, within the limits.
_TOTAL_MARKER_AREA = 1e4
_MARKER_AREAS = (0.1, 16)
_MOST_POINTS = 10**6  # More would fill no further pixel.
_NO_ATTRACTOR = "#DDDDDD"
_MOST_NAMED_BASINS = 7


@checked_keywords
def section(result: OrbitsLike, ax: Axes | None = None) -> Axes:
    """The points of a Poincaré section, in the two coordinates that vary most, coloured by member.

    Args:
        result: of `poincare_section`, or of `trajectory`, whose states are then the points.
        ax: the axes to draw on and return. By default, those of a new figure.

    >>> import torchcdm as cdm
    >>> orbit = cdm.trajectory(cdm.systems.Henon(), [0.1, 0.1], range(100))
    >>> cdm.plots.section(orbit).get_ylabel()
    'x₂'
    """
    t, x, member = _points(result)
    shown = {common.subscript("x", i): x[:, i] for i in _varied(x, 2)}
    shown = shown if len(shown) > 1 else {"time": t} | shown
    return _scatter(ax, shown, member)


@checked_keywords
def return_map(result: OrbitsLike, ax: Axes | None = None, *, variable: int | None = None) -> Axes:
    """One variable at each point of a section against its value at the last, with the diagonal.

    Args:
        result: of `poincare_section`, or of `trajectory`, whose states are then the points.
        ax: the axes to draw on and return. By default, those of a new figure.
        variable: its index in the flattened state. By default, the one that varies most.

    >>> import torchcdm as cdm
    >>> orbit = cdm.trajectory(cdm.systems.Logistic(), [0.3], range(100))
    >>> cdm.plots.return_map(orbit).get_ylabel()
    'next x₁'
    """
    _, x, member = _points(result)
    index = _chosen(x, variable)
    name, follows = common.subscript("x", index), member[1:] == member[:-1]
    shown = {name: x[:-1, index][follows], f"next {name}": x[1:, index][follows]}
    ax = _scatter(ax, shown, member[1:][follows])
    known = x[np.isfinite(x[:, index]), index]
    if len(known):
        ax.axline((known[0], known[0]), slope=1, color="0.7", linewidth=0.8, zorder=0)
    return ax


@checked_keywords
def orbit_diagram(
    result: OrbitsLike,
    params: Params | None = None,
    ax: Axes | None = None,
    *,
    variable: int | None = None,
) -> Axes:
    """One variable at the points of a section, against the parameter of each point's member.

    Args:
        result: of `poincare_section`, or of `trajectory` for a map.
        params: those of the run, of which one may vary. A section knows its own.
        ax: the axes to draw on and return. By default, those of a new figure.
        variable: its index in the flattened state. By default, the one that varies most.

    >>> import torchcdm as cdm
    >>> params = {"r": [3.2, 3.5, 3.9]}
    >>> orbits = cdm.trajectory(cdm.systems.Logistic(), [0.3], range(100), params=params)
    >>> cdm.plots.orbit_diagram(orbits, params).get_xlabel()
    'r'
    """
    _, x, member = _points(result)
    size = common.attribute(result, "status", "poincare_section").size
    given = getattr(result, "params", {}) if params is None else params
    if not hasattr(given, "items"):
        raise TypeError(f"params must be a dict of names to values, but got {given!r:.80}.")
    values = {name: common.array(value).ravel() for name, value in given.items()}
    names = [name for name in values if np.ptp(values[name]) > 0] or list(values)[:1]
    if len(names) != 1 or len(values[names[0]]) != size:
        raise ValueError(
            f"An orbit diagram needs one parameter that varies, with a value for each of {size} "
            f"members, but got {', '.join(names) or 'none'}. Pass it as params."
        )
    index = _chosen(x, variable)
    shown = {str(names[0]): values[names[0]][member], common.subscript("x", index): x[:, index]}
    return _scatter(ax, shown, np.zeros_like(member))


@checked_keywords
def basins(points: ArrayLike, labels: ArrayLike, ax: Axes | None = None) -> Axes:
    """The starts, coloured by the attractor that each reached, in the coordinates that vary most.

    Args:
        points: a grid (H, W, n), which is drawn as an image, or any starts (B, n).
        labels: those from `attractors` or `fixed_points`, (H·W,) or (B,). −1 is grey.
        ax: the axes to draw on and return. By default, those of a new figure.

    >>> import torchcdm as cdm
    >>> points = [[[0, 0], [0, 1]], [[1, 0], [1, 1]]]
    >>> cdm.plots.basins(points, [0, 0, 1, -1]).get_xlabel()
    'x₁'
    """
    points, labels = common.array(points), common.array(labels).astype(int).ravel()
    is_grid = points.ndim == 3 and points.shape[0] * points.shape[1] == len(labels)
    if not (is_grid or points.shape[:1] == labels.shape) or not np.isfinite(points).all():
        raise ValueError(
            "points must be finite, of shape (H, W, n) or (B, n), with a label for each, but they "
            f"have shape {points.shape}, and there are {len(labels)} labels."
        )
    flat, count = points.reshape(len(labels), -1), labels.max(initial=-1) + 1
    palette = [_NO_ATTRACTOR, *common.colours(count)]
    colours = {"cmap": ListedColormap(palette), "vmin": -1.5, "vmax": count - 0.5}
    shown = {common.subscript("x", i): flat[:, i] for i in _varied(flat, 2)}
    shown = shown if len(shown) > 1 else shown | {"label": labels}

    ax = common.axes(ax)
    if is_grid and flat.shape[1] > 1:
        arrays = (values.reshape(points.shape[:2]) for values in (*shown.values(), labels))
        ax.pcolormesh(*arrays, shading="nearest", rasterized=True, **colours)
    else:
        x, y = shown.values()
        ax.scatter(x, y, c=labels, s=_area(len(flat)), linewidths=0, **colours)
    ax.set(**dict(zip(("xlabel", "ylabel"), shown, strict=True)))
    named = [label for label in np.unique(labels).tolist() if label < _MOST_NAMED_BASINS]
    keys = [Patch(color=palette[i + 1], label=str(i) if i >= 0 else "none") for i in named]
    common.legend(ax, keys)
    return ax


def _points(result: OrbitsLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The times (m,), the flat states (m, n) and the members (m,), by member and then by time."""
    t = common.attribute(result, "t", "poincare_section")
    parts = [common.array(p) for p in (result.x if isinstance(result.x, tuple) else (result.x,))]
    if hasattr(result, "member"):
        flat = [part.reshape(len(t), int(np.prod(part.shape[1:]))) for part in parts]
        return t, np.concatenate(flat, 1), common.array(result.member).astype(int)
    size = common.array(result.status).size
    x = np.concatenate([part.reshape(len(t), size, -1) for part in parts], 2).swapaxes(0, 1)
    return np.tile(t, size), x.reshape(size * len(t), -1), np.repeat(np.arange(size), len(t))


def _varied(x: np.ndarray, count: int) -> np.ndarray:
    return most_varied(common.finite(x), count) if len(x) else np.arange(x.shape[1])[:count]


def _chosen(x: np.ndarray, variable: int | None) -> int:
    if variable is None:
        return int(_varied(x, 1)[0])
    if integer("variable", variable, least=0) >= x.shape[1]:
        raise ValueError(f"variable must be below the state's size {x.shape[1]}, not {variable}.")
    return variable


def _area(count: int) -> float:
    return float(np.clip(_TOTAL_MARKER_AREA / max(count, 1), *_MARKER_AREAS))


def _scatter(ax: Axes | None, shown: dict[str, np.ndarray], member: np.ndarray) -> Axes:
    """The members take the palette's colours in turn."""
    ax = common.axes(ax)
    (xlabel, first), (ylabel, second) = shown.items()
    share = min(1, _MOST_POINTS / max(len(member), 1))
    is_kept = np.random.default_rng(0).random(len(member)) < share
    style = {"markersize": _area(len(member)) ** 0.5, "markeredgewidth": 0, "rasterized": True}
    for index in np.unique(member % len(common.COLOURS)):
        own = is_kept & (member % len(common.COLOURS) == index)
        ax.plot(
            common.finite(first[own]),
            common.finite(second[own]),
            "o",
            color=common.COLOURS[index],
            **style,
        )
    ax.set_xlabel(xlabel, parse_math=False)
    ax.set_ylabel(ylabel)
    common.note_missing(ax, first + second)
    return ax
