"""Warnings about the gradient of a penalty."""

from collections.abc import Callable

import torch
from torch import Tensor

# Over more Lyapunov times than this, the gradient on a chaotic orbit is noise.
_MOST_LYAPUNOV_TIMES = 10
# The mean gradient is ruled by the fastest orbits, so this share of them is enough to spoil it.
_SHARE_THAT_SPOILS = 0.1


def warn_of_chaos(growth: Tensor, warn_once: Callable[[str], None]) -> None:
    """`growth` (B,) is each orbit's largest exponent times the horizon, or NaN if it failed."""
    if (growth > _MOST_LYAPUNOV_TIMES).sum() > _SHARE_THAT_SPOILS * (~growth.isnan()).sum():
        warn_once(
            f"the horizon is over {_MOST_LYAPUNOV_TIMES} Lyapunov times for many of these states. "
            "On chaotic orbits the gradient grows exponentially with the horizon, and is then "
            "noise. Use a horizon of a few Lyapunov times, on more states."
        )


def first_order_only(rate: Tensor, name: str, warn_once: Callable[[str], None]) -> Tensor:
    """`rate`, which now warns if a second derivative is taken through it.

    It is the rate of a fastest direction that was found without a graph. At a maximum the change
    of that direction has no first-order effect, but it has a second-order one.
    """

    def warn_in_backward_pass(_: Tensor) -> None:
        if torch.is_grad_enabled():  # There, that means create_graph=True.
            warn_once(
                f"the gradient of {name!r} is right, but its second derivatives are not: they "
                "hold the fastest direction fixed."
            )

    if rate.requires_grad:
        rate.register_hook(warn_in_backward_pass)
    return rate
