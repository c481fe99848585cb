"""Equations that have more than a velocity: noise, or a delay."""

from typing import Any, Literal

from torch import nn

from torchcdm.aliases import FieldLike
from torchcdm.errors import checked_keywords, one_of
from torchcdm.fields.markers import require_callable

Calculus = Literal["ito", "stratonovich"]
_CALCULI = ("ito", "stratonovich")


def is_torchsde(item: object) -> bool:
    """Whether it has the attributes by which torchsde knows an equation."""
    return not isinstance(item, type) and hasattr(item, "noise_type") and hasattr(item, "sde_type")


@checked_keywords
class SDE(nn.Module):
    """A stochastic differential equation, dx = drift(t, x) dt + diffusion(t, x) dW.

    Tangent vectors feel the same noise as the state, so a negative λ₁ means that nearby orbits
    under one noise converge. A run needs `dt`. Each member has its own noise, which depends only on
    `seed` and on the member's index.

    Args:
        drift: a function or module f(t, x) or f(x). Or a torchsde module, with nothing else.
        diffusion: g(t, x) or g(x). With the state's shape, each variable has a noise of its own.
            With one more axis, of length m, all share m noises.
        calculus: `ito`, the default, or `stratonovich`. A torchsde module has its own.

    >>> import torchcdm as cdm
    >>> growth = SDE(lambda x: 0.5 * x, lambda x: 2 * x)  # λ = 0.5 − 2²/2
    >>> result = cdm.lyapunov_spectrum(growth, [1.0], 2000, dt=0.001)
    >>> abs(result.exponents.item() + 1.5) < 3 * result.stderr.item() < 0.3
    True
    """

    def __init__(
        self,
        drift: FieldLike,
        diffusion: FieldLike | None = None,
        calculus: Calculus | None = None,
    ) -> None:
        super().__init__()
        if diffusion is not None:
            require_callable("drift", drift)
            require_callable("diffusion", diffusion)
        elif is_torchsde(drift):
            calculus = _calculus_of_module(drift, calculus)
        else:
            raise TypeError(
                "SDE needs a diffusion, unless its one argument is a torchsde module, which has "
                f"the attributes noise_type and sde_type. It got only {drift!r:.80}."
            )
        self.drift, self.diffusion = drift, diffusion
        self.calculus = one_of("calculus", "ito" if calculus is None else calculus, _CALCULI)


def _calculus_of_module(module: Any, given: Calculus | None) -> Calculus:
    if given not in (None, module.sde_type):
        raise ValueError(
            f"calculus={given!r} contradicts the module's sde_type, {module.sde_type!r}. Leave "
            "calculus out."
        )
    return module.sde_type
