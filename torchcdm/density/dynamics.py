"""The tangent dynamics v̇ = Gv and ρ̇ = Gρ + ρGᵀ, each as a few numbers from which all else follows.

G is a `Generator` less a multiple of the identity, the shift. The shift only rescales, so the
engines integrate the generator, and the scale is applied in closed form. That keeps traces and
norms to round-off for any duration.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchcdm.aliases import ArrayLike
from torchcdm.density.generator import ANTISYMMETRIC, SYMMETRIC, WHOLE, Generator
from torchcdm.density.starts import require_independent
from torchcdm.density.states import expect
from torchcdm.density.transport import Transport
from torchcdm.errors import checked_keywords, one_of
from torchcdm.fields.kernels.tf32 import free_of_tf32
from torchcdm.fields.layout import as_tensor


class Frames(NamedTuple):
    """A frame at each time of each orbit."""

    frame: Tensor  # (T, B, n, k)
    rates: Tensor  # Of each column, (T, B, k).
    rate_integrals: Tensor  # ∫ r dt of each column, (T, B, k).
    volume: Tensor  # (T, B)


class Densities(NamedTuple):
    """A density matrix at each time of each orbit."""

    rho: Tensor  # (T, B, n, n)
    rate: Tensor  # (T, B)
    rate_integral: Tensor  # (T, B)


@dataclass(frozen=True)
class FrameDynamics(ABC):
    """A way to evolve a frame, given what the generator does to its columns."""

    generator: Generator

    @property
    @abstractmethod
    def needs_trace(self) -> bool:
        """Whether it uses ∫ Tr A dt."""

    @abstractmethod
    def require_start(self, frame: Tensor) -> None:
        """Refuse a frame (B, n, k) that it cannot evolve."""

    @abstractmethod
    def frames(self, path: Transport, lengths: Tensor) -> Frames:
        """The evolved frame, whose columns started with these lengths (B, k)."""


@dataclass(frozen=True)
class Dynamics(FrameDynamics):
    """G = generator − rate_shift·r − trace_shift·Tr A/n, where r is the state's own rate.

    A `rate_shift` equal to the generator's `stretch` conserves lengths and Tr ρ. Such a
    `trace_shift` conserves volume and det ρ.
    """

    rate_shift: float = 0
    trace_shift: float = 0

    @property
    def needs_trace(self) -> bool:
        return self.trace_shift != 0

    def require_start(self, frame: Tensor) -> None:
        """Any columns will do, since each evolves by itself."""

    def frames(self, path: Transport, lengths: Tensor) -> Frames:
        shifts = self._shift(path.rate_integrals, path.trace_integral[..., None], path.system.n)
        new_lengths = lengths * (path.growth - shifts).exp()
        log_volume = path.log_volume - shifts.sum(-1) + lengths.log().sum(-1)
        return Frames(
            frame=path.directions * new_lengths[..., None, :],
            rates=path.rates.of_columns(path.directions),
            rate_integrals=path.rate_integrals,
            volume=log_volume.exp(),
        )

    def densities(self, path: Transport, weights: Tensor) -> Densities:
        """The evolved ρ, which started as the vectors' pure states with these weights (B, c)."""
        mixture = path.mixture(weights)
        shift = self._shift(mixture.rate_integral, path.trace_integral, path.system.n)
        trace = (2 * (mixture.growth - shift)).exp()
        unit_rho = (path.directions * mixture.shares[..., None, :]) @ path.directions.mH
        hermitian = (unit_rho + unit_rho.mH) / 2
        return Densities(
            rho=hermitian * trace[..., None, None],
            rate=path.rates.of_mixture(path.directions, mixture.shares),
            rate_integral=mixture.rate_integral,
        )

    def derivative(self, A: Tensor, rho: Tensor) -> Tensor:
        """ρ̇ = Gρ + ρG†."""
        rate = expect(A, rho) / _trace(rho)
        dtype = torch.promote_types(torch.result_type(A, rho), rate.dtype)
        A, rho = A.to(dtype), rho.to(dtype)
        shift = self._shift(rate, _trace(A), A.shape[-1])
        half = self.generator(_Matrix(A), rho) - shift[..., None, None] * rho
        return half + half.mH

    def _shift(self, rate: Tensor, trace: Tensor, n: int) -> Tensor:
        """What G subtracts. It is linear, so the integrals of r and Tr A give its integral."""
        shift = torch.zeros_like(rate)
        if self.rate_shift:
            shift = shift + self.rate_shift * rate
        if self.trace_shift:
            shift = shift + self.trace_shift * trace / n
        return shift


@dataclass(frozen=True)
class Orthonormalized(FrameDynamics):
    """Q̇ = LQ − QU, with U upper triangular: the Q of the frame that the generator L evolves."""

    @property
    def needs_trace(self) -> bool:
        return False

    def require_start(self, frame: Tensor) -> None:
        require_independent(frame)

    def frames(self, path: Transport, lengths: Tensor) -> Frames:
        return Frames(
            frame=path.basis,
            rates=path.rates.of_basis(path.basis),
            rate_integrals=path.basis_rate_integrals,
            volume=torch.ones_like(path.log_volume),
        )


DYNAMICS: dict[str, FrameDynamics] = {
    "linear": Dynamics(WHOLE),
    "normalized": Dynamics(WHOLE, rate_shift=1),
    "stretch": Dynamics(SYMMETRIC, rate_shift=1),
    "rotation": Dynamics(ANTISYMMETRIC),
    "volume": Dynamics(WHOLE, trace_shift=1),
    "shear": Dynamics(SYMMETRIC, trace_shift=1),
    "qr": Orthonormalized(WHOLE),
}


def frame_dynamics(name: str) -> FrameDynamics:
    """The dynamics of a frame that users know by this name."""
    return DYNAMICS[one_of("dynamics", name, DYNAMICS)]


def density_dynamics(name: str) -> Dynamics:
    """The dynamics of a density that users know by this name."""
    known = {key: entry for key, entry in DYNAMICS.items() if isinstance(entry, Dynamics)}
    return known[one_of("dynamics", name, known)]


@checked_keywords
@free_of_tf32
def density_derivative(A: ArrayLike, rho: ArrayLike, dynamics: str) -> Tensor:
    """Das and Green's equation of motion for a density matrix, ρ̇ = Gρ + ρGᵀ.

    Args:
        A: stability matrices, (..., n, n).
        rho: density matrices, (..., n, n). The leading axes broadcast with those of A.
        dynamics: the name of G, as for `DensityEvolution`.

    Returns:
        ρ̇, of shape (..., n, n).

    >>> density_derivative([[1, 0], [0, 3]], [[0.5, 0.5], [0.5, 0.5]], "normalized").diag().tolist()
    [-1.0, 1.0]
    """
    chosen = density_dynamics(dynamics)
    devices = [matrix.device for matrix in (A, rho) if isinstance(matrix, Tensor)]
    device = devices[0] if devices else torch.device("cpu")
    return chosen.derivative(as_tensor("A", A, device), as_tensor("rho", rho, device))


@dataclass(frozen=True)
class _Matrix:
    matrix: Tensor

    def apply(self, frame: Tensor) -> Tensor:
        return self.matrix @ frame

    def apply_transpose(self, frame: Tensor) -> Tensor:
        return self.matrix.mH @ frame


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1).real.sum(-1)
