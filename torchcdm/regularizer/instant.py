"""What the stability matrix says at one instant. States are (B, n), and results (B,)."""

import torch
from torch import Tensor

from torchcdm import dynamics
from torchcdm.fields import Stability, System
from torchcdm.fields.probes import noise
from torchcdm.regularizer.lanczos import lanczos, leading_eigenvector, unit

_STEPS_PER_PROBE = 16


def stretch(system: System, t: float, x: Tensor, probes: int | None) -> Tensor:
    """‖A₊‖²_F, which is the mean of ‖A₊v‖² over vectors v of random signs."""
    stability = system.stability(t, x)
    if probes is None:
        squares = _symmetric(stability).square().sum((1, 2))
    else:
        squares = dynamics.stretch(stability, _signs(x, probes)).square().sum(1).mean(1)
    return _where_defined(stability, squares)


def volume(
    system: System, t: float, x: Tensor, probes: int | None
) -> tuple[Tensor, Tensor | float]:
    """Tr A, the mean of vᵀAv over vectors v of random signs, and the variance of that estimate."""
    stability = system.stability(t, x)
    if probes is None:
        return _where_defined(stability, stability.trace()), 0.0
    signs = _signs(x, max(probes, 2))
    traces = (signs * stability.apply(signs)).sum(1)
    return _where_defined(stability, traces.mean(1)), traces.var(1) / traces.shape[1]


def fastest_rate(
    system: System, t: float, x: Tensor, probes: int | None, transverse: bool
) -> Tensor:
    """The largest vᵀA₊v over unit vectors v, or over those orthogonal to f.

    At a maximum the change of v has no first-order effect, so v is found without a graph.
    """
    with torch.no_grad():
        plain = system.stability(t, x)
        moving = _is_moving(plain, x) if transverse else x.new_zeros(len(x), 1, dtype=torch.bool)
        v = _fastest_direction(plain, unit(plain.value.where(moving, 0)), probes)
    stability = system.stability(t, x) if torch.is_grad_enabled() else plain
    if transverse:  # The constraint does move with f.
        along = unit(stability.value.where(moving, 0))
        v = unit(v - along * (along * v).sum(1, keepdim=True))
    rate = (v * stability.apply(v[..., None])[..., 0]).sum(1)
    if system.n == 1:  # Nothing is transverse to motion on a line.
        rate = rate.where(~moving[:, 0], -torch.inf)
    return _where_defined(stability, rate)


def _fastest_direction(stability: Stability, avoided: Tensor, probes: int | None) -> Tensor:
    n = avoided.shape[1]
    if probes is not None and (steps := _STEPS_PER_PROBE * probes) < n:
        return lanczos(lambda v: dynamics.stretch(stability, v[..., None])[..., 0], avoided, steps)
    symmetric = _symmetric(stability)
    symmetric = unit(symmetric.flatten(1)).view_as(symmetric)  # Its eigenvalues are now above −2.
    along = avoided[:, :, None] * avoided[:, None]
    across = torch.eye(n, dtype=along.dtype, device=along.device) - along
    return leading_eigenvector(across @ symmetric @ across - 2 * along)


def _is_moving(stability: Stability, x: Tensor) -> Tensor:
    """Whether f has a direction, (B, 1): it has none if rounding x would change it as much."""
    finfo = torch.finfo(x.dtype)
    signs = noise(x[0], 0, 2)
    roundoff = finfo.eps * stability.apply(x[..., None] * signs).abs().amax(2)
    return (stability.value.abs() > 8 * roundoff + finfo.tiny**0.5).any(1, keepdim=True)


def _symmetric(stability: Stability) -> Tensor:
    return (stability.matrix() + stability.matrix().mT) / 2


def _signs(x: Tensor, count: int) -> Tensor:
    return 2 * torch.randint(2, (*x.shape, count), dtype=x.dtype, device=x.device) - 1


def _where_defined(stability: Stability, values: Tensor) -> Tensor:
    """Outside the field's domain A can be finite though f is not, as for ln x."""
    return values.where(stability.value.isfinite().all(1), torch.nan)
