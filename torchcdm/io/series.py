"""Measured time series, with the time between their samples."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcdm.errors import warn
from torchcdm.io.arrays import entry_names, read_array

_TIME_ENTRIES = ("t", "time", "times")
# A step of so many usual ones is a gap. Otherwise a time may be off the even grid by the second
# share of a step, as it is when it is printed with few digits.
_LEAST_GAP = 1.5
_ROUNDING = 0.15
# An unnamed column that rises through so many rows is a time. Nothing on an attractor does that.
_FEWEST_RISING_ROWS = 16
_SAME_DT = 1e-3  # The share by which a given dt may differ from the file's own.


class Measurements(NamedTuple):
    values: Tensor  # With time first.
    dt: float | None  # None if neither the file nor the user gave it.


class _Times(NamedTuple):
    values: np.ndarray
    lines: list[int] | None = None  # Where each stands, in a text table.
    is_named: bool = True

    def place(self, index: int) -> str:
        return f"sample {index + 1}" if self.lines is None else f"line {self.lines[index]}"


def read_series(path: Path, entry: str | None, dt: float | None) -> Measurements:
    """A column or an entry of times gives dt, and is no variable."""
    values, times = _values_and_times(path, entry)
    if not values.ndim or len(values) < 2:
        raise ValueError(f"{path} is too short to judge: it has one sample. Give each its own row.")
    if times is None:
        return Measurements(values, dt)
    if len(times.values) != len(values):
        raise ValueError(
            f"{path} has {len(times.values)} times, but data of shape {tuple(values.shape)}. Time "
            "must be their first axis."
        )
    if (np.diff(times.values) < 0).all():  # The newest sample comes first.
        lines = times.lines and times.lines[::-1]
        values, times = values.flip(0), times._replace(values=times.values[::-1], lines=lines)
    own_dt = _even_step(path, times)
    if dt is None and not times.is_named:
        warn(
            f"{path}: the first column rises evenly, so it is read as the time, with dt={own_dt:g}."
        )
    if dt is not None and times.is_named and abs(dt - own_dt) > _SAME_DT * own_dt:
        raise ValueError(
            f"{path} has times that are {own_dt:g} apart, but data_dt is {dt:g}. Leave that out, "
            "or if the times are in another unit, remove them."
        )
    return Measurements(values, dt or own_dt)


def _values_and_times(path: Path, entry: str | None) -> tuple[Tensor, _Times | None]:
    names = entry_names(path)
    if timed := _time_entry(path, names, entry):
        time_entry, times = timed
        others = [name for name in names if name != time_entry]
        values = _columns(path, entry or (others[0] if len(others) == 1 else None))
        if values.ndim == 2 and len(values) != len(times) == values.shape[1]:
            values = values.T  # As SciPy's solve_ivp returns them.
        return values, _Times(times)

    array = read_array(path, entry)
    values, column = _joined(path, array.values, array.kind == "matlab"), array.time_column
    has_others = values.ndim == 2 and values.shape[1] > 1
    if column is not None and not has_others:
        raise ValueError(f"{path} has only a column of times. Add those of the measurements.")
    if column is None and not (has_others and _only_rises(values[:, 0])):
        array.warn_of_missing_row(path)
        return values, None
    index = column or 0
    times = values[:, index].double().numpy()
    values = torch.cat([values[:, :index], values[:, index + 1 :]], 1)
    return values, _Times(times, array.lines, is_named=column is not None)


def _time_entry(path: Path, names: list[str], chosen: str | None) -> tuple[str, np.ndarray] | None:
    """Its name and values. `T` may also be a duration, or a temperature that was chosen as data."""
    candidates = [name for name in names if name.lower() in _TIME_ENTRIES]
    for name in sorted(candidates, key=lambda name: name == "T"):
        if name == "T" and name in (chosen or "").split(","):
            continue
        times = _columns(path, name).flatten().double().numpy()
        if len(times) > 1:
            return name, times
    return None


def _columns(path: Path, entry: str | None) -> Tensor:
    array = read_array(path, entry)
    return _joined(path, array.values, array.kind == "matlab")


def _joined(path: Path, values: Tensor | tuple[Tensor, ...], is_matlab: bool) -> Tensor:
    """Several entries are the variables, side by side. MATLAB gives every vector two axes."""
    parts = values if isinstance(values, tuple) else (values,)
    parts = tuple(p.flatten() if is_matlab and p.shape[:1] == (1,) else p for p in parts)
    if len(parts) == 1:
        return parts[0]
    if len({len(part) for part in parts}) > 1:
        raise ValueError(f"{path}: the entries must be equally long, with time first.")
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def _only_rises(column: Tensor) -> bool:
    return len(column) >= _FEWEST_RISING_ROWS and bool((column.diff() > 0).all())


def _even_step(path: Path, times: _Times) -> float:
    t, steps = times.values, np.diff(times.values)

    def fault(index: int, cause: str, remedy: str) -> ValueError:
        move = f"the time goes from {t[index]:.10g} to {t[index + 1]:.10g}"
        return ValueError(f"{path}, {times.place(index + 1)}: {move}, {cause}. {remedy}")

    if (steps <= 0).any():
        remedy = "Keep one recording, sorted by time, with enough digits to tell its times apart."
        raise fault(int((steps <= 0).argmax()), "but it must rise", remedy)
    usual = float(np.median(steps))
    is_gap = steps >= _LEAST_GAP * usual
    if is_gap.any() and np.ptp(steps[~is_gap]) <= 3 * _ROUNDING * usual:
        cause = f"which is a gap in steps of {usual:g} ({is_gap.sum()} in all)"
        raise fault(int(is_gap.argmax()), cause, "Fill it, or keep the longest unbroken stretch.")
    dt = float(t[-1] - t[0]) / (len(t) - 1)
    if np.abs(t - t[0] - dt * np.arange(len(t))).max() > _ROUNDING * dt:
        cause = f"so the times are uneven: their mean step is {dt:g}"
        remedy = "Interpolate the data onto even times."
        raise fault(int(np.abs(steps - dt).argmax()), cause, remedy)
    return dt
