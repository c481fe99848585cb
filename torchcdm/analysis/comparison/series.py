"""Measured data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike
from torchcdm.analysis.diagnosis.formatting import format_count
from torchcdm.errors import checked_keywords, positive
from torchcdm.fields.layout import as_tensor


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False, init=False)
class Series:
    """Evenly spaced measurements, as a reference for `compare`. It keeps a copy of them.

    Args:
        values: time first: (T,) for one variable, (T, n), or (T, B, n) for B separate recordings.
        dt: the time between two samples.

    >>> Series([[0.0, 1.0], [0.5, 0.9], [0.8, 0.5]], dt=0.1)
    Series(3 samples of 2 variables, dt=0.1)
    """

    values: Tensor
    dt: float

    def __init__(self, values: ArrayLike, dt: float) -> None:
        data = as_tensor("values", values, torch.device("cpu")).detach()
        if data.is_complex() or not 1 <= data.ndim <= 3 or not data.numel():
            raise ValueError(
                "values must be real, with time first: (T,), (T, n) or (T, B, n), but they are "
                f"{data.dtype} of shape {tuple(data.shape)}."
            )
        missing = (~data.isfinite()).reshape(len(data), -1).any(1).nonzero()[:, 0]
        if len(missing):
            raise ValueError(
                f"values must be finite, but {len(missing)} samples hold NaN or infinity, the "
                f"first at index {int(missing[0])}. Fill the gaps, or keep an unbroken stretch."
            )
        object.__setattr__(self, "values", data.to("cpu", torch.float64, copy=True))
        object.__setattr__(self, "dt", positive("dt", dt))

    def __repr__(self) -> str:
        shape = self.values.shape
        recordings = f" in {shape[1]} recordings" if len(shape) == 3 else ""
        variables = format_count(shape[-1] if len(shape) > 1 else 1, "variable")
        return f"Series({shape[0]} samples of {variables}{recordings}, dt={self.dt:g})"


def paths_of(series: Series) -> Tensor:
    """(T, B, n)."""
    values = series.values
    return values if values.ndim == 3 else values.reshape(len(values), 1, -1)
