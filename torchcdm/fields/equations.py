"""Equations that have more than a velocity: noise, or a delay."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from torch import Tensor, nn

from torchcdm.aliases import FieldLike
from torchcdm.errors import checked_keywords, number, one_of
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


@checked_keywords
class Delay(nn.Module):
    """A delay differential equation, ẋ = field(t, x, past), where past is x(t − delay).

    Its state is the history over the longest delay, so `k` may exceed the number of variables,
    which is its default. `x0` is a constant history, or a function of t. Steps are equal: `dt` is
    the longest, and by default it is chosen from the field's rates.

    Args:
        field: a function or module f(t, x, past) or f(x, past).
        delay: a positive time, or a list of them, for which `past` is a tuple. A tensor may
            require a gradient. `params` and a sweep's grid can vary it, by the name `delay`.

    >>> import math
    >>> import torchcdm as cdm
    >>> feedback = Delay(lambda x, past: -math.pi / 2 * past, 1.0)  # It has the roots ±iπ/2.
    >>> exponents = cdm.lyapunov_spectrum(feedback, [1.0], 200, k=3).exponents
    >>> [round(abs(value), 1) for value in exponents.tolist()]
    [0.0, 0.0, 1.6]
    """

    delay: float | tuple[float | Tensor, ...] | Tensor

    def __init__(self, field: FieldLike, delay: float | Sequence[float] | Tensor) -> None:
        super().__init__()
        require_callable("field", field)
        self.field = field
        given: Any = delay.tolist() if isinstance(delay, np.ndarray) else delay
        if isinstance(given, Tensor):
            require_delays(given.tolist() if given.ndim else [given])
            self.delay = given
        elif isinstance(given, list | tuple):
            pairs = zip(given, require_delays(given), strict=True)
            self.delay = tuple(each if isinstance(each, Tensor) else value for each, value in pairs)
        else:
            (self.delay,) = require_delays([given])


def require_delays(delays: Sequence[object]) -> list[float]:
    """Their values, if each is a constant and positive time."""
    if not delays:
        raise ValueError(
            "delay is an empty list. For a system with no delay, pass the field alone."
        )
    if any(callable(delay) for delay in delays):
        raise TypeError("delay must be constant: one that depends on t or x is not supported.")
    values = [number("delay", delay) for delay in delays]
    if (least := min(values)) <= 0:
        cause = "would read the future" if least < 0 else "is none: use x itself for that term"
        raise ValueError(f"delay must be positive, but got {least:g}, which {cause}.")
    return values
