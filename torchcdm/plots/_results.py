"""What the plots read from the results of the analyses, whose reports import the plots."""

from typing import Protocol

from torch import Tensor


class SpectrumLike(Protocol):
    """A `Spectrum`."""

    @property
    def exponents(self) -> Tensor: ...
    @property
    def stderr(self) -> Tensor: ...
    @property
    def history(self) -> Tensor: ...
    @property
    def history_t(self) -> Tensor: ...
    @property
    def grid(self) -> dict[str, Tensor]: ...


class CovariantVectorsLike(Protocol):
    """A result of `covariant_vectors`."""

    @property
    def angles(self) -> Tensor: ...
