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


class OrbitsLike(Protocol):
    """A `Trajectory`, or a `Section`, which also has `member` and `params`."""

    @property
    def t(self) -> Tensor: ...
    @property
    def x(self) -> Tensor | tuple[Tensor, ...]: ...
    @property
    def status(self) -> Tensor: ...


class CovariantVectorsLike(Protocol):
    """A result of `covariant_vectors`."""

    @property
    def angles(self) -> Tensor: ...
