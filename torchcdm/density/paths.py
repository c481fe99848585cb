"""The results of the two evolutions."""

from dataclasses import dataclass, fields

from torch import Tensor

from torchcdm.errors import checked_keywords
from torchcdm.fields.layout import State


@dataclass(frozen=True, eq=False, repr=False)
class _Path:
    t: Tensor
    x: State
    status: Tensor

    def __repr__(self) -> str:
        own_fields = fields(self)[len(fields(_Path)) :]
        shapes = [f"{field.name} {tuple(getattr(self, field.name).shape)}" for field in own_fields]
        times = f"{len(self.t)} times from {self.t[0]:g} to {self.t[-1]:g}"
        failures = f"{int(self.status.bool().sum())} of {self.status.numel()} members failed"
        return f"{type(self).__name__}({times}; {', '.join(shapes)}; {failures})"


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class DensityPath(_Path):
    """What a `DensityEvolution` returns. For one start there is no batch axis B.

    Attributes:
        t: the times, (T,).
        x: the states, (T, B, n), or with the shape of each state in place of n.
        status: a `Status` for each member, (B,). From a failure on, its results are NaN.
        rho: the density matrices, (T, B, n, n).
        rate: r = Tr(A₊ρ)/Tr ρ, (T, B).
        mean_rate: the time average of r since t[0], (T, B).

    >>> import torchcdm as cdm
    >>> cdm.DensityEvolution(lambda x: -x)([1.0, 2.0], [0.0, 0.5, 1.0]).rho.shape
    torch.Size([3, 2, 2])
    """

    rho: Tensor
    rate: Tensor
    mean_rate: Tensor


@checked_keywords
@dataclass(frozen=True, eq=False, repr=False)
class FramePath(_Path):
    """What a `FrameEvolution` returns. For one start there is no batch axis B.

    Attributes:
        t: the times, (T,).
        x: the states, (T, B, n), or with the shape of each state in place of n.
        status: a `Status` for each member, (B,). From a failure on, its results are NaN.
        frame: the vectors V, as columns, (T, B, n, k).
        rates: r = v†A₊v/‖v‖² of each column, (T, B, k).
        mean_rates: the time average of each r since t[0], (T, B, k).
        volume: √det(V†V), (T, B). It comes from sums of logarithms, and stays right long after
            the columns have become too nearly parallel for a determinant.

    >>> import torchcdm as cdm
    >>> cdm.FrameEvolution(lambda x: -x)([1.0, 2.0], [0.0, 0.5, 1.0]).mean_rates.shape
    torch.Size([3, 2])
    """

    frame: Tensor
    rates: Tensor
    mean_rates: Tensor
    volume: Tensor
