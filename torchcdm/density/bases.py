"""Local rates in the paper's five bases. They are not Lyapunov exponents, even on average."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcdm import eigen
from torchcdm.aliases import ArrayLike, FieldLike, StateLike
from torchcdm.density.eigenvectors import eig, turning_modes
from torchcdm.density.states import split
from torchcdm.errors import checked_keywords, one_of
from torchcdm.fields import Stability, sample

Basis = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
"""From A (B, n, n) and f (B, n), to rates (B, n) and their vectors (B, n, n), as columns."""

_MOST_RATES_PRINTED = 8  # More would not fit on a line.


@checked_keywords
@dataclass(frozen=True, repr=False, eq=False)
class LocalSpectrum:
    """What `local_spectrum` returns. The leading axes are those of the states.

    Attributes:
        rates: v†A₊v for each vector v, (..., n).
        vectors: the unit vectors of the basis, as columns, (..., n, n).

    >>> local_spectrum(lambda x: -x, [1.0, 2.0], "cartesian").vectors.tolist()
    [[1.0, 0.0], [0.0, 1.0]]
    """

    rates: Tensor
    vectors: Tensor

    def __repr__(self) -> str:
        if self.rates.ndim > 1 or len(self.rates) > _MOST_RATES_PRINTED:
            return f"LocalSpectrum(rates of shape {tuple(self.rates.shape)})"
        rates = ", ".join(f"{rate:.4g}" for rate in self.rates.tolist())
        return f"LocalSpectrum(rates=[{rates}])"


@checked_keywords
def local_spectrum(field: FieldLike, x: StateLike, basis: str, t: ArrayLike = 0.0) -> LocalSpectrum:
    """The rates r = v†A₊v of the vectors v of one of Das and Green's bases, at the states x.

    | `basis` | Vectors |
    |---|---|
    | `cartesian` | The coordinate axes. |
    | `symmetric` | The eigenvectors of A₊. |
    | `antisymmetric` | Those of A₋. In a repeated eigenspace, those that diagonalise A₊ there. |
    | `eigen` | Those of A. A defective A repeats some of them. |
    | `conjugate` | For x = (q, p), each (q̇ⱼ, ṗⱼ), then each (−ṗⱼ, q̇ⱼ). NaN in a plane at rest. |

    The three eigenbases are sorted by falling rate. A member whose state or A is not finite gives
    NaN. Rates are differentiable. The merged eigenvalues of a defective A have no derivative, and
    are given that of their mean.

    Args:
        field: the flow, called as f(t, x) or f(x).
        x: the states, (n,) or (B, n).
        basis: the name of the basis.
        t: the time. If it is 1-D, x has a leading axis of time, and so has the result.

    Returns:
        A `LocalSpectrum`, with `.rates` (B, n) and `.vectors` (B, n, n). The vectors of
        `antisymmetric` and `eigen` are complex.

    >>> local_spectrum(lambda x: torch.stack([x[1], -x[0] - x[1]]), [1.0, 0.0], "eigen")
    LocalSpectrum(rates=[-0.5, -0.5])
    """
    chosen = _BASES[one_of("basis", basis, _BASES)]
    points = sample(field, x, t)
    points.system.require_flow("local_spectrum")
    return LocalSpectrum(*points.map(lambda stability: _where_finite(chosen, stability)))


def _where_finite(basis: Basis, stability: Stability) -> tuple[Tensor, Tensor]:
    """One NaN would make an eigensolver raise for the whole batch, so leave those members out."""
    A, f = stability.matrix(), stability.value
    finite = A.isfinite().all((1, 2)) & f.isfinite().all(1)
    rates, vectors = basis(A[finite], f[finite])
    return (
        rates.new_full(f.shape, torch.nan).index_put((finite,), rates),
        vectors.new_full(A.shape, torch.nan).index_put((finite,), vectors),
    )


def _cartesian(A: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    return A.diagonal(dim1=1, dim2=2), torch.diag_embed(torch.ones_like(f))


def _symmetric(A: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    symmetric, _ = split(A)
    return _by_falling_rate(*eigen.eigh(symmetric))


def _antisymmetric(A: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    largest = A.detach().abs().amax((1, 2), keepdim=True)
    vectors = turning_modes(*split(A / largest.where(largest > 0, 1)))
    return _by_falling_rate(_rates(A, vectors), vectors)


def _eigen(A: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = eig(A)
    return _by_falling_rate(values.real, vectors)


def _conjugate(A: Tensor, f: Tensor) -> tuple[Tensor, Tensor]:
    n = f.shape[1]
    if n % 2:
        raise ValueError(
            "basis='conjugate' pairs each q with its p, so it needs an even dimension, but the "
            f"state has {n}. Choose another basis, such as 'symmetric'."
        )
    velocities = f.unflatten(1, (2, -1))  # (q̇ⱼ, ṗⱼ) in each plane j.
    largest = velocities.detach().abs().amax(1, keepdim=True)
    moving = largest > 0
    # A plane at rest gets some direction for now, so that no 0/0 reaches the gradient.
    velocities = (velocities / largest.where(moving, 1)).where(moving, 1)
    directions = velocities / velocities.norm(dim=1, keepdim=True)

    dq, dp = torch.diag_embed(directions).unbind(1)
    along = torch.cat([dq, dp], 1)
    across = torch.cat([-dp, dq], 1)
    vectors = torch.cat([along, across], 2)
    defined = moving.repeat(1, 1, 2)
    return _rates(A, vectors).where(defined[:, 0], torch.nan), vectors.where(defined, torch.nan)


_BASES: dict[str, Basis] = {
    "cartesian": _cartesian,
    "symmetric": _symmetric,
    "antisymmetric": _antisymmetric,
    "eigen": _eigen,
    "conjugate": _conjugate,
}


def _rates(A: Tensor, vectors: Tensor) -> Tensor:
    """v†A₊v, which is Re v†Av, for each column v."""
    return (vectors.conj() * (A.to(vectors.dtype) @ vectors)).sum(1).real


def _by_falling_rate(rates: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
    rates, order = rates.sort(dim=1, descending=True, stable=True)
    return rates, vectors.take_along_dim(order[:, None], 2)
