"""The eigenvalues of A at equilibria, and which of their signs can be trusted."""

import numpy as np
import torch
from torch import Tensor

from torchcdm.analysis.structures.members import root_mean_square
from torchcdm.analysis.structures.roots import Roots, RootSearch
from torchcdm.errors import warn
from torchcdm.fields import Stability
from torchcdm.fields.jumps import Places, SwitchedField, find_switches
from torchcdm.fields.probes import noise
from torchcdm.fields.system import System
from torchcdm.problems import Flow, Problem

_ENTRIES_AT_ONCE = 2**22
# Arnoldi's method repays itself for a matrix larger than the first, and a k below the second share.
_SMALL_MATRIX = 512
_FEW = 1 / 8
_LEAST_KRYLOV_SIZE = 64  # A smaller space restarts too often on a crowded spectrum.
_MOST_RESTARTS = 300
# A rate is round-off if it is within so many units in the last place of the largest eigenvalue.
_ROUND_OFF_UNITS = 1024


def leading_eigenvalues(search: RootSearch, members: Tensor, x: Tensor, k: int) -> Tensor:
    """(m, k) in complex128 on the CPU, by falling rate of growth. NaN where they are not known."""
    problem, n = search.field.system.problem, x.shape[1]
    is_dense = n <= _SMALL_MATRIX or k > _FEW * n
    at_once = max(1, _ENTRIES_AT_ONCE // n**2) if is_dense else 1
    balance, parts = search.balance(members), []
    for rows in torch.arange(len(x), device="cpu").split(at_once):
        stability = balance.linearize(rows, x[rows] / search.scales).stability
        parts.append(_dense(stability) if is_dense else _arnoldi(stability, problem, k))
    values = torch.cat(parts)
    values = values.gather(1, values.imag.argsort(dim=1, descending=True, stable=True))
    order = problem.growth_rates(values).argsort(dim=1, descending=True, stable=True)
    return values.gather(1, order[:, :k])


def rate_errors(search: RootSearch, members: Tensor, roots: Roots, eigenvalues: Tensor) -> Tensor:
    """How far the rates of growth may be off, (m,): by round-off, and as A changes in the error."""
    balance, rows = search.balance(members, search.scales), torch.arange(len(members), device="cpu")
    u, shift = roots.x / search.scales, roots.error / search.scales
    direction = shift / root_mean_square(shift, 1)[:, None]
    here, beside = (balance.linearize(rows, point).apply(direction) for point in (u, u + shift))
    change = root_mean_square(beside - here, 1).nan_to_num(0).cpu()
    return change + _ROUND_OFF_UNITS * search.eps * eigenvalues.abs().amax(1)


def lie_on_jumps(system: System, t: float, members: Tensor, x: Tensor, reach: Tensor) -> Tensor:
    """Which roots have a jump of a flow within `reach` (m, n), so that A is only one side's.

    The answer is (m,), on the CPU. A map's jumps are part of it, as where an angle wraps.
    """
    system = system.select(members)
    switches = find_switches(system, t, x) if isinstance(system.problem, Flow) else None
    if switches is None or not switches.sites:
        return torch.zeros(len(x), dtype=torch.bool, device="cpu")
    field, shift = SwitchedField(system, switches), reach * noise(x, 0)
    places = Places(x.new_full((len(x),), t), x, system.params)
    ahead, behind = (field.read(places.moved(y)) for y in (x + shift, x - shift))
    return (ahead != behind).any(1).cpu()


def _dense(stability: Stability) -> Tensor:
    matrix = stability.matrix().cpu().double()
    is_known = matrix.isfinite().all(2).all(1)
    return torch.linalg.eigvals(matrix.nan_to_num(0, 0, 0)).where(is_known[:, None], torch.nan)


def _arnoldi(stability: Stability, problem: Problem, k: int) -> Tensor:
    """For one state, by ARPACK, from products with A alone."""
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs  # It is slow to import.

    like = stability.value
    n = like.shape[1]

    def product(v: np.ndarray) -> np.ndarray:
        return stability.apply(like.new_tensor(v).view(1, n, 1)).flatten().cpu().double().numpy()

    # If −2 grows, it is the modulus that counts, and otherwise the real part.
    by_modulus = problem.growth_rates(torch.tensor(-2 + 0j, device="cpu")) > 0
    try:
        values = eigs(
            LinearOperator((n, n), product, dtype=np.float64),
            k,
            which="LM" if by_modulus else "LR",
            v0=noise(like, 0)[0].cpu().double().numpy(),
            ncv=min(n, max(_LEAST_KRYLOV_SIZE, 2 * k + 1)),
            maxiter=_MOST_RESTARTS,
            tol=torch.finfo(like.dtype).eps ** 0.75,
            return_eigenvectors=False,
        )
    except ArpackError:
        warn(
            "Arnoldi's method did not converge at an equilibrium, so its eigenvalues are NaN and "
            f"it is not called stable. Pass k={n} to form the whole Jacobian."
        )
        values = np.full(k, np.nan, dtype=complex)
    return torch.from_numpy(values[:k])[None]
